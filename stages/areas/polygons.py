"""The areas' outlines: the user's polygons, checked and repaired, or the outline of the map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray
from pyproj import Transformer

from haarcast.arrays import Floats
from haarcast.quadtree.domain import Domain
from stages.areas.settings import AreaSettings
from stages.contract import Context, InputError
from stages.facts.source import read_source
from stages.maps import map_cells
from stages.readers.formats import open_table
from stages.readers.paths import display_name
from stages.readers.table import TableFile
from stages.scratch.chunks import batch_bytes

Shapes = NDArray[np.object_]

_MAP_CELLS = 20_000
_STEPS_ALONG_AN_EDGE = 32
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
        names, shapes = ["all"], np.array([_map_outline(context)])
    else:
        names, shapes = _from_file(settings.path, settings, context)
    planar = shapes
    if (projection := source.to_plane).plane:
        planar = _moved(shapes, names, projection.forward)
    _require_near_the_data(planar, names, source.domain, context)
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


def _from_file(path: str, settings: AreaSettings, context: Context) -> tuple[list[str], Shapes]:
    file = display_name(context.folder / path, context.folder)
    table = open_table(context.folder / path, file, batch_bytes(context), settings)
    if table.geometry is None:
        raise InputError(
            f"{file} has no shapes. Give stages.areas.path a GeoJSON, GeoPackage, GeoParquet or "
            "shapefile of polygons."
        )
    names, shapes = _features(table, table.geometry.column, settings.id, context)
    shapes = _repaired(shapes, names, file, context)
    if len(set(names)) < len(names):
        names, shapes = _joined_by_name(names, shapes, file, context)
    own, crs = table.geometry.crs, read_source(context).crs
    # GeoJSON that names no system passes for degrees, whatever its numbers are.
    beyond_degrees = (np.abs(shapely.total_bounds(shapes)) > [360, 90, 360, 90]).any()
    if own in (None, crs) or (own == "EPSG:4326" and (crs is None or beyond_degrees)):
        return names, shapes
    if crs is None:
        raise InputError(
            f"{file} has a coordinate system, and the source has none. Set source.crs."
        )
    return names, _moved(shapes, names, Transformer.from_crs(own, crs, always_xy=True).transform)


def _features(
    table: TableFile, geometry: str, label: str | None, context: Context
) -> tuple[list[str], Shapes]:
    if label is not None:
        table = table.respelled([label])
        table.require([label], "Set stages.areas.id to the one that names the areas.")
    else:
        context.notice(f"{table.name}: areas are named by row, since stages.areas.id is not set.")
    names: list[str] = []
    binary: list[bytes | None] = []
    for piece in table.pieces:
        for batch in piece.batches([geometry] if label is None else [label, geometry]):
            labels = batch.lines.tolist() if label is None else batch.cells[label].to_pylist()
            names += map(_as_name, labels)
            binary += batch.cells[geometry].to_pylist()
    if "" in names:
        raise InputError(f"{table.name}, row {names.index('') + 1}, has no {label}. Fill it in.")
    if not all(isinstance(each, bytes | None) for each in binary):
        raise InputError(f"{table.name} must hold its polygons as well-known binary.")
    with np.errstate(invalid="ignore"):
        return names, shapely.force_2d(shapely.from_wkb(binary, on_invalid="fix"))


def _as_name(label: Any) -> str:
    if isinstance(label, float):  # A shapefile often keeps whole codes as decimals.
        label = None if np.isnan(label) else int(label) if label.is_integer() else label
    return "" if label is None else str(label).strip()


def _repaired(shapes: Shapes, names: list[str], file: str, context: Context) -> Shapes:
    invalid, shapes = ~shapely.is_valid(shapes), _valid_polygons(shapes)
    if (flat := ~(shapely.area(shapes) > 0)).any():
        raise InputError(
            f"{file} has no polygon with an area for {some_of(names, flat)}. "
            "Correct or remove each such feature."
        )
    if invalid.any():
        context.notice(f"{file}: repaired the invalid outline of {some_of(names, invalid)}.")
    return shapes


def _valid_polygons(shapes: Shapes) -> Shapes:
    """Parts that overlap are joined, and stray lines and points are dropped."""
    shapes, invalid = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    for mixed in np.flatnonzero(
        shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        parts = _valid_polygons(shapely.get_parts(shapes[mixed]))
        shapes[mixed] = shapely.union_all(parts[shapely.area(parts) > 0])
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


def _moved(shapes: Shapes, names: list[str], move: Callable[[Floats, Floats], Any]) -> Shapes:
    """Long edges get more corners first, since a straight line bends in another system."""
    dense = shapely.segmentize(shapes, shapely.length(shapes) / _STEPS_ALONG_AN_EDGE)
    corners, owner = shapely.get_coordinates(dense, return_index=True)
    corners = np.column_stack(move(*corners.T))
    if (lost := np.bincount(owner, ~np.isfinite(corners).all(axis=1)) > 0).any():
        raise InputError(
            f"The outline of {some_of(names, lost)} cannot be projected. "
            "Check the coordinate system of stages.areas.path."
        )
    return _valid_polygons(shapely.set_coordinates(dense, corners))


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
