"""The areas' outlines: the user's polygons, checked and repaired, or the outline of the map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from pyproj import CRS

from haarcast.quadtree.domain import Domain
from stages.areas.projecting import projected, within_the_sources_range
from stages.areas.settings import AreaSettings
from stages.contract import Context, InputError
from stages.facts.source import read_source
from stages.maps import map_cells
from stages.outlines import Cylinder, along_geodesics, valid_polygons
from stages.readers.formats import open_table
from stages.readers.paths import display_name
from stages.readers.shapes import Shapes, read_shapes
from stages.readers.systems import is_in_degrees
from stages.readers.table import Geometry, TableFile
from stages.scratch.chunks import batch_bytes

_MAP_CELLS = 20_000
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Areas:
    names: list[str]
    shapes: Shapes
    """In the source's coordinates."""
    planar: Shapes

    def table(self) -> pa.Table:
        geometry = pa.array(shapely.to_wkb(self.shapes), pa.binary())
        return pa.table({"area": pa.array(self.names, pa.string()), "geometry": geometry})


def read_areas(settings: AreaSettings, context: Context) -> Areas:
    """Give the polygons that the settings name, or else the map's outline as one area."""
    source = read_source(context)
    if settings.path is None:
        names, shapes, crs = ["all"], np.array([_map_outline(context)]), source.crs
    else:
        names, shapes, crs = _from_file(settings.path, settings, context)
    shapes, planar = projected(shapes, crs, source.to_plane, source.domain)
    if (lost := shapely.is_missing(planar)).any():
        raise InputError(
            f"The outline of {some_of(names, lost)} cannot be projected. Check the coordinate "
            "system of stages.areas.path, and remove any area on the far side of the globe."
        )
    _require_near_the_data(planar, names, source.domain, context)
    if settings.path is not None:
        shapes = within_the_sources_range(shapes, source.to_plane)
    return Areas(names, shapes, planar)


def some_of(names: Sequence[str], chosen: Any) -> str:
    """The first few of the chosen names, for a message."""
    listed = [f"'{names[each]}'" for each in np.flatnonzero(chosen).tolist()]
    more = len(listed) - _NAMES_SHOWN
    return ", ".join(listed[:_NAMES_SHOWN]) + f" and {more:,} more" * (more > 0)


def _map_outline(context: Context) -> Any:
    cells, grid = map_cells(context, _MAP_CELLS)
    row, col = np.unique(np.c_[cells["row"].to_numpy(), cells["col"].to_numpy()], axis=0).T
    first = np.flatnonzero(np.append(True, (np.diff(row) != 0) | (np.diff(col) != 1)))
    last = np.append(first[1:], len(row)) - 1
    runs = shapely.box(col[first] - 0.5, row[first] - 0.5, col[last] + 0.5, row[first] + 0.5)
    corner, step = np.array([grid.x0, grid.y0]), np.array([grid.dx, -grid.dy])
    outline = shapely.simplify(shapely.union_all(runs), 0)
    return shapely.transform(outline, lambda cell: corner + step * cell)


def _from_file(
    path: str, settings: AreaSettings, context: Context
) -> tuple[list[str], Shapes, str | None]:
    """Read the names, a valid shape for each, and the system that the shapes are in."""
    file = display_name(context.folder / path, context.folder)
    table = open_table(context.folder / path, file, batch_bytes(context), settings)
    if table.geometry is None:
        raise InputError(
            f"{file} has no shapes. Give stages.areas.path a GeoJSON, GeoPackage, GeoParquet or "
            "shapefile of polygons."
        )
    names, shapes = _features(table, table.geometry, settings.id, context)
    crs = _system_of(shapes, table.geometry.crs, read_source(context).crs, file)
    if crs is not None:
        shapes = _drawn_flat(shapes, CRS(crs), table.geometry.edges, names, file, context)
    shapes = _repaired(shapes, names, file, context)
    if len(set(names)) < len(names):
        names, shapes = _joined_by_name(names, shapes, file, context)
    return names, shapes, crs


