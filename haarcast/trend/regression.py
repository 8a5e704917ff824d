"""Estimating the covariates' effects from the products of their terms and the values."""

from dataclasses import replace
from itertools import compress

import numpy as np

from haarcast.arrays import Bools, Floats
from haarcast.observations import Observations, as_places, distinct
from haarcast.trend.covariates import Effects
from haarcast.trend.imputation import Imputation
from haarcast.trend.moments import within_years
from haarcast.trend.smoothing import prior_variances

_UNSEEN = 1e-9
"""A mix of terms with less than this share of the usual variance varies only by rounding."""
FAINT_SHARE, FAINT_ROWS = 0.005, 10.0
"""A mix is faint if it has less than this share of a term's variance, and is worth fewer rows."""
_CLEAR = 5.0
"""The standard errors by which a faint mix's effect must differ from zero to be kept."""
ROWS_PER_SLOPE = 2
"""Fewer rows than this for each slope would be fitted exactly, and would show no noise."""
_LARGEST_VARIANCE = 16.0
"""The prior variance of a nonlinear term's slope is at most this many times the values'."""


def least_squares(data: Observations, imputation: Imputation) -> Effects:
    """Estimate the effects within years as if places were independent, to start the fit."""
    if not data.covariates.size:
        return Effects()
    products = _plain_products(data, imputation)
    # The scatter about the straight lines is a cautious measure of the noise.
    total = products[-1, -1] / len(data) or 1.0
    basis = _separable_mixes(data, imputation, products, products / total)[0]
    explained = ((basis.T @ products[: len(basis), -1]) ** 2).sum() / len(data)
    noise = max(total - explained, _UNSEEN * total)
    visits = len(data) / len(distinct(as_places(data.x, data.y))[1])
    return solve_effects(data, imputation, products / noise, visits)


def solve_effects(
    data: Observations, imputation: Imputation, products: Floats, inflation: float
) -> Effects:
    """Solve for the effects, given [X y]' S^-1 [X y] for all the terms X of some rows.

    `inflation` multiplies the rows' covariance S. The effects keep only the curves and products
    that the rows support.
    """
    plain, products = _plain_products(data, replace(imputation, nonlinear=())), products / inflation
    basis, identified = _separable_mixes(data, imputation, plain, products)
    straight, bent = slice(size := len(basis)), slice(size, -1)
    information = basis.T @ products[straight, straight] @ basis
    inverse = basis @ np.linalg.pinv(information, _UNSEEN, hermitian=True) @ basis.T
    # The other terms and the value are regressed on the straight ones, which have no penalty.
    along = inverse @ products[straight, size:]
    left = products[size:, size:] - products[size:, straight] @ along
    information = left[:-1, :-1] + np.diag(_UNSEEN * np.abs(np.diag(products)[bent]))
    groups = [own - size for own in imputation.positions]
    largest = _LARGEST_VARIANCE * plain[-1, -1] / len(data)
    # A rate is seldom straight on its link's scale, and rough rows seldom show that clearly.
    strict = not data.all_stand_in
    variances = prior_variances(information, left[:-1, -1], groups, largest, strict=strict)
    kept = np.flatnonzero(variances)
    of_bends = np.linalg.inv(information[np.ix_(kept, kept)] + np.diag(1 / variances[kept]))
    moves = np.vstack([-along[:, kept], np.eye(len(kept))])
    slopes = np.pad(along[:, -1], (0, len(kept))) + moves @ of_bends @ left[kept, -1]
    covariance = np.pad(inverse, (0, len(kept))) + moves @ of_bends @ moves.T
    chosen = compress(imputation.nonlinear, (variances[own].any() for own in groups))
    return Effects(
        imputation.average + (0.0,) * len(kept),
        tuple(slopes.tolist()),
        tuple(map(tuple, covariance.tolist())),
        tuple(identified.tolist()),
        replace(imputation, nonlinear=tuple(chosen)),
    )


def _separable_mixes(
    data: Observations, imputation: Imputation, plain: Floats, products: Floats
) -> tuple[Floats, Bools]:
    """Choose the mixes of completed terms that get an effect. Also says which terms they identify.

    A mix that hardly varies within years gets no effect unless that effect is clear, since its
    slope would be noise over almost nothing.
    """
    own = slice(len(scale := imputation.term_scales))
    sizes, mixes = np.linalg.eigh(plain[own, own] / np.outer(scale, scale))
    most = (len(data) - len(np.unique(data.year))) // ROWS_PER_SLOPE
    kept = (sizes > _UNSEEN * len(data)) & (np.arange(len(sizes))[::-1] < most)
    basis = mixes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]
    inverse = np.linalg.pinv(basis.T @ products[own, own] @ basis, _UNSEEN, hermitian=True)
    is_clear = (inverse @ basis.T @ products[own, -1]) ** 2 > _CLEAR**2 * np.abs(np.diag(inverse))
    kept[kept] = stays = is_clear | (sizes[kept] >= min(FAINT_SHARE * len(data), FAINT_ROWS))
    return basis[:, stays], (mixes[:, ~kept] ** 2).sum(axis=1) < 1e-3


def _plain_products(data: Observations, imputation: Imputation) -> Floats:
    """Give [X y]' W [X y] within years, for all the terms X and weights W that average 1."""
    weights = data.weights(data.spread())
    weights, parts = weights / weights.mean(), []
    for year in np.unique(data.year):
        rows = data.select(own := data.year == year)
        rows = replace(rows, covariates=imputation.all_terms(rows.covariates))
        centred = within_years(rows, weights[own])
        centred *= np.sqrt(weights[own])[:, None]
        parts.append(centred.T @ centred)
    return np.asarray(sum(parts))
