"""Polygons on the globe: their repair, their edges, and the seam at 180° of longitude."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Geod, Transformer
from shapely.affinity import translate

from haarcast.arrays import Floats
from stages.projection import EARTH_RADIUS_KM
from stages.readers.shapes import Shapes

Move = Callable[[Floats, Floats], Any]
"""Takes x and y to another coordinate system."""

_RADIUS_METRES = 1000 * EARTH_RADIUS_KM
_STEP_METRES = 5000
"""An edge this short stays straight, to about a metre, in any system that suits its region."""
_FEWEST_STEPS, _MOST_STEPS = 32, 8192
_ALMOST_A_TURN = 1 - 1e-5


def valid_polygons(shapes: Shapes) -> Shapes:
    """Repair the shapes. Parts that overlap are joined, and stray lines and points dropped."""
    shapes, invalid = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    for mixed in np.flatnonzero(
        shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        parts = valid_polygons(shapely.get_parts(shapes[mixed]))
        shapes[mixed] = shapely.union_all(parts[shapely.area(parts) > 0])
    return shapes


def polygons_of(shape: shapely.Geometry | None) -> list[shapely.Polygon]:
    """The polygons in a shape, however deep in collections."""
    if isinstance(shape, shapely.Polygon):
        return [] if shape.is_empty else [shape]
    return [each for part in getattr(shape, "geoms", ()) for each in polygons_of(part)]


def with_short_edges(shapes: Shapes, system: CRS) -> Shapes:
    """Add corners along the edges, since a straight line bends in another system."""
    metres = system.axis_info[0].unit_conversion_factor
    metres *= _RADIUS_METRES if system.is_geographic else 1
    length = shapely.length(shapes)
    step = np.clip(_STEP_METRES / metres, length / _MOST_STEPS, length / _FEWEST_STEPS)
    return np.asarray(shapely.segmentize(shapes, step))


def moved(shapes: Shapes, move: Move) -> Shapes:
    """Move every corner. A shape with a corner that has no image becomes None."""
    corners, owner = shapely.get_coordinates(shapes, return_index=True)
    corners = np.column_stack(move(*corners.T))
    lost = np.bincount(owner, ~np.isfinite(corners).all(axis=1), len(shapes)) > 0
    shapes = shapely.set_coordinates(shapes.copy(), np.nan_to_num(corners))
    shapes[lost] = None
    return shapes


def along_geodesics(shapes: Shapes, system: CRS, *, on_a_sphere: bool) -> Shapes:
    """Add corners along the shortest path between each two. The shapes are in degrees."""
    globe = Geod(a=_RADIUS_METRES, f=0) if on_a_sphere else system.get_geod()
    assert globe

    def ring_of(ring: shapely.LinearRing) -> Floats:
        lon, lat = shapely.get_coordinates(ring).T
        azimuth, _, metres = globe.inv(lon[:-1], lat[:-1], lon[1:], lat[1:])
        steps = np.maximum(np.ceil(np.nan_to_num(metres) / _STEP_METRES), 1).astype(np.int64)
        edge = np.repeat(np.arange(len(steps)), steps)
        share = (np.arange(len(edge)) - (np.cumsum(steps) - steps)[edge]) / steps[edge]
        x, y, _ = globe.fwd(lon[edge], lat[edge], azimuth[edge], share * metres[edge])
        x += 360 * np.round((lon[edge] - x) / 360)  # Keep the file's own range of longitudes.
        return np.asarray(np.where(share[:, None] == 0, np.c_[lon, lat][edge], np.c_[x, y]))

    def shape_of(shape: shapely.Geometry | None) -> shapely.Geometry:
        rings = ([*map(ring_of, shapely.get_rings(each))] for each in polygons_of(shape))
        return shapely.MultiPolygon([(shell, holes) for shell, *holes in rings])

    return np.array([shape_of(shape) for shape in shapes], object)


@dataclass(frozen=True)
class Cylinder:
    """A coordinate system whose x goes round the globe, as in degrees or Mercator's metres."""

    turn: float
    """The change in x over one turn of the globe."""
    poles: tuple[float, float]
    """The y of the south and north poles, or of places very near them."""
    west: float
    """The lowest x of the range in use."""

    @classmethod
    def of(cls, system: CRS, *, from_zero: bool = False) -> Self | None:
        """None for any other kind of system. With `from_zero`, longitudes run from 0 to 360."""
        if system.is_geographic:
            turn = round(math.tau / system.axis_info[0].unit_conversion_factor, 4)
            return cls(turn, (-turn / 4, turn / 4), 0 if from_zero else -turn / 2)
        # In a cylindrical projection, meridians are upright and evenly spaced.
        project = Transformer.from_crs("EPSG:4326", system, always_xy=True).transform
        x, y = project(*np.meshgrid([-135.0, -45.0, 45.0, 135.0], [-89.0, 0.0, 89.0]))
        if not np.isfinite([x, y]).all():
            return None
        turn = 4 * float(np.median(np.diff(x[1])))
        is_upright = max(np.ptp(x, axis=0).max(), np.ptp(y, axis=1).max()) < 1e-6 * turn
        return cls(turn, (y[0, 0], y[-1, 0]), -turn / 2) if is_upright else None

    def rejoined(self, shapes: Shapes) -> tuple[Shapes, NDArray[np.bool_]]:
        """Redraw the shapes that have an edge of over half a turn, and say which those are.

        Such an edge goes the short way, across the seam. A ring that then circles the globe holds
        the nearer pole. The result is cut at the seam, so it is valid as a flat drawing.
        """
        shapes, crossing = shapes.copy(), np.zeros(len(shapes), bool)
        west, _, east, _ = shapely.bounds(shapes).T
        for index in np.flatnonzero((east - west > self.turn / 2) & (east - west < 2 * self.turn)):
            polygons = [[*map(_corners, shapely.get_rings(p))] for p in polygons_of(shapes[index])]
            if any(self._jumps(ring).any() for rings in polygons for ring in rings):
                regions = ([*map(self._region, rings)] for rings in polygons)
                parts = [shell - shapely.union_all(holes) for shell, *holes in regions]
                shapes[index], crossing[index] = shapely.union_all(parts), True
        return shapes, crossing

    def cut(self, shape: shapely.Geometry) -> shapely.MultiPolygon:
        """Cut a valid shape at the seam, and bring each side into the range in use.

        >>> sorted(part.bounds for part in DEGREES.cut(shapely.box(179, 0, 182, 1)).geoms)
        [(-180.0, 0.0, -178.0, 1.0), (179.0, 0.0, 180.0, 1.0)]
        """
        if not (polygons := polygons_of(shape)):
            return shapely.MultiPolygon()
        west, south, east, north = shape.bounds
        if self.west <= west and east <= self.west + self.turn:
            return shapely.MultiPolygon(polygons)
        world = shapely.box(self.west, south - 1, self.west + self.turn, north + 1)
        first, last = (math.floor((x - self.west) / self.turn) for x in (west, east))
        sides = [translate(shape, -self.turn * each) & world for each in range(first, last + 1)]
        # The two ends of a cap meet only to within rounding, which the grid removes.
        parts = [part for side in sides for part in polygons_of(side)]
        grid = 10.0 ** (math.floor(math.log10(self.turn)) - 11)
        return shapely.MultiPolygon(polygons_of(shapely.union_all(parts, grid_size=grid)))

    def _jumps(self, ring: Floats) -> Floats:
        """For each edge, the whole turns that it goes too far."""
        across, up = np.diff(ring, axis=0).T
        is_upright = np.abs(across) < (1 - _ALMOST_A_TURN) * self.turn
        # A cap or a belt drawn as a box goes up one side of the map, right across, and back down.
        turns_back = np.roll(up * is_upright, 1) * np.roll(up * is_upright, -1) < 0
        is_box_side = turns_back & (np.abs(across) > _ALMOST_A_TURN * self.turn)
        return np.where(is_box_side, 0, np.round(across / self.turn))

    def _region(self, ring: Floats) -> shapely.MultiPolygon:
        if len(ring) < 4:
            return shapely.MultiPolygon()
        turns = np.append(0, np.cumsum(self._jumps(ring)))
        x, y = ring[:, 0] - self.turn * turns, ring[:, 1]
        if turns[-1]:
            # It starts nearest to its pole, so that the way there crosses no edge.
            is_north = np.average(y[1:] + y[:-1], weights=np.diff(x)) > sum(self.poles)
            start = np.argmax(y[:-1] if is_north else -y[:-1])
            x = np.append(x[start:-1], x[: start + 1] - self.turn * turns[-1])
            y = np.append(y[start:-1], y[: start + 1])
            x, y = np.append(x, x[[-1, 0]]), np.append(y, [self.poles[int(is_north)]] * 2)
        return self.cut(valid_polygons(np.array([shapely.Polygon(np.c_[x, y])]))[0])


DEGREES = Cylinder(360, (-90, 90), -180)


def _corners(ring: shapely.LinearRing) -> Floats:
    """The ring's corners, less those that repeat the one before or are not numbers."""
    corners = shapely.get_coordinates(ring)[:-1]
    corners = corners[np.isfinite(corners).all(axis=1)]
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    return np.concatenate([corners, corners[:1]])
