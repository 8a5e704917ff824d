"""Coordinate systems, and the map from the source's to the plane that the models work in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stages.contract import InputError
from stages.readers.systems import unit_name

if TYPE_CHECKING:
    from pyproj import Transformer

Floats = NDArray[np.float64]
Pair = tuple[Floats, Floats]

Extent = tuple[float, float, float, float]
"""West, south, east, north."""

MAX_RADIUS_KM = 4000
MAX_DISTORTION = 0.05
"""The error in lengths beyond which a projected system is replaced by a local one."""

EARTH_RADIUS_KM = 6371.0
_LONLAT = "+proj=longlat +ellps=GRS80"
_SAMPLES = 9
_CENTRE_STEPS = (1.0, 4.0)
"""The finest and coarsest rounding of a projection's centre, in degrees."""


@dataclass(frozen=True)
class Projection:
    """Holds only strings and a flag, so it can be pickled and shared between threads."""

    crs: str | None = None
    plane: str | None = None
    """A PROJ string, or None where the source's coordinates are used as they are."""
    longitudes_to_360: bool = False

    def forward(self, x: ArrayLike, y: ArrayLike) -> Pair:
        """East and north of source coordinates; infinite where they have no image."""
        return self._transform(x, y, "FORWARD")

    def inverse(self, east: ArrayLike, north: ArrayLike) -> Pair:
        """Source coordinates of planar ones, with longitudes in the source's own range."""
        x, y = self._transform(east, north, "INVERSE")
        return (x % 360 if self.longitudes_to_360 else x), y

    @property
    def lowest_longitude(self) -> float:
        return 0.0 if self.longitudes_to_360 else -180.0

    def scale_at(self, centre: NDArray[np.float64], extent: float) -> NDArray[np.float64]:
        """The planar length of one unit of x and of y, at a place in data of some extent."""
        nudge = max(1e-4 * (extent or 1.0), 1e-10 * np.abs(centre).max())  # Clear of rounding.
        probes = centre - nudge * np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        planar = np.column_stack(self.forward(*probes.T))
        return np.asarray(np.linalg.norm(planar[1:] - planar[0], axis=1) / nudge)

    def _transform(self, first: ArrayLike, second: ArrayLike, direction: str) -> Pair:
        first, second = np.asarray(first, np.float64), np.asarray(second, np.float64)
        if self.crs is None or self.plane is None:
            return first, second
        # pyproj would cast a one-element array to a scalar itself, which NumPy deprecates.
        xs, ys = (first.item(), second.item()) if first.size == 1 else (first, second)
        across, up = _transformer(self.crs, self.plane).transform(xs, ys, direction=direction)
        return np.reshape(across, first.shape), np.reshape(up, first.shape)


@cache
def _transformer(crs: str, plane: str) -> "Transformer":
    """A transformer keeps one PROJ object per thread, so one can serve them all."""
    from pyproj import Transformer

    return Transformer.from_crs(crs, plane, always_xy=True)


@dataclass(frozen=True)
class System:
    """A coordinate system. `metres` is the length of its unit, if it is projected."""

    crs: str | None = None
    units: str = ""
    metres: float | None = None

    @classmethod
    def named(cls, crs: str | None) -> "System":
        if crs is None:
            return cls()
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        try:
            system = CRS(crs)
        except CRSError:
            system = None
        if system is None or not (system.is_geographic or system.is_projected):
            raise InputError(
                f"source.crs: '{crs}' is not a known geographic or projected system. "
                "For longitude and latitude use EPSG:4326."
            )
        metres = system.axis_info[0].unit_conversion_factor if system.is_projected else None
        return cls(crs, unit_name(system), metres)

    @property
    def to_degrees(self) -> Projection:
        return Projection(self.crs, _LONLAT)


def off_the_globe(x: Floats, y: Floats) -> NDArray[np.bool_]:
    """Which pairs cannot be a longitude and a latitude in degrees."""
    return (np.abs(y) > 90) | (np.abs(x) > 360)


