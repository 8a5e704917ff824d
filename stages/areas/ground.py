"""True areas on the ellipsoid, which the model's plane shows too large far from its centre."""

import numpy as np
from pyproj import Geod

from haarcast.arrays import Floats
from stages.projection import Projection, System, directions

_STEP = 10.0
"""In the plane's unit, such as the metre: short enough to be straight, and far above rounding."""


def ground_scale(projection: Projection, east: Floats, north: Floats) -> Floats:
    """Give the km² of ground in a square unit of the plane, or 1 without a coordinate system.

    >>> utm = Projection("EPSG:32632")  # Lengths on its central meridian are 0.9996 of true ones.
    >>> ground_scale(utm, np.array([5e5]), np.array([55e5])).round(10) * 1e6
    array([1.0008])
    """
    if projection.crs is None:
        return np.ones(len(east))
    steps = _STEP * np.array([[0, 1, 0], [0, 0, 1]])[:, :, None]
    x, y = projection.inverse(east + steps[0], north + steps[1])
    corners = _from_the_earths_centre(*System(projection.crs).to_degrees.forward(x, y))
    across, up = (corners[:, end] - corners[:, 0] for end in (1, 2))
    return np.asarray(np.linalg.norm(np.cross(across, up, axis=0), axis=0) / _STEP**2)


def _from_the_earths_centre(lon: Floats, lat: Floats) -> Floats:
    """Give places on the ellipsoid as vectors in km, which know no seam and no pole."""
    earth, vectors = Geod(ellps="GRS80"), directions(lon, lat)
    radius = earth.a / 1000 / np.sqrt(1 - earth.es * vectors[2] ** 2)
    vectors[2] *= 1 - earth.es
    return np.asarray(radius * vectors)
