"""Choosing the lattice where the catalog does not.

One reference year decides, so that a new year's file leaves the other years' cells as they are.
"""

import math
from decimal import Decimal

import numpy as np

from haarcast.arrays import Floats
from haarcast.lattice.gridding import Grid
from haarcast.remoteness import main_area
from stages.contract import Context, InputError, Stored
from stages.facts.source import SourceDescription
from stages.lattice.settings import GridSettings
from stages.projection import Projection
from stages.tiling.tiles import index_of, sample_places

Bounds = tuple[float, float, float, float]

_SAMPLE_SIZE = 200_000
_PLACES_PER_CELL = 4
_MOST_CHOSEN_CELLS = 128 * 128
_MOST_NATIVE_CELLS = _SAMPLE_SIZE


def choose_grid(settings: GridSettings, context: Context) -> Grid:
    points = context.inputs["screened"]
    source = SourceDescription.of(points)
    projection, degrees = source.to_plane, source.in_degrees
    lowest = projection.lowest_longitude if degrees else None
    bounds = settings.bounds and _unbroken(settings.bounds, degrees=degrees)
    if settings.shape and bounds:
        return Grid(settings.shape, bounds, lowest)
    places = _reference_places(points, context)
    if degrees:
        start = bounds[0] if bounds else places[0, 0] - 180
        places[:, 0] -= 360 * np.floor((places[:, 0] - start) / 360)
    if not bounds and not settings.shape and (native := _native_lattice(places)):
        return Grid(*native, lowest)
    bounds = bounds or _bounds_around(places, source.source_extent)
    return Grid(settings.shape or _square_cells(places, bounds, projection), bounds, lowest)


def _unbroken(bounds: Bounds, *, degrees: bool) -> Bounds:
    west, south, east, north = bounds
    if west < east:
        return bounds
    if not degrees:
        raise InputError("stages.grid.bounds are west, south, east and north. Swap west and east.")
    return west, south, float(Decimal(repr(east)) + 360), north


def _reference_places(points: Stored, context: Context) -> Floats:
    """The source coordinates of the first year that has half the rows of the fullest."""
    rows = {year: sum(file.rows for file in points.of_year(year)) for year in points.years}
    year = next(year for year in rows if 2 * rows[year] >= max(rows.values()))
    index, stride = index_of(points.of_year(year)), math.ceil(rows[year] / _SAMPLE_SIZE)
    return np.unique(sample_places(context, [index], stride, ("x", "y")), axis=0)


def _native_lattice(places: Floats) -> tuple[tuple[int, int], Bounds] | None:
    """The lattice that the places already lie on, if they fill a quarter of it."""
    sizes, edges = [], []
    for axis in places.T:
        ticks = np.unique(axis)
        span = ticks[-1] - ticks[0]
        steps = round(span / np.diff(ticks).min()) if span else 0
        step = span / steps if span else 1.0
        position = (ticks - ticks[0]) / step
        if np.abs(position - position.round()).max() > 0.05:
            return None
        sizes.append(steps + 1)
        edges.append((float(ticks[0] - step / 2), float(ticks[-1] + step / 2)))
    if sizes[0] * sizes[1] > min(4 * len(places), _MOST_NATIVE_CELLS):
        return None
    return (sizes[1], sizes[0]), (edges[0][0], edges[1][0], edges[0][1], edges[1][1])


def _bounds_around(places: Floats, extent: Bounds) -> Bounds:
    """Round numbers around all years' points, short of any that lie far from the bulk."""
    low, high = np.quantile(main_area(places), [0.02, 0.98], axis=0)
    slack = (high - low).max() / 2
    bulk = places[((places >= low - slack) & (places <= high + slack)).all(axis=1)]
    bulk = bulk if len(bulk) else places
    least, most = bulk.min(axis=0), bulk.max(axis=0)
    least = np.where((low - slack <= extent[:2]) & (extent[:2] < least), extent[:2], least)
    most = np.where((most < extent[2:]) & (extent[2:] <= high + slack), extent[2:], most)
    rough = ((most - least).max() or 1.0) / 25
    power = Decimal(10) ** math.floor(math.log10(rough))
    step = max(power * each for each in (1, 2, 5) if each == 1 or power * each <= rough)
    west, south = (float((math.ceil(Decimal(repr(v)) / step) - 1) * step) for v in least.tolist())
    east, north = (float((math.floor(Decimal(repr(v)) / step) + 1) * step) for v in most.tolist())
    return west, south, east, north


def _square_cells(places: Floats, bounds: Bounds, projection: Projection) -> tuple[int, int]:
    inside = np.count_nonzero(Grid((1, 1), bounds).cells_of(*places.T) == 0)
    cells = min(max(inside / _PLACES_PER_CELL, 1), _MOST_CHOSEN_CELLS)
    along_x, along_y = np.ptp(places, axis=0) > 0
    if along_x != along_y:  # A second row or column would be empty.
        return (1, round(cells)) if along_x else (round(cells), 1)
    corners = np.reshape(bounds, (2, 2))
    spans = corners[1] - corners[0]
    width, height = spans * projection.scale_at(np.median(places, axis=0), spans.max())
    rows = min(max(round(math.sqrt(cells * height / width)), 1), math.ceil(cells))
    return rows, max(round(cells / rows), 1)
