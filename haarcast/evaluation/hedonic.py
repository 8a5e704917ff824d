"""The baselines that see the covariates: a hedonic regression, alone and with local residuals."""

import numpy as np
import pandas as pd

from haarcast.arrays import Floats, Ints
from haarcast.evaluation import baselines
from haarcast.evaluation.baselines import RowPrediction, Targets
from haarcast.observations import Observations

_COLLINEAR = 1e-9
"""A mix of covariates with less than this share of the largest variance gets no slope."""


def hedonic(
    train: Observations, site: Ints, targets: Targets, covariates: Floats
) -> dict[str, RowPrediction]:
    """Guess the targets, whose design matrix is `covariates`. Without covariates there is no guess.

    The regression's effects are taken out of the training rows, a plain baseline predicts what is
    left, and the targets' own effects are put back.
    """
    if not covariates.shape[1]:
        return {}
    known, wanted = regression_effects(train, covariates)
    residuals = train.with_values(train.value - known)
    if targets.year.min() > train.year.max():
        plain = baselines.forecast(residuals, site, targets)
        guesses = {"hedonic": plain["last_yearly_mean"], "hedonic_site_ar1": plain["site_ar1"]}
    else:
        guesses = {
            "hedonic": baselines.by_year(baselines.yearly_mean, residuals, targets),
            "hedonic_inverse_distance": baselines.by_year(
                baselines.inverse_distance, residuals, targets
            ),
        }
    return {name: RowPrediction(mean + wanted, sd) for name, (mean, sd) in guesses.items()}


def centred_designs(known: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Centre the design matrices of the training rows and of others on the former's means.

    A gap takes its column's mean, and the other rows are held to the training rows' range, so that
    one wild entry cannot spoil the score.
    """
    centre = np.nansum(known, axis=0) / np.maximum((~np.isnan(known)).sum(axis=0), 1)
    known, wanted = np.nan_to_num(known - centre), np.nan_to_num(wanted - centre)
    return known, wanted.clip(known.min(axis=0), known.max(axis=0))


def regression_effects(train: Observations, covariates: Floats) -> tuple[Floats, Floats]:
    """Give the covariates' effects on the training rows and on others, by least squares.

    The regression has an intercept for each year.
    """
    known, wanted = centred_designs(train.covariates, covariates)
    _, first, period = np.unique(train.year, return_index=True, return_inverse=True)
    within = known - known[first][period]  # A column that is constant in a year gives exact zeros.
    within -= pd.DataFrame(within).groupby(period).mean().to_numpy()[period]
    scale = np.linalg.norm(within, axis=0)
    within /= (scale := np.where(scale > 0, scale, 1.0))
    inverse = np.linalg.pinv(within.T @ within, _COLLINEAR, hermitian=True)
    slopes = inverse @ (within.T @ (train.value - train.value.mean())) / scale
    return known @ slopes, wanted @ slopes
