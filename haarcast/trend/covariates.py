"""Covariates in the mean: their design matrix, and their effects."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from haarcast.arrays import Floats
from haarcast.observations import Observations, precision_of
from haarcast.optimisation import Estimate
from haarcast.trend.imputation import Completed, Imputation, Nonlinear

LARGEST = 1e100
"""A covariate's values may be this large. Sums of their squares then stay finite."""
GAPS_ARE_KEPT = "Such rows are kept, and the unknown effect widens their intervals."

ROWS_AT_A_TIME = 8192
"""All the terms take ten times a design matrix's memory, so they are made in parts."""


@dataclass(frozen=True)
class Covariate:
    name: str
    categories: tuple[str, ...] | None = None
    """The categories, or None for a number. Effects are relative to the first."""

    @property
    def terms(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        return [f"{self.name}={category}" for category in self.categories[1:]]

    def columns(self, values: Any) -> Floats:
        """Give this covariate's columns of the design matrix, which are all NaN at a gap."""
        if self.categories is None:
            return np.asarray(values, np.float64)[:, None]
        labels = np.asarray(values)
        codes = pd.Index(self.categories).get_indexer(labels)
        if new := pd.Series(labels[codes < 0]).dropna().tolist():
            raise ValueError(f"{self.name} has the category {new[0]!r}, which the fit did not see")
        columns = np.asarray(codes[:, None] == np.arange(1, len(self.categories)), np.float64)
        columns[codes < 0] = np.nan
        return columns


def design_matrix(covariates: Sequence[Covariate], table: Mapping[str, Any], rows: int) -> Floats:
    return np.hstack(
        [np.empty((rows, 0)), *(each.columns(table[each.name]) for each in covariates)]
    )


def owners(covariates: Sequence[Covariate]) -> list[str]:
    """Name the covariate of each column of the design matrix."""
    return [each.name for each in covariates for _ in each.terms]


@dataclass(frozen=True)
class Effects:
    """Slopes for the terms of a design matrix, about the terms' means over the sample.

    The terms are the columns, the indicators of gaps, and the curves and products that were kept.
    """

    centre: tuple[float, ...] = ()
    slopes: tuple[float, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    identified: tuple[bool, ...] = ()
    imputation: Imputation = field(default_factory=Imputation)
    """What turns a design matrix into those terms."""

    def terms(self, design: Floats) -> Floats:
        """Turn a design matrix into the centred terms that `slopes` and `covariance` refer to."""
        return np.asarray(self.imputation.all_terms(design) - self.centre)

    def of(self, completed: Completed) -> Floats:
        """Give each row's effect."""
        return self._straight(completed.terms) + self._bent(completed.known)

    def at_guesses(self, terms: Floats) -> Floats:
        """Give the effects that completed terms would have if the gaps' guesses were right."""
        return self._straight(terms) + self._bent(terms)

    def _straight(self, terms: Floats) -> Floats:
        size = terms.shape[1]
        return np.asarray((terms - self.centre[:size]) @ self.slopes[:size])

    def _bent(self, design: Floats) -> Floats:
        parts = (each.times(design, slopes) for each, slopes in self._nonlinear())
        return sum(parts, np.zeros(len(design)))

    def _nonlinear(self) -> Iterator[tuple[Nonlinear, Floats]]:
        """Yield each curve or product with its slopes."""
        for each, own in zip(self.imputation.nonlinear, self.imputation.positions, strict=True):
            yield each, np.array(self.slopes)[own]

    def variance_of(self, design: Floats) -> Floats:
        """Give the variance of each row's estimated effect."""
        covariance, variance = np.array(self.covariance), np.zeros(len(design))
        for start in range(0, len(design), ROWS_AT_A_TIME):
            terms = self.terms(design[rows := slice(start, start + ROWS_AT_A_TIME)])
            variance[rows] = np.einsum("ij,ij->i", terms @ covariance, terms)
        return np.asarray(np.maximum(variance, 0.0))

    def variance_of_gaps(self, completed: Completed, ignored: Sequence[int] = ()) -> Floats:
        """Give the variance of what each row's gaps leave unknown, but for some columns' gaps."""
        slopes = np.array(self.slopes)
        slopes[list(ignored)] = 0.0
        variance = completed.variance_of(slopes)
        for each, own in self._nonlinear() if completed.groups else ():
            columns = [column for column in each.columns if column not in ignored]
            variance += each.variance(own) * completed.unknown[:, columns].any(axis=1)
        return variance

    def estimates(self, covariates: Sequence[Covariate]) -> list[Estimate]:
        """List the slopes. A term that the data cannot tell from others has no standard error."""
        names = [term for covariate in covariates for term in covariate.terms]
        names += [f"gap in {owners(covariates)[i]}" for i in self.imputation.indicated]
        return [
            Estimate(
                name, self.slopes[i], self.covariance[i][i] ** 0.5 if self.identified[i] else np.nan
            )
            for i, name in enumerate(names)
        ]

    def removed_from(self, data: Observations) -> Observations:
        """Take the effects out of the values, and complete the design matrix.

        The part of an effect that a gap leaves unknown becomes that row's own error. A lasting
        gap errs the same way every year, so it is left to the site's own effect instead.
        """
        if not self.slopes:
            return data
        completed, precision = self.imputation.complete(data.covariates), data.precision
        if (unknown := self.variance_of_gaps(completed, self.imputation.lasting)).any():
            precision = precision_of(np.sqrt(1 / precision + unknown))
        value = data.value - self.of(completed)
        return replace(data, value=value, covariates=completed.terms, precision=precision)


def inseparable(estimates: Iterable[Estimate]) -> list[str]:
    """Say which of the covariates' effects the data cannot estimate, if there are any."""
    if not (names := [each.name for each in estimates if np.isnan(each.standard_error)]):
        return []
    notice = (
        f"The data cannot separate the effect of {', '.join(names)} from the other covariates and "
        "the yearly means. Predictions use only what varies between the sites of one year."
    )
    return [notice]
