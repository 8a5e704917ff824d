"""A method's path for data held in memory, as one tile."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from haarcast.arrays import Floats
from haarcast.haar.basis import transform_years
from haarcast.haar.sample import CellSample, choose_depth, in_sample
from haarcast.methods.interface import (
    YEARS_TO_EXTEND,
    FitResult,
    Options,
    TileRows,
    YearGroup,
    Years,
    group_years,
    method_named,
)
from haarcast.observations import Observations, YearlySummary, as_places, distinct
from haarcast.prediction import Prediction
from haarcast.quadtree.domain import DEPTH, Domain
from haarcast.quadtree.frames import cell_levels
from haarcast.quadtree.tiles import Box, Tile
from haarcast.sampling import sample_patches
from haarcast.trend.covariates import Effects
from haarcast.trend.imputation import Imputation


@dataclass(frozen=True)
class InMemoryData:
    """Rows in memory, which a method can be fitted to and predict from. It is a `TrainingData`."""

    data: Observations
    fixed_domain: Domain | None = None
    """That of the data which these rows are a part of."""

    @cached_property
    def domain(self) -> Domain:
        return self.fixed_domain or self.data.domain()

    @cached_property
    def summary(self) -> YearlySummary:
        return self.data.summary(self._spread)

    @cached_property
    def imputation(self) -> Imputation:
        return Imputation.of(self.sample()) if self.data.covariates.size else Imputation()

    def summary_without(self, effects: Effects) -> YearlySummary:
        if not effects.slopes:
            return self.summary
        # Gaps do not weigh on a row here, as stored data are summarised before slopes are known.
        return self.data.with_values(effects.removed_from(self.data).value).summary(self._spread)

    def sample(self) -> Observations:
        return self.data.select(sample_patches(self.data, self.domain))

    @cached_property
    def _spread(self) -> float:
        return self.sample().spread() if self.data.has_own_errors else np.inf

    def coefficients(self) -> CellSample:
        data, once = self.data.completed(), np.ones(len(self.data), np.int64)
        cells, year = transform_years(
            self.domain.codes(data.x, data.y), data.year, data.value, once
        )
        by_level = np.bincount(cell_levels(cells.key), minlength=DEPTH)
        chosen = in_sample(cells.key, by_level)
        return CellSample(cells.select(chosen), year[chosen], choose_depth(by_level))

    def fit(self, options: Options) -> FitResult:
        """Fit a method, and add any years after `options.through` one by one."""
        if not self.data.has_two_places():
            raise ValueError("the model needs two distinct places in at least one year")
        years, kind = self.summary.years, method_named(options.method)
        count = len(years) if options.through is None else bisect_right(years, options.through)
        if not 2 <= count < len(years) or not self._of(years[:count]).data.has_two_places():
            return kind.fit(self, options)
        fit = kind.fit(self._of(years[:count]), options)
        for end in range(count + 1, len(years) + 1):
            fit = fit.extended(self._of(years[:end][-YEARS_TO_EXTEND:]))
        return fit

    def _of(self, years: Years) -> "InMemoryData":
        return InMemoryData(self.data.select(np.isin(self.data.year, years)), self.domain)

    def predict(
        self, fit: FitResult, x: Floats, y: Floats, years: Years
    ) -> Iterator[tuple[YearGroup, Prediction]]:
        """Predict each place in each year for average covariates, a group of years at a time."""
        (place, x, y), tile = distinct(as_places(x, y)), Tile.at(self.domain)
        for group in group_years(fit.method, fit.forecaster, years):
            method, rows = (
                group.method,
                TileRows(tile, (tile,), group.used, partial(self._read, group.used)),
            )
            trees = enumerate(method.filter(rows))
            coarse = [
                method.smooth(tree, sums, rows.tiles, group.predicted) for tree, sums in trees
            ]
            yield group, method.predict(rows, coarse, x, y, group.predicted).select(place)

    def predict_rows(self, fit: FitResult, rows: Observations) -> Prediction:
        """Predict each of some rows in its own year and with its own covariates; shape (rows,)."""
        found = Prediction(*np.empty((3, len(rows))))
        years = tuple(np.unique(rows.year).tolist())
        for group, prediction in self.predict(fit, rows.x, rows.y, years):
            row = np.flatnonzero(np.isin(rows.year, group.predicted))
            column = np.searchsorted(group.predicted, rows.year[row])
            own = prediction.select(row[:, None], column[:, None])
            own = group.method.with_covariates(own, rows.covariates[row])
            for name in ("mean", "surface_variance", "noise_variance"):
                getattr(found, name)[row] = getattr(own, name)[:, 0]
        return found

    def _read(self, years: Years, box: Box) -> list[Observations]:
        return [
            self.data.select(np.isin(self.data.year, years) & box.holds(self.data.x, self.data.y))
        ]