def why_off_the_globe(x: float, y: float) -> str:
    """The likely cause and its remedy, for a message that names the row."""
    fact = f"({x:g}, {y:g}) is not a longitude and latitude in degrees."
    if abs(x) <= 90 and abs(y) <= 360:
        return (
            f"{fact} If the columns are swapped everywhere, make source.columns.x the longitude. "
            "If only in this file or in some of its rows, exchange them there."
        )
    return f"{fact} If these are metres or feet, source.crs must name their projected system."


def extent_of(x: Floats, y: Floats) -> Extent:
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def enclosing(extents: Iterable[Extent]) -> Extent:
    west, south, east, north = zip(*extents, strict=True)
    return min(west), min(south), max(east), max(north)


def choose_projection(system: System, covered: Iterable[Extent]) -> Projection:
    """A local conformal plane, unless the coordinates already measure distance well."""
    x, y = _sample(covered)
    to_degrees = system.to_degrees
    lon, lat = to_degrees.forward(x, y)
    known = np.isfinite(lon) & np.isfinite(lat)
    if not known.any():
        raise InputError(f"The coordinates lie outside {system.crs}. Check source.crs.")
    if (
        system.metres
        and _distortion(to_degrees, x[known], y[known], system.metres) <= MAX_DISTORTION
    ):
        return Projection(system.crs)
    return Projection(system.crs, _local_plane(lon[known], lat[known]))


def _sample(covered: Iterable[Extent]) -> tuple[Floats, Floats]:
    """A small grid over the data on each side of the seams."""
    grids = []
    for west, south, east, north in covered:
        axes = np.linspace(west, east, _SAMPLES), np.linspace(south, north, _SAMPLES)
        grids.append(np.reshape(np.meshgrid(*axes), (2, -1)))
    x, y = np.concatenate(grids, axis=1)
    return x, y


def _distortion(to_degrees: Projection, x: Floats, y: Floats, metres: float) -> float:
    """The worst relative error in the length of a short step, along the axes or between them."""
    from pyproj import Geod

    step, start, errors = 100 / metres, to_degrees.forward(x, y), []
    for angle in np.radians([0, 45, 90, 135]):
        end = to_degrees.forward(x + step * np.cos(angle), y + step * np.sin(angle))
        errors.append(np.abs(Geod(ellps="GRS80").inv(*start, *end)[2] / 100 - 1))
    return float(np.nanmax(errors))


def _local_plane(lon: Floats, lat: Floats) -> str:
    """An oblique stereographic projection. Its centre is rounded so that it seldom moves."""
    vectors = directions(lon, lat)
    across, along, up = (vectors.min(axis=1) + vectors.max(axis=1)) / 2
    centre = np.degrees([math.atan2(along, across), math.atan2(up, math.hypot(across, along))])
    cosines = directions(*centre) @ vectors
    radius = math.acos(min(max(cosines.min(), -1), 1))
    if radius * EARTH_RADIUS_KM > MAX_RADIUS_KM:
        raise InputError(
            f"The sites reach {radius * EARTH_RADIUS_KM:,.0f} km from their centre, and one "
            f"projection is limited to {MAX_RADIUS_KM:,} km. Look for stray coordinates such as "
            "(0, 0), since far places are set aside only if they hold few of the rows."
        )
    finest, coarsest = _CENTRE_STEPS
    step = min(2.0 ** math.floor(math.log2(max(math.degrees(radius) / 2, finest))), coarsest)
    lon_0, lat_0 = (round(angle / step) * step for angle in centre.tolist())
    return f"+proj=sterea +lat_0={lat_0:g} +lon_0={lon_0:g} +ellps=GRS80 +units=m"


def directions(lon: Floats, lat: Floats) -> NDArray[np.float64]:
    """Unit vectors, shape (3, ...), which know no seam and no pole."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
