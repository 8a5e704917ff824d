"""Weighing local kriging against the trees at held-out sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from haarcast import variance
from haarcast.arrays import Bools, Floats, Ints
from haarcast.calibration.holdout import Folds, HeldOut
from haarcast.calibration.local_fits import LocalFits, in_yearly_scales
from haarcast.local.fitting import ROUGH, THOROUGH
from haarcast.local.model import LocalModel
from haarcast.local.neighbourhoods import MOST_NEAREST, USUAL_NEAREST
from haarcast.multiscale.model import MultiscaleModel
from haarcast.observations import Observations

VERY_SMOOTH = 0.01
"""Where hidden sites leave less than this share of the variance, more neighbours still help."""
_ROWS_FOR_A_FIRST_LOOK = 1200
_WORTH_A_FIT, _WORTH_KEEPING = 0.02, 0.03
"""The shares of the squared error that local kriging must save to repay its time."""
_CLEAR = 4.0
"""The least gain, in rows' worth of squared error, that chance is unlikely to give."""
_LEAST_WEIGHT_WHEN_FORCED = 0.5
MOST_WEIGHT_FOR_STAND_INS = 0.5
"""Stand-ins are rough, and have seen their neighbours, so they cannot show that more is right."""


@dataclass(frozen=True)
class LocalPart:
    """Local kriging, and its weight against the trees."""

    model: LocalModel
    weight: float


class _Kriged(NamedTuple):
    """What local kriging made of some held-out rows."""

    error: Floats
    variance: Floats


class _Loss(NamedTuple):
    """The blend's weighted squared error, as a parabola in the trees' weight."""

    curvature: float
    pull: float
    alone: float
    model_share: float
    """The share of the loss that is not the rows' own errors."""

    @classmethod
    def of(cls, held: HeldOut, kriged: _Kriged) -> "_Loss":
        """Weigh rows by their precision, or the few wildest would choose for all."""
        weight, gap = 1 / (held.model_variance + held.own_variance), kriged.error - held.error
        curvature = max(weight @ (gap**2 - held.frame_noise), weight @ gap**2 / 10)
        pull, alone = weight @ (gap * kriged.error), weight @ kriged.error**2
        return cls(float(curvature), float(pull), float(alone), float(held.model_share.mean()))

    def at(self, trees: float) -> float:
        return self.curvature * trees**2 - 2 * self.pull * trees + self.alone

    @property
    def best(self) -> float:
        return float(np.clip(self.pull / self.curvature, 0.0, 1.0)) if self.curvature else 1.0

    @property
    def gain(self) -> float:
        """The share of the trees' own loss that the best weight saves."""
        if self.at(1.0) <= 0:
            return 0.0
        return (1 - self.at(self.best) / self.at(1.0)) / self.model_share


def weigh_local_kriging(
    model: MultiscaleModel,
    sample: Observations,
    trials: Sequence[tuple[Folds, HeldOut]],
    *,
    forced: bool,
) -> tuple[LocalPart | None, list[HeldOut]]:
    """Keep local kriging if it clearly helps. Also gives the held-out rows as it leaves them.

    The first trial is of sites. A rough fit is tried on it first, so that easy data stays fast.
    """
    fits, (folds, sites), held = LocalFits(model, sample), trials[0], [each for _, each in trials]
    some, least = sites.select(_first_look(sites.fold)), _CLEAR / sites.model_share.sum()
    first = _krige_hidden(fits.refine(ROUGH), model, folds, some.row)
    if not forced and _Loss.of(some, first).gain < max(_WORTH_A_FIT, least):
        return None, held
    is_very_smooth = np.mean(some.model_share * first.error**2) < VERY_SMOOTH
    nearest = MOST_NEAREST if is_very_smooth else USUAL_NEAREST
    local = replace(in_yearly_scales(fits.refine(THOROUGH), model), nearest=nearest)
    kriged = [_krige_hidden(local, model, own, each.row) for own, each in trials]
    loss = _Loss.of(sites, kriged[0])
    if not forced and loss.gain < max(_WORTH_KEEPING, least):
        return None, held
    weight = max(1 - weight_of_trees(loss, least), _LEAST_WEIGHT_WHEN_FORCED * forced)
    part = LocalPart(local, min(weight, MOST_WEIGHT_FOR_STAND_INS if sample.all_stand_in else 1.0))
    return part, [_blended(part, *pair) for pair in zip(held, kriged, strict=True)]


def weight_of_trees(loss: _Loss, by_chance: float) -> float:
    """Give the trees their best weight, shrunk to 0 where chance could explain what they save.

    `by_chance` is a share of the loss. The weight sets in without a jump.
    """
    saved, chance = loss.alone - loss.at(loss.best), by_chance * loss.alone * loss.model_share
    return loss.best * (1 - (chance / saved) ** 2) if saved > chance else 0.0


def _first_look(fold: Ints) -> Bools:
    """Choose rows evenly from as few folds as have enough, since each costs a search tree."""
    within = np.cumsum(np.bincount(fold))
    last = min(int(np.searchsorted(within, _ROWS_FOR_A_FIRST_LOOK)), len(within) - 1)
    share = min(_ROWS_FOR_A_FIRST_LOOK / within[last], 1.0)
    chosen = np.diff(np.floor(share * np.arange(len(fold) + 1))) > 0
    return np.asarray(chosen & (fold <= last))


def _krige_hidden(local: LocalModel, model: MultiscaleModel, folds: Folds, wanted: Ints) -> _Kriged:
    parts = []
    for window, known, hidden in folds.splits(model):
        if not len(row := hidden[np.isin(hidden, wanted)]):
            continue
        sites = local.sites(model.surface_departures(known), model.weights(known), window.observed)
        test = model.departures(folds.data.select(row))
        column = np.searchsorted(window.observed, test.year)
        kriged = local.predict_rows(sites, test.x, test.y, column)
        mean = model.surface_gains(test.year) * kriged.mean[:, 0]
        parts.append((test.value - mean, kriged.variance[:, 0]))
    return _Kriged(*map(np.concatenate, zip(*parts, strict=True)))


def _blended(part: LocalPart, held: HeldOut, kriged: _Kriged) -> HeldOut:
    nugget = part.model.covariance.nugget
    return held._replace(
        error=held.error + part.weight * (kriged.error - held.error),
        frame_noise=held.frame_noise * (1 - part.weight) ** 2,
        terms=variance.blended(held.terms, kriged.variance, nugget, part.weight),
    )
