"""The numbers of `area_means`, from the areas' averages and the covariances of their errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haarcast.areas import SpanErrors, chain_spans, with_sds
from haarcast.arrays import Floats, Ints
from haarcast.multiscale.joint import JointLaw
from haarcast.observation.transforms import Transform
from haarcast.prediction import ErrorLaw
from stages.areas.means import Averages

_NUMBERS_AT_ONCE = 1_000_000


class SpanLaw(NamedTuple):
    law: JointLaw
    covariances: Floats
    """Of each area's mean over the law's years, before the inflation."""


@dataclass(frozen=True)
class Figures:
    years: Ints
    with_data: tuple[int, ...]
    averages: Averages
    spans: Sequence[SpanLaw]
    """Empty if the method has no joint law."""
    laws: Sequence[ErrorLaw]
    """Of a site's errors in each year."""

    def columns(
        self, coverage: float, base_year: int | None, transform: Transform
    ) -> dict[str, Floats]:
        """Each of shape (areas, years). Without a base year there is no index."""
        mean, sums = self.averages.mean, np.eye(len(self.years))
        if base_year is not None:
            sums = np.vstack([sums, transform.index_weights(self.years, base_year)])
        sd, index_sd = np.hsplit(self._sds(sums), [len(self.years)])
        # An average of many errors is close to normal, but a break in the yearly mean is one error.
        reach = np.where(
            np.isin(self.years, self.with_data),
            ErrorLaw().reach(coverage),
            [law.reach(coverage) for law in self.laws],
        )
        columns = {"mean": mean, "sd": sd, "lower": mean - reach * sd, "upper": mean + reach * sd}
        if base_year is None:
            return columns
        logs = mean @ sums[len(self.years) :].T
        signs = {"index": 0, "index_lower": -1, "index_upper": 1}
        with np.errstate(over="ignore"):
            return columns | {
                n: 100 * np.exp(logs + s * reach * index_sd) for n, s in signs.items()
            }

    def _sds(self, sums: Floats) -> Floats:
        """Of some weighted sums over the years, a row of `sums` for each."""
        if not self.spans:
            return np.asarray(self.averages.sd @ np.abs(sums).T)
        step = max(_NUMBERS_AT_ONCE // len(self.years) ** 2, 1)
        chunks = (slice(start, start + step) for start in range(0, len(self.averages.mean), step))
        variances = [(sums @ self._covariances(each) * sums).sum(axis=2) for each in chunks]
        return np.asarray(np.sqrt(np.concatenate(variances).clip(0)))

    def _covariances(self, areas: slice) -> Floats:
        """The chain of the spans gives the correlations, and each year's own span its variance."""
        spans = [SpanErrors(law.years, covariances[areas]) for law, covariances in self.spans]
        variances = np.empty(self.averages.mean[areas].shape)
        of_means = np.zeros((len(self.years), len(self.years)))
        for (law, _), span in zip(self.spans, spans, strict=True):
            own, column = (
                np.searchsorted(each, law.window.predicted) for each in (law.years, self.years)
            )
            variances[:, column] = np.abs(span.covariances[:, own, own])
            of_means[np.ix_(column, column)] = law.of_yearly_means[np.ix_(own, own)]
        sds = np.sqrt(variances * self.averages.inflation[areas])
        return np.asarray(with_sds(chain_spans(spans)[1], sds) + of_means)
