"""A toy method: each year's mean, which the tiles add up between them."""

from dataclasses import dataclass

import numpy as np

from haarcast.methods.interface import FitResult, Messages, Method
from haarcast.optimisation import Estimate
from haarcast.prediction import Prediction
from haarcast.trend.covariates import Effects


@dataclass(frozen=True)
class MeanOfYear(Method):
    label = "toy"
    title = "the yearly mean"

    variance: float

    @classmethod
    def fit(cls, survey, options):
        method = cls(survey.summary, Effects(), float(np.mean(survey.summary.variances)))
        return FitResult(method, lambda: [Estimate("variance", method.variance, np.nan)])

    def filter(self, rows):
        totals = np.zeros((len(rows.years), 2))
        for batch in rows.batches():
            column = np.searchsorted(rows.years, batch.year)
            np.add.at(totals, column, np.c_[np.ones(len(batch)), batch.value])
        return [Messages(np.arange(len(totals)), totals)]

    def predict(self, rows, coarse, x, y, years):
        counts, sums = coarse[0].numbers[[self.summary.nearest(year) for year in years]].T
        ones = np.ones((len(x), len(years)))
        return Prediction(ones * sums / counts, ones * self.variance / counts, ones * self.variance)


METHOD = MeanOfYear
