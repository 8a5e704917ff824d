"""The maps of past and coming years on one list of cells, few enough for the page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import delayed
from numpy.typing import ArrayLike

from haarcast.arrays import Floats, Ints, Places
from stages.contract import Context, StoredFile
from stages.facts.maps import MapFacts, MapGrid
from stages.facts.source import read_source
from stages.report.reading import MOST_COMING_YEARS, MOST_YEARS, arrays

_MOST_CELLS = 60_000
_CELLS_IN_ALL_YEARS = 800_000


@dataclass(frozen=True)
class Canvas:
    """The page's coordinates: cells across and down from the map's north-west corner.

    Cells are about square on the ground, so these need no correction for aspect.
    """

    west: float
    north: float
    dx: float
    dy: float
    middle: float | None
    """If x is in degrees, a longitude on the map, far from which longitudes wrap."""

    @classmethod
    def of(cls, grid: MapGrid, step: int, columns: float, degrees: bool) -> "Canvas":
        west, dx = grid.x0 - grid.dx / 2, step * grid.dx
        middle = west + dx * columns / 2 if degrees else None
        return cls(west, grid.y0 + grid.dy / 2, dx, step * grid.dy, middle)

    def place(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Shape (places, 2), from the source's coordinates."""
        x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
        if self.middle is not None:
            x = (x - self.middle + 180) % 360 - 180 + self.middle
        return np.column_stack([(x - self.west) / self.dx, (self.north - y) / self.dy])

    def source(self, places: Floats) -> tuple[Floats, Floats]:
        return self.west + places[:, 0] * self.dx, self.north - places[:, 1] * self.dy


@dataclass(frozen=True)
class Surface:
    canvas: Canvas
    cells: Places
    """Each one's column, plus its row times i. In order."""
    step: int
    """How many stored cells lie along the side of one of these."""
    years: list[int]
    past: int
    """How many of the years are not forecasts."""
    mean: Floats
    """Shape (years, cells), on the transformed scale."""
    reach: Floats
    """Likewise, half the width of the interval for a new observation."""

    @property
    def centres(self) -> Floats:
        return np.column_stack([self.cells.real, self.cells.imag]) + 0.5

    def cell_at(self, places: Floats) -> Ints:
        """-1 off the map."""
        wanted = np.floor(places[:, 0]) + 1j * np.floor(places[:, 1])
        found = np.searchsorted(self.cells, wanted).clip(max=len(self.cells) - 1)
        return np.where(self.cells[found] == wanted, found, -1)


def read_surface(context: Context) -> Surface:
    past = context.inputs["maps"].years[-MOST_YEARS:]
    coming = context.inputs["forecast_maps"].years[:MOST_COMING_YEARS]
    most_cells = min(_MOST_CELLS, _CELLS_IN_ALL_YEARS // len(past + coming))
    maps = _read(context, "maps", past, most_cells)
    if not coming:
        return maps
    forecasts = _read(context, "forecast_maps", coming, most_cells)  # Its grid may be another.
    cell = forecasts.cell_at(forecasts.canvas.place(*maps.canvas.source(maps.centres)))
    mean, reach = (
        np.vstack([before, np.where(cell >= 0, after[:, cell], np.nan)])
        for before, after in ((maps.mean, forecasts.mean), (maps.reach, forecasts.reach))
    )
    return Surface(maps.canvas, maps.cells, maps.step, past + coming, len(past), mean, reach)


def merged_cells(files: Sequence[StoredFile], most: int) -> tuple[Places, int]:
    """The stored cells in square blocks, and the side that makes the blocks few enough."""
    step = math.ceil(math.sqrt(sum(file.rows for file in files) / most))
    while True:
        cells = np.empty(0, complex)
        for row, col in arrays(files, ("row", "col")):
            cells = np.union1d(cells, col // step + 1j * (row // step))
        if len(cells) <= most:
            return cells, step
        step += 1


def cell_means(files: Sequence[StoredFile], cells: Places, step: int) -> Floats:
    """Shape (2, cells): the mean, and half the width of the interval."""
    sums = np.zeros((3, len(cells)))
    for row, col, mean, upper in arrays(files, ("row", "col", "mean", "upper")):
        known = np.isfinite(mean + upper)
        cell = np.searchsorted(cells, col // step + 1j * (row // step))[known]
        terms = (mean[known], (upper - mean)[known], None)
        sums += [np.bincount(cell, each, len(cells)) for each in terms]
    return np.asarray(sums[:2] / np.where(sums[2] > 0, sums[2], np.nan))


def _read(context: Context, dataset: str, years: list[int], most_cells: int) -> Surface:
    stored = context.inputs[dataset]
    task: Any = delayed(merged_cells)(stored.of_year(years[-1]), most_cells)
    [(cells, step)] = context.compute("cells", [task])
    tasks = [delayed(cell_means)(stored.of_year(year), cells, step) for year in years]
    mean, reach = np.stack(context.compute(dataset, tasks), axis=1)
    degrees = read_source(context).in_degrees
    canvas = Canvas.of(MapFacts.of(stored).grid, step, cells.real.max() + 1, degrees)
    return Surface(canvas, cells, step, years, len(years), mean, reach)
