"""Windows: the few years whose data predict each year.

A sweep's cost grows with the cube of its years, so a long record is taken in overlapping
windows. A year's window depends on nothing but that year and the years with data.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.multiscale.covariances import WindowYears, noise_variances
from haarcast.multiscale.model import MultiscaleModel
from haarcast.observations import Observations

WINDOW_YEARS = 12
"""The most years with data in one window."""
UNOBSERVED_YEARS = 4
"""The most years without data that one window predicts."""
_STRIDE = 6
"""Windows start this many years apart, which leaves each year three on either side."""


@dataclass(frozen=True)
class Window:
    """Some years to predict, and those whose data predict them. Each is a column of a panel."""

    model: MultiscaleModel
    observed: tuple[int, ...]
    predicted: tuple[int, ...]

    @cached_property
    def columns(self) -> WindowYears:
        return WindowYears.of(sorted({*self.observed, *self.predicted}), self.model)

    @cached_property
    def scales(self) -> Floats:
        return self.columns.scales(self.model.profile)

    @cached_property
    def noise(self) -> Floats:
        return noise_variances(self.model.profile, self.columns)

    @cached_property
    def predicted_columns(self) -> Ints:
        return np.searchsorted(self.columns.years, self.predicted)

    @cached_property
    def nearest_years(self) -> Ints:
        """For each column, the nearest year with data."""
        return np.array(self.model.summary.years)[self.columns.nearest]

    @cached_property
    def nearest_columns(self) -> Ints:
        """For each column, that of the nearest year with data."""
        return np.searchsorted(self.columns.years, self.nearest_years)

    def rows_of(self, data: Observations) -> Observations:
        """Keep the rows of the window's years."""
        own = np.isin(data.year, self.observed)
        return data if own.all() else data.select(own)

    def standardise(self, data: Observations) -> tuple[Ints, Floats]:
        """Give each row's column, and its departure from its year's mean in the model's unit."""
        column = np.searchsorted(self.columns.years, data.year)
        means = np.array(self.model.summary.means)[self.columns.nearest]
        return column, (data.value - means[column]) / self.model.unit


def fitting_windows(model: MultiscaleModel, sample: Observations) -> list[Window]:
    """Cut the years into windows that do not overlap, less any that the sample misses."""
    years = model.summary.years
    groups = np.array_split(years, math.ceil(len(years) / WINDOW_YEARS))
    runs = [tuple(group.tolist()) for group in groups if np.isin(group, sample.year).any()]
    return [Window(model, run, run) for run in runs]


def plan_windows(model: MultiscaleModel, years: Iterable[int]) -> list[Window]:
    """Choose windows that predict each of the years once."""
    known = model.summary.years

    def start_for(year: int) -> int:
        ahead = model.summary.nearest(year) - (WINDOW_YEARS - _STRIDE) // 2
        return max(min(ahead // _STRIDE * _STRIDE, len(known) - WINDOW_YEARS), 0)

    return [
        Window(model, known[start : start + WINDOW_YEARS], predicted)
        for start, group in groupby(sorted(years), start_for)
        for predicted in _few_unobserved(list(group), known)
    ]


def _few_unobserved(years: list[int], known: Sequence[int]) -> list[tuple[int, ...]]:
    batch = (np.cumsum([year not in known for year in years]).clip(1) - 1) // UNOBSERVED_YEARS
    return [tuple(np.array(years)[batch == each].tolist()) for each in np.unique(batch)]
