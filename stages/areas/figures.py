"""The numbers of `area_means`, from the areas' averages and the covariances of their errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haarcast.areas import GroupErrors, chain_groups, with_sds
from haarcast.arrays import Floats, Ints
from haarcast.joint_law import JointLaw
from haarcast.observation.gaps import with_bridges
from haarcast.observation.transforms import Transform
from haarcast.prediction import ErrorLaw
from stages.areas.means import Averages

_NUMBERS_AT_ONCE = 1_000_000


class GroupLaw(NamedTuple):
    law: JointLaw
    covariances: Floats
    """Of each area's mean over the law's years, before its `joint_factor`."""


@dataclass(frozen=True)
class Figures:
    years: Ints
    averages: Averages
    groups: Sequence[GroupLaw]
    """Empty if the method has no joint law."""
    blur: Floats | None = None
    """How gaps in the sites' records average each area's returns over the record's years."""

    def columns(
        self, coverage: float, base_year: int | None, transform: Transform
    ) -> dict[str, Floats]:
        """Each of shape (areas, years). Without a base year there is no index."""
        mean, sums = self.averages.mean, np.eye(len(self.years))
        if base_year is not None:
            sums = np.vstack([sums, transform.index_weights(self.years, base_year)])
        sd, index_sd = np.hsplit(self._sds(sums), [len(self.years)])
        reach = ErrorLaw().reach(coverage)  # An average of many errors is close to normal.
        columns = {"mean": mean, "sd": sd, "lower": mean - reach * sd, "upper": mean + reach * sd}
        if base_year is None:
            return columns
        logs = mean @ sums[len(self.years) :].T
        return columns | _index_columns(logs, logs, reach * index_sd)

    def original_columns(
        self, weight: Floats, expected: Floats, coverage: float, transform: Transform
    ) -> dict[str, Floats]:
        """Give the mean in the source's units and its interval, by the delta method.

        The averages must be the sloped ones. `weight` and `expected` are the plain sums.
        """
        mean, slope = expected / weight, self.averages.weight / weight
        sd = slope * self._sds(np.eye(len(self.years)))
        lower, upper = transform.mean_interval(mean, sd, ErrorLaw().reach(coverage))
        return {"original_mean": mean, "original_lower": lower, "original_upper": upper}

    def index_of_totals(
        self, expected: Floats, coverage: float, base_year: int, transform: Transform
    ) -> dict[str, Floats]:
        """Give each year's total over the base year's, with the logs of the totals jointly normal.

        The averages must be the sloped ones. Errors that two years share cancel in the ratio.
        """
        same, ratios = np.eye(len(self.years)), transform.index_weights(self.years, base_year)
        sds = self._sds(np.vstack([same, ratios]), self.averages.weight / expected)
        (log_sd, index_sd), logs = np.hsplit(sds, 2), np.log(expected)
        medians = (logs - log_sd**2 / 2) @ ratios.T
        return _index_columns(logs @ ratios.T, medians, ErrorLaw().reach(coverage) * index_sd)

    def _sds(self, sums: Floats, gains: Floats | None = None) -> Floats:
        """Give the sd of some weighted sums over the years, with a row of `sums` for each.

        `gains`, of shape (areas, years), multiply the averages first.
        """
        gains = np.ones(self.averages.mean.shape) if gains is None else gains
        if not self.groups:
            return np.asarray(gains * self.averages.sd @ np.abs(sums).T)
        step, variances = max(_NUMBERS_AT_ONCE // len(self.years) ** 2, 1), []
        for start in range(0, len(gains), step):
            own = sums * gains[start : start + step, None]
            covariances = self._covariances(slice(start, start + step))
            variances.append((own @ covariances * own).sum(axis=2))
        of_covariates = ((sums @ (gains[..., None] * self.averages.loadings)) ** 2).sum(axis=2)
        return np.asarray(np.sqrt(np.concatenate(variances).clip(0) + of_covariates))

    def _covariances(self, areas: slice) -> Floats:
        """Chain the groups for the correlations, and take each year's variance from its own."""
        groups = [GroupErrors(law.years, covariances[areas]) for law, covariances in self.groups]
        variances = np.empty(self.averages.mean[areas].shape)
        of_means = np.zeros((len(self.years), len(self.years)))
        for (law, _), group in zip(self.groups, groups, strict=True):
            own, column = (np.searchsorted(each, law.predicted) for each in (law.years, self.years))
            variances[:, column] = np.abs(group.covariances[:, own, own])
            of_means[np.ix_(column, column)] = law.of_yearly_means[np.ix_(own, own)]
        sds = np.sqrt(variances * self.averages.joint_factor[areas])
        covariances = with_sds(chain_groups(groups)[1], sds)
        if self.blur is not None:
            covariances = with_bridges(covariances, self.averages.mean[areas], self.blur[areas])
        return np.asarray(covariances + of_means)


def _index_columns(logs: Floats, centre: Floats, reach: Floats) -> dict[str, Floats]:
    """Turn the log of an index, and its interval's centre and half width, into columns."""
    named = {"index": logs, "index_lower": centre - reach, "index_upper": centre + reach}
    with np.errstate(over="ignore"):
        return {name: 100 * np.exp(each) for name, each in named.items()}
