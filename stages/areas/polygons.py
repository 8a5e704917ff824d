"""The areas' outlines: the user's polygons, or else the boundary or the outline of the map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from haarcast.quadtree.domain import Domain
from stages.areas.settings import AreaSettings
from stages.contract import Context, InputError
from stages.facts.source import read_source
from stages.maps import map_cells
from stages.polygons.boundary import read_boundary
from stages.polygons.projecting import projected, within_the_sources_range
from stages.polygons.reading import read_polygons, some_of
from stages.readers.shapes import Shapes

_MAP_CELLS = 20_000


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
    """Give the polygons that the settings name, or else the ground that maps cover."""
    source = read_source(context)
    if settings.path is None and settings.boundary:
        boundary = read_boundary(settings.boundary, context)
        shapes = within_the_sources_range(np.array([boundary.shape]), source.to_plane)
        return Areas(["all"], shapes, np.array([boundary.planar]))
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
    found = read_polygons(path, settings, "stages.areas.path", settings.id, context)
    if settings.id is None:
        context.notice(f"{found.file}: areas are named by row, since stages.areas.id is not set.")
    if len(set(found.names)) < len(found.names):
        return *_joined_by_name(found.names, found.shapes, found.file, context), found.crs
    return found.names, found.shapes, found.crs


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
