"""Reading `source.boundary`, and judging how well the sites cover it."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from haarcast.arrays import Floats
from stages.contract import Context, InputError
from stages.facts.maps import MapExtent
from stages.facts.source import SourceDescription, read_source
from stages.polygons.cells import cells_inside
from stages.polygons.projecting import projected
from stages.polygons.reading import read_polygons
from stages.readers.boundary import BoundaryFile
from stages.storage import open_parquet

_PROBES = 20_000
"""How many places measure the share of the boundary that is far from the sites."""
_CHECK_THE_SYSTEM = (
    "Check that it is the right file, that it names its coordinate system, and that x comes "
    "before y in it."
)


@dataclass(frozen=True)
class Boundary:
    """The union of the file's polygons."""

    shape: shapely.Geometry
    """In the source's coordinates."""
    planar: shapely.Geometry


def read_boundary(file: BoundaryFile, context: Context) -> Boundary:
    """Read the boundary, for a stage that reads `map_sites`, and say how much is far from them."""
    source = read_source(context)
    polygons = read_polygons(file.path, file, file.block, None, context)
    union = np.array([shapely.union_all(polygons.shapes)])
    [shape], [planar] = projected(union, polygons.crs, source.to_plane, source.domain)
    if planar is None:
        raise InputError(
            f"source.boundary ({polygons.file}) reaches so far from the sites that it cannot be "
            f"projected with them. Keep only the sites' region in it. {_CHECK_THE_SYSTEM}"
        )
    stored = context.inputs["map_sites"]
    table, reach = open_parquet(stored.files[0].path).read(), MapExtent.of(stored).reach
    sites = np.column_stack([table[axis].to_numpy() for axis in ("east", "north")])
    # The hull lets a boundary lie in a hole among the sites.
    if (gap := planar.distance(shapely.multipoints(sites).convex_hull)) > reach:
        raise InputError(
            f"source.boundary ({polygons.file}) lies far from the sites: "
            f"{_length(gap, source)} away. {_CHECK_THE_SYSTEM}"
        )
    share, limit = _far_share(planar, sites, reach), _length(reach, source)
    context.notice(
        f"{f'{share:.0%}' if share >= 0.01 else 'Under 1%'} of source.boundary is far from any "
        f"site (over {limit}), where the data say little."
        if share
        else f"No part of source.boundary is far from a site (over {limit})."
    )
    return Boundary(shape, planar)


def _far_share(planar: shapely.Geometry, sites: Floats, reach: float) -> float:
    """Give the share of a shape's area that has no site within `reach`."""
    size = np.full(2, math.sqrt(planar.area / _PROBES))
    probes = (cells_inside(planar, size) + 0.5) * size
    distance = KDTree(sites).query(probes, distance_upper_bound=reach)[0]
    return int(np.isinf(distance).sum()) / max(len(probes), 1)


def _length(planar: float, source: SourceDescription) -> str:
    """Write a length in the plane to three figures, with its unit."""
    units = source.coordinate_units or "coordinate units"
    length, units = (planar / 1000, "km") if source.projection else (planar, units)
    return f"{float(f'{length:.3g}'):,.12g} {units}"
