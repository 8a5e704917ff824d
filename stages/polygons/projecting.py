"""Bring outlines from their file's coordinate system to the model's plane, and to the source's."""

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer

from haarcast.quadtree.domain import Domain
from stages.outlines import Cylinder, moved, valid_polygons, with_short_edges
from stages.projection import Projection
from stages.readers.shapes import Shapes

_SLIVER = 1e-10
"""As a share of an outline's length, a width that can only come from rounding."""
_CLEAR_OF_THE_EDGE = 1e-3
"""Likewise, a distance that the bending of its edges cannot cover."""


def projected(
    shapes: Shapes, crs: str | None, projection: Projection, domain: Domain
) -> tuple[Shapes, Shapes]:
    """Give valid shapes in the source's system and in the plane, with None for any that has none.

    Corners go to the plane one by one, so a seam or a pole in the source's system does no harm.
    They pass through that system only to take its datum.
    """
    if crs is None or projection.crs is None or (crs == projection.crs and not projection.plane):
        return shapes, shapes
    system, to_source = CRS(crs), Transformer.from_crs(crs, projection.crs, always_xy=True)
    corners = with_short_edges(shapes, system)
    if crs != projection.crs:
        corners = moved(corners, to_source.transform)
    planar = valid_polygons(moved(corners, projection.forward))
    planar[~(shapely.area(planar) > _SLIVER * shapely.length(planar) ** 2)] = None
    if cylinder := Cylinder.of(system):
        # The two sides of a cut along the seam must meet again, or sites on it would be lost.
        west, _, east, _ = shapely.bounds(shapes).T
        cut = np.isclose(east - west, cylinder.turn)
        planar[cut] = shapely.buffer(
            planar[cut], _SLIVER * shapely.length(planar[cut]), join_style="mitre"
        )
    east, north = np.meshgrid(*np.linspace(*_corners_of(domain), 3).T)
    x, y = to_source.transform(*projection.inverse(east, north), direction="INVERSE")
    if cylinder:
        x = x + cylinder.turn * np.arange(-1, 2)[:, None, None]
    planar[_is_inside_out(shapes, shapely.points(x, y), planar, shapely.points(east, north))] = None
    if not projection.plane:
        return planar, planar
    return shapes if crs == projection.crs else _redrawn(corners, projection), planar


def within_the_sources_range(shapes: Shapes, projection: Projection) -> Shapes:
    """Cut the shapes at the seam, so that their longitudes compare with those of the sites."""
    if not (projection.plane and (cylinder := _cylinder(projection))):
        return shapes
    west, _, east, _ = shapely.bounds(shapes).T
    beyond = (west < cylinder.west) | (east > cylinder.west + cylinder.turn)
    shapes = shapes.copy()
    shapes[beyond] = [cylinder.cut(shape) for shape in shapes[beyond]]
    return shapes


def _cylinder(projection: Projection) -> Cylinder | None:
    return Cylinder.of(CRS(projection.crs), from_zero=projection.longitudes_to_360)


def _redrawn(shapes: Shapes, projection: Projection) -> Shapes:
    cylinder = _cylinder(projection)
    return valid_polygons(cylinder.rejoined(shapes)[0] if cylinder else shapes)


def _corners_of(domain: Domain) -> tuple[tuple[float, float], tuple[float, float]]:
    return (domain.west, domain.south), (domain.west + domain.side, domain.south + domain.side)


def _is_inside_out(
    shapes: Shapes, probes: Shapes, planar: Shapes, planar_probes: Shapes
) -> NDArray[np.bool_]:
    """Find the shapes that hold other places than before, as one round the far side does.

    `probes` has each of `planar_probes` in the shapes' system, once for each turn of the globe.
    """
    probes = probes.reshape(-1, 1, planar_probes.size)
    held = shapely.intersects(shapes[:, None], probes).any(axis=0)
    shape, probe = np.nonzero(held != shapely.intersects(planar[:, None], planar_probes.ravel()))
    with np.errstate(invalid="ignore"):
        distance = shapely.distance(shapely.boundary(shapes[shape]), probes[:, 0, probe])
    is_near = (distance < _CLEAR_OF_THE_EDGE * shapely.length(shapes[shape])).any(axis=0)
    return np.isin(np.arange(len(shapes)), shape[~is_near])
