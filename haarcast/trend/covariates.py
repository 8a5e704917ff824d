"""Covariates in the mean: their design matrix, and their effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from haarcast.arrays import Floats
from haarcast.observations import Observations
from haarcast.optimisation import Estimate

_UNSEEN = 1e-9
"""A mix of terms with less than this share of a term's information gets no effect."""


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
        if self.categories is None:
            return np.asarray(values, np.float64)[:, None]
        codes = pd.Index(self.categories).get_indexer(np.asarray(values))
        if (codes < 0).any():
            unknown = np.asarray(values)[codes < 0][0]
            raise ValueError(f"{self.name} has the category {unknown!r}, which the fit did not see")
        return np.asarray(codes[:, None] == np.arange(1, len(self.categories)), np.float64)


def design_matrix(covariates: Sequence[Covariate], table: Mapping[str, Any], rows: int) -> Floats:
    return np.hstack(
        [np.empty((rows, 0)), *(each.columns(table[each.name]) for each in covariates)]
    )


@dataclass(frozen=True)
class Effects:
    """Slopes for the columns of a design matrix, about the sample's average row."""

    centre: tuple[float, ...] = ()
    slopes: tuple[float, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    identified: tuple[bool, ...] = ()

    def of(self, design: Floats) -> Floats:
        return np.asarray((design - self.centre) @ self.slopes)

    def variance_of(self, design: Floats) -> Floats:
        """Give the variance of each row's estimated effect."""
        centred, size = design - self.centre, len(self.centre)
        return np.asarray((centred @ np.reshape(self.covariance, (size, size)) * centred).sum(1))

    def estimates(self, covariates: Sequence[Covariate]) -> list[Estimate]:
        """List the slopes. A term that the data cannot tell from others has no standard error."""
        names = [term for covariate in covariates for term in covariate.terms]
        return [
            Estimate(
                name, self.slopes[i], self.covariance[i][i] ** 0.5 if self.identified[i] else np.nan
            )
            for i, name in enumerate(names)
        ]

    def removed_from(self, data: Observations) -> Observations:
        return data.with_values(data.value - self.of(data.covariates)) if self.slopes else data


def within_years(data: Observations, weights: Floats) -> Floats:
    """Give the covariates and then the value as columns, less their weighted yearly means."""
    columns = np.column_stack([data.covariates, data.value])
    columns -= columns[np.argmax(weights)]  # A column that never varies then gives exact zeros.
    period = np.unique(data.year, return_inverse=True)[1]
    sums = np.column_stack([np.bincount(period, weights * each) for each in columns.T])
    return np.asarray(columns - (sums / np.bincount(period, weights)[:, None])[period])


def least_squares(data: Observations) -> Effects:
    """Estimate the effects within years as if rows were independent, to start the fit."""
    if not data.covariates.size:
        return Effects()
    weights = data.weights(data.spread())
    centred = within_years(data, weights) * np.sqrt(weights)[:, None]
    return solve_effects(data, centred.T @ centred / (centred[:, -1].var() or 1.0), 1.0)


def solve_effects(data: Observations, products: Floats, inflation: float) -> Effects:
    """Solve for the effects, given [X y]' S^-1 [X y]. `inflation` multiplies their covariance."""
    information, score = products[:-1, :-1], products[:-1, -1]
    scale = np.sqrt(np.diag(information))
    scale[scale == 0] = 1.0
    sizes, directions = np.linalg.eigh(information / np.outer(scale, scale))
    seen = sizes > _UNSEEN
    inverse = directions[:, seen] / sizes[seen] @ directions[:, seen].T / np.outer(scale, scale)
    return Effects(
        tuple(data.covariates.mean(axis=0).tolist()),
        tuple((inverse @ score).tolist()),
        tuple(map(tuple, (inflation * inverse).tolist())),
        tuple(((directions[:, ~seen] ** 2).sum(axis=1) < 1e-6).tolist()),
    )
