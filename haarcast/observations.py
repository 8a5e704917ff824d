"""Rows of data as the library takes them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats, Ints, Places
from haarcast.domain import Domain
from haarcast.yearly_mean import YearlySummary


@dataclass(frozen=True)
class Observations:
    """Finite values at planar places. `covariates` has a row for each, and may have no columns."""

    x: Floats
    y: Floats
    year: Ints
    value: Floats
    covariates: Floats

    def __len__(self) -> int:
        return len(self.value)

    def select(self, rows: Ints | Bools) -> "Observations":
        return Observations(*(column[rows] for column in vars(self).values()))

    def with_values(self, value: Floats) -> "Observations":
        return replace(self, value=value)

    def domain(self) -> Domain:
        return Domain.around(*map(float, (self.x.min(), self.y.min(), self.x.max(), self.y.max())))

    def has_two_places(self) -> bool:
        """Whether any year has values at different places."""
        _, first, period = np.unique(self.year, return_index=True, return_inverse=True)
        return bool(((self.x != self.x[first][period]) | (self.y != self.y[first][period])).any())

    def summary(self) -> YearlySummary:
        years, period, counts = np.unique(self.year, return_inverse=True, return_counts=True)
        means = self.value[0] + np.bincount(period, self.value - self.value[0]) / counts
        variances = np.bincount(period, (self.value - means[period]) ** 2) / counts
        return YearlySummary(*(tuple(each.tolist()) for each in (years, counts, means, variances)))


def as_places(x: Floats, y: Floats) -> Places:
    places = np.empty(len(x), np.complex128)
    places.real, places.imag = x, y
    return places


def distinct(places: Places) -> tuple[Ints, Floats, Floats]:
    """Each entry's position among the distinct places, and their coordinates."""
    position, found = pd.factorize(places)
    return position, found.real.copy(), found.imag.copy()
