"""Fitting the boosted correction to the errors at held-out sites, and deciding whether it stays."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats
from haarcast.calibration.holdout import FOLDS, Folds, HeldOut
from haarcast.local.model import Plane
from haarcast.multiscale.model import MultiscaleModel
from haarcast.observations import Observations
from haarcast.trend.boosting import Boosting, Training, cross_validate
from haarcast.trend.covariates import Effects
from haarcast.trend.features import MOST_COMPARED, Surroundings, features, surroundings

FEWEST_ROWS = 200
_WORTH_BOOSTING = 0.01
"""The share of the squared error at hidden sites that the correction must save."""
_CLEAR = 2.0
"""The standard errors by which that saving must exceed zero."""
_ENOUGH_ROWS = 8000
"""Scoring more rows than this would hardly change the choice."""


class Boosted(NamedTuple):
    correction: Boosting
    sites: HeldOut
    """Some held-out rows, with the errors that trees fitted without them leave."""
    saved: float
    """The mean squared error that those trees save."""
    corrections: Observations
    """The same rows, with those trees' corrections as their values."""


def fit_boosting(
    model: MultiscaleModel,
    effects: Effects,
    plane: Plane,
    trial: tuple[Folds, HeldOut],
    *,
    forced: bool,
) -> Boosted | None:
    """Fit the correction, unless it does not clearly help."""
    held = trial[1]
    if len(np.unique(held.fold)) < 2:
        return None
    numeric, weights = effects.imputation.numeric[:MOST_COMPARED], held.model_share
    table = _features(model, effects, plane, trial, numeric)
    unit = math.sqrt(np.mean(weights * held.error**2)) or 1.0
    training = Training(table, held.error / unit, weights, model.seed)
    count = min(math.ceil(FOLDS * _ENOUGH_ROWS / len(table)), FOLDS)
    scored, found, rounds = cross_validate(training, held.fold, count)
    before = held.select(scored)
    after = before._replace(error=before.error - unit * found)
    gains = (before.error**2 - after.error**2) * weights[scored] / weights[scored].mean()
    clear = max(_CLEAR * gains.std() / len(gains) ** 0.5, _WORTH_BOOSTING * unit**2)
    if gains.mean() <= clear and not forced:
        return None
    rows = trial[0].data.select(before.row)
    corrections = rows.with_values(unit * found * model.units_of(rows.year))
    return Boosted(
        Boosting.fit(training, unit, numeric, rounds), after, float(gains.mean()), corrections
    )


def _features(
    model: MultiscaleModel,
    effects: Effects,
    plane: Plane,
    trial: tuple[Folds, HeldOut],
    numeric: tuple[int, ...],
) -> Floats:
    """Describe each held-out row as a prediction would, from the rows that stayed."""
    (folds, held), parts = trial, []
    for _, known, row in folds.splits(model):
        at = plane.stretched(folds.data.x[row], folds.data.y[row])
        compared = replace(model.departures(known), covariates=known.covariates[:, list(numeric)])
        places = plane.stretched(known.x, known.y)
        parts.append(surroundings(places, compared, model.weights(known), at)[0])
    around = Surroundings._make(map(np.concatenate, zip(*parts, strict=True)))
    test = folds.data.select(held.row)
    pattern = model.departures(test).value - held.error
    linear = effects.at_guesses(test.covariates) / model.units_of(test.year)
    return features(test.covariates, numeric, around, pattern, linear, test.year)