def _system_of(shapes: Shapes, own: str | None, source: str | None, file: str) -> str | None:
    # GeoJSON that names no system passes for degrees, whatever its numbers are.
    beyond_degrees = (np.abs(shapely.bounds(shapes)) > [360, 90 + 1e-6, 360, 90 + 1e-6]).any()
    if own is None or (own == "EPSG:4326" and (source is None or beyond_degrees)):
        return source
    if source is None:
        raise InputError(
            f"{file} has a coordinate system, and the source has none. Set source.crs."
        )
    return own


def _drawn_flat(
    shapes: Shapes, system: CRS, edges: str, names: list[str], file: str, context: Context
) -> Shapes:
    """Redraw the outlines so that straight lines between their corners bound the right ground."""
    if on_the_globe := edges != "planar" and is_in_degrees(system):
        shapes = along_geodesics(shapes, system, on_a_sphere=edges == "spherical")
    if (cylinder := Cylinder.of(system)) is None:
        return shapes
    shapes, crossing = cylinder.rejoined(shapes)
    if crossing.any() and not on_the_globe:
        context.notice(
            f"{file}: an edge that spans over 180° of longitude goes the short way round, in "
            f"{some_of(names, crossing)}. To go the long way, give it a corner in the middle."
        )
    return shapes


def _features(
    table: TableFile, geometry: Geometry, label: str | None, context: Context
) -> tuple[list[str], Shapes]:
    if label is not None:
        table = table.respelled([label])
        table.require([label], "Set stages.areas.id to the one that names the areas.")
    else:
        context.notice(f"{table.name}: areas are named by row, since stages.areas.id is not set.")
    names: list[str] = []
    shapes, column = [], geometry.column
    for piece in table.pieces:
        for batch in piece.batches([column] if label is None else [label, column]):
            labels = batch.lines.tolist() if label is None else batch.cells[label].to_pylist()
            names += map(_as_name, labels)
            shapes.append(read_shapes(batch.cells[column], geometry.encoding, table.name))
    if "" in names:
        raise InputError(f"{table.name}, row {names.index('') + 1}, has no {label}. Fill it in.")
    return names, np.concatenate(shapes)


def _as_name(label: Any) -> str:
    if isinstance(label, float):  # A shapefile often keeps whole codes as decimals.
        label = None if np.isnan(label) else int(label) if label.is_integer() else label
    return "" if label is None else str(label).strip()


def _repaired(shapes: Shapes, names: list[str], file: str, context: Context) -> Shapes:
    invalid, shapes = ~shapely.is_valid(shapes), valid_polygons(shapes)
    if (flat := ~(shapely.area(shapes) > 0)).any():
        raise InputError(
            f"{file} has no polygon with an area for {some_of(names, flat)}. "
            "Correct or remove each such feature."
        )
    if invalid.any():
        context.notice(f"{file}: repaired the invalid outline of {some_of(names, invalid)}.")
    return shapes


def _joined_by_name(
    names: list[str], shapes: Shapes, file: str, context: Context
) -> tuple[list[str], Shapes]:
    parts: dict[str, list[Any]] = {}
    for name, shape in zip(names, shapes, strict=True):
        parts.setdefault(name, []).append(shape)
    shared = some_of(list(parts), [len(each) > 1 for each in parts.values()])
    context.notice(f"{file}: features that share a name count as one area: {shared}.")
    return list(parts), np.array([shapely.union_all(each) for each in parts.values()])


def _require_near_the_data(
    planar: Shapes, names: list[str], domain: Domain, context: Context
) -> None:
    west, south, side = domain.west, domain.south, domain.side
    far = shapely.distance(planar, shapely.box(west, south, west + side, south + side)) > side / 2
    if far.all():
        raise InputError(
            "Every polygon of stages.areas.path lies far from the sites. Check that the file "
            "names its coordinate system, and that x comes before y in it."
        )
    if far.any():
        context.notice(f"Far from all sites, so the data say little of: {some_of(names, far)}.")
