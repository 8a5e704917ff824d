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
from stages.report.rates import Rates
from stages.report.reading import MOST_COMING_YEARS, MOST_YEARS, arrays

_MOST_CELLS = 60_000
_CELLS_IN_ALL_YEARS = 800_000
_LEAST_SHARE = 1e-9
"""Of a rate, for the lower end of its interval, whose log must be finite."""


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
    """Shape (years, cells), on the transformed scale. Under a family, the log of the rate."""
    reach: Floats
    """Likewise, how far above that a new observation's interval ends, or else the rate's own."""
    reach_below: Floats

    @property
    def figures(self) -> tuple[Floats, Floats, Floats]:
        return self.mean, self.reach, self.reach_below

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
    # The interval of a rate is lopsided, so the page holds three figures for a cell, not two.
    room = _CELLS_IN_ALL_YEARS * 2 // (3 if read_source(context).family else 2)
    most_cells = min(_MOST_CELLS, room // len(past + coming))
    maps = _read(context, "maps", past, most_cells)
    if not coming:
        return maps
    forecasts = _read(context, "forecast_maps", coming, most_cells)  # Its grid may be another.
    cell = forecasts.cell_at(forecasts.canvas.place(*maps.canvas.source(maps.centres)))
    figures = (
        np.vstack([before, np.where(cell >= 0, after[:, cell], np.nan)])
        for before, after in zip(maps.figures, forecasts.figures, strict=True)
    )
    return Surface(maps.canvas, maps.cells, maps.step, past + coming, len(past), *figures)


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


def cell_means(files: Sequence[StoredFile], cells: Places, step: int, spread: str) -> Floats:
    """Average the column `mean` and another over each block of cells. Shape (2, cells)."""
    sums = np.zeros((3, len(cells)))
    for row, col, mean, other in arrays(files, ("row", "col", "mean", spread)):
        known = np.isfinite(mean + other)
        cell = np.searchsorted(cells, col // step + 1j * (row // step))[known]
        terms = (mean[known], other[known], None)
        sums += [np.bincount(cell, each, len(cells)) for each in terms]
    return np.asarray(sums[:2] / np.where(sums[2] > 0, sums[2], np.nan))


def _read(context: Context, dataset: str, years: list[int], most_cells: int) -> Surface:
    stored = context.inputs[dataset]
    task: Any = delayed(merged_cells)(stored.of_year(years[-1]), most_cells)
    [(cells, step)] = context.compute("cells", [task])
    source = read_source(context)
    column = "sd_surface" if source.family else "upper"
    tasks = [delayed(cell_means)(stored.of_year(year), cells, step, column) for year in years]
    mean, spread = np.stack(context.compute(dataset, tasks), axis=1)
    if rates := Rates.of(source):
        coverage = context.origins[dataset].settings["coverage"]
        figures = _log_rates(mean, spread, rates, coverage)
    else:
        figures = mean, spread - mean, spread - mean
    canvas = Canvas.of(MapFacts.of(stored).grid, step, cells.real.max() + 1, source.in_degrees)
    return Surface(canvas, cells, step, years, len(years), *figures)


def _log_rates(
    rate: Floats, sd: Floats, rates: Rates, coverage: float
) -> tuple[Floats, Floats, Floats]:
    """Give the logs of some rates, and how far their intervals reach above and below those.

    The interval of a new observation would say little: that of a single trial is 0 to 1.
    """
    with np.errstate(all="ignore"):
        lower, upper = rates.interval(rate, sd, coverage)
        lower = np.maximum(lower, _LEAST_SHARE * rate)
        return np.log(rate), np.log(upper / rate), np.log(rate / lower)
