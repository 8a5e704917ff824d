"""Covariates in the mean: their design matrix, and their effects."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from haarcast.arrays import Floats
from haarcast.observations import Observations, precision_of
from haarcast.optimisation import Estimate
from haarcast.trend.imputation import Imputation

LARGEST = 1e100
"""A covariate's values may be this large. Sums of their squares then stay finite."""
GAPS_ARE_KEPT = "Such rows are kept, and the unknown effect widens their intervals."

_UNSEEN = 1e-9
"""A mix of terms with less than this share of the usual variance varies only by rounding."""
FAINT_SHARE, FAINT_ROWS = 0.005, 10.0
"""A mix is faint if it has less than this share of a term's variance, and is worth fewer rows."""
_CLEAR = 5.0
"""The standard errors by which a faint mix's effect must differ from zero to be kept."""
ROWS_PER_SLOPE = 2
"""Fewer rows than this for each slope would be fitted exactly, and would show no noise."""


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
    """Slopes about the sample's average row, for the terms of a completed design matrix."""

    centre: tuple[float, ...] = ()
    slopes: tuple[float, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    identified: tuple[bool, ...] = ()
    imputation: Imputation = field(default_factory=Imputation)
    """What turns a design matrix into those terms."""

    def terms(self, design: Floats) -> Floats:
        """Turn a design matrix into the centred terms that `slopes` and `covariance` refer to."""
        return np.asarray(self.imputation.complete(design).terms - self.centre)

    def of(self, terms: Floats) -> Floats:
        return np.asarray((terms - self.centre) @ self.slopes)

    def variance_of(self, terms: Floats) -> Floats:
        """Give the variance of each row's estimated effect."""
        centred, size = terms - self.centre, len(self.centre)
        variance = (centred @ np.reshape(self.covariance, (size, size)) * centred).sum(axis=1)
        return np.asarray(np.maximum(variance, 0.0))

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
        """Take the effects out of the values, and put the terms in place of the design matrix.

        The part of an effect that a gap leaves unknown becomes that row's own error. A lasting
        gap errs the same way every year, so it is left to the site's own effect instead.
        """
        if not self.slopes:
            return data
        completed, precision = self.imputation.complete(data.covariates), data.precision
        passing = np.array(self.slopes)
        passing[list(self.imputation.lasting)] = 0.0
        if (unknown := completed.variance_of(passing)).any():
            precision = precision_of(np.sqrt(1 / precision + unknown))
        value = data.value - self.of(completed.terms)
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


def within_years(data: Observations, weights: Floats) -> Floats:
    """Give the covariates and then the value as columns, less their weighted yearly means."""
    columns = np.column_stack([data.covariates, data.value])
    columns -= columns[np.argmax(weights)]  # A column that never varies then gives exact zeros.
    period = np.unique(data.year, return_inverse=True)[1]
    sums = np.column_stack([np.bincount(period, weights * each) for each in columns.T])
    return np.asarray(columns - (sums / np.bincount(period, weights)[:, None])[period])


def least_squares(data: Observations, imputation: Imputation) -> Effects:
    """Estimate the effects within years as if rows were independent, to start the fit."""
    if not data.covariates.size:
        return Effects()
    data = replace(data, covariates=imputation.complete(data.covariates).terms)
    products = _plain_products(data)
    return solve_effects(data, imputation, products / (products[-1, -1] / len(data) or 1.0), 1.0)


def solve_effects(
    data: Observations, imputation: Imputation, products: Floats, inflation: float
) -> Effects:
    """Solve for the effects of some rows' completed terms X, given [X y]' S^-1 [X y].

    `inflation` multiplies their covariance. A mix of terms that hardly varies within years gets no
    effect unless that effect is clear, since its slope would be noise over almost nothing.
    """
    scale, information, score = imputation.term_scales, products[:-1, :-1], products[:-1, -1]
    sizes, mixes = np.linalg.eigh(_plain_products(data)[:-1, :-1] / np.outer(scale, scale))
    most = (len(data) - len(np.unique(data.year))) // ROWS_PER_SLOPE
    kept = (sizes > _UNSEEN * len(data)) & (np.arange(len(sizes))[::-1] < most)

    def solve() -> tuple[Floats, Floats]:
        """Give the kept mixes in the terms' own units, and the inverse of their information."""
        basis = mixes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]
        return basis, np.linalg.pinv(basis.T @ information @ basis, _UNSEEN, hermitian=True)

    basis, inverse = solve()
    is_clear = (inverse @ basis.T @ score) ** 2 > _CLEAR**2 * inflation * np.abs(np.diag(inverse))
    kept[kept] = is_clear | (sizes[kept] >= min(FAINT_SHARE * len(data), FAINT_ROWS))
    basis, inverse = solve()
    return Effects(
        tuple((data.covariates[0] + (data.covariates - data.covariates[0]).mean(axis=0)).tolist()),
        tuple((basis @ (inverse @ (basis.T @ score))).tolist()),
        tuple(map(tuple, (inflation * basis @ inverse @ basis.T).tolist())),
        tuple(((mixes[:, ~kept] ** 2).sum(axis=1) < 1e-3).tolist()),
        imputation,
    )


def _plain_products(data: Observations) -> Floats:
    """Give [X y]' W [X y] within years, for the rows' weights W, which average 1."""
    weights = data.weights(data.spread())
    centred = within_years(data, weights) * np.sqrt(weights / weights.mean())[:, None]
    return np.asarray(centred.T @ centred)
