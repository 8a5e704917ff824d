"""The steps of the calibration, each on the errors that the steps before it leave."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from haarcast.arrays import Floats
from haarcast.calibration.blending import LocalPart, weigh_local_kriging
from haarcast.calibration.holdout import FOLDS, SHARPNESSES, Folds, HeldOut, Trial
from haarcast.calibration.intervals import (
    VarianceFactors,
    cover_sites,
    fit_factors,
    fit_law,
    local_factor,
)
from haarcast.local.model import Plane
from haarcast.multiscale.average import with_site_average
from haarcast.multiscale.model import MultiscaleModel
from haarcast.observations import Observations
from haarcast.optimisation import Estimate
from haarcast.prediction import ErrorLaw
from haarcast.trend import boosting
from haarcast.trend.covariates import Effects

Switch = Literal["auto"] | bool

_PARAMETERS_THAT_MATTER = 5
_FEWEST_ROWS_TO_BOOST = 200
_WORTH_BOOSTING = 0.01
"""A share of the squared error at hidden sites."""
_CLEAR = 2.0
"""Standard errors."""
_LEAST_UNEXPLAINED = 0.1
_LOSSES_TO_FEWER_FRAMES = (0.007, 0.04)
"""Shares of the squared error, at hidden sites and in holes."""


@dataclass(frozen=True)
class Calibration:
    """The parts that earned their place, and the errors of the whole."""

    factors: VarianceFactors = field(default_factory=VarianceFactors)
    law: ErrorLaw = field(default_factory=ErrorLaw)
    local: LocalPart | None = None
    boosted: boosting.Boosting | None = None
    share_of_frames: float = 1.0
    """The least that would predict the held-out rows almost as well."""

    def plane(self, model: MultiscaleModel) -> Plane:
        """The one in which the parts find their neighbours."""
        return self.local.model.plane if self.local else Plane(model.domain)

    def estimates(self, model: MultiscaleModel) -> list[Estimate]:
        tuned = ("surface_factor", "hole_factor", "local_power")
        values = {"sharpness": model.sharpness} | {n: getattr(self.factors, n) for n in tuned}
        values["tail_weight"] = self.law.tail_weight
        values["local_weight"] = self.local.site_weight if self.local else 0.0
        values["local_weight_in_holes"] = self.local.hole_weight if self.local else 0.0
        estimates = [Estimate(name, value, np.nan) for name, value in values.items()]
        return estimates + (self.local.model.estimates(model.unit) if self.local else [])


def calibrate(
    model: MultiscaleModel,
    effects: Effects,
    sample: Observations,
    core: Observations,
    local_kriging: Switch,
    boost: Switch,
) -> tuple[MultiscaleModel, Calibration]:
    """`sample` and its `core` have the covariates' linear effects taken out."""
    boost = len(sample) >= _FEWEST_ROWS_TO_BOOST and bool(effects.slopes) and boost
    few = Folds.of_sites(model, sample if boost else core)
    folds = few._replace(hidden=FOLDS) if boost else few
    if trial := folds.trial(model, SHARPNESSES):
        model = replace(model, sharpness=_choose_sharpness(trial, model))
    trials = [(folds, trial.at(model.sharpness, model))] if trial else []
    if trial and (in_blocks := (blocks := few.of_blocks(model)).trial(model, [model.sharpness])):
        trials.append((blocks, in_blocks.at(model.sharpness, model)))
    if len(model.summary.years) > 1:
        model = with_site_average(model, core)
    if not trials:
        return model, Calibration()
    local, held = None, [each for _, each in trials]
    if local_kriging:
        local, held = weigh_local_kriging(model, sample, trials, forced=local_kriging is True)
    sites, years = held[0], len(model.summary.years)
    calibration = Calibration(fit_factors(sites, (*held, None)[1], years), local=local)
    needs = zip(held, _LOSSES_TO_FEWER_FRAMES, strict=False)
    enough = max(each.share_of_frames(model.frame_count, loss) for each, loss in needs)
    calibration = replace(calibration, share_of_frames=enough)
    if boost:
        table = _features(model, calibration.plane(model), effects, folds, sites)
        calibration, sites = _boosted(calibration, table, sample, sites, model.seed, boost is True)
    law = fit_law(calibration.factors.standardised(sites))
    # The parameters have seen the hidden rows too, which flatters a small sample.
    optimism = 1 + 2 * _PARAMETERS_THAT_MATTER / max(FOLDS * few.cells, 50)
    factors = replace(calibration.factors, local_norm=calibration.factors.local_norm / optimism)
    return model, replace(calibration, factors=factors, law=law)


def _choose_sharpness(trial: Trial, model: MultiscaleModel) -> float:
    """Unweighted, the few wildest sites would choose for all."""
    expected = (trial.variance + model.profile.noise) * local_factor(trial.roughness, 1.0)
    weighted = trial._replace(errors=trial.errors / np.sqrt(expected))
    grid = np.linspace(SHARPNESSES[0], SHARPNESSES[-1], 9).tolist()
    return float(min(grid, key=lambda s: (weighted.at(s, model).expected_errors() ** 2).sum()))


def _features(
    model: MultiscaleModel, plane: Plane, effects: Effects, folds: Folds, held: HeldOut
) -> Floats:
    numeric, around = boosting.numeric_columns(folds.data.covariates), []
    for _, known, row in folds.splits(model):
        at = plane.stretched(folds.data.x[row], folds.data.y[row])
        compared = replace(model.departures(known), covariates=known.covariates[:, list(numeric)])
        places, once = plane.stretched(known.x, known.y), np.ones(len(known))
        around.append(boosting.surroundings(places, compared, once, at)[0])
    test = folds.data.select(held.row)
    pattern = model.departures(test).value - held.error
    linear = effects.of(test.covariates) / (model.unit * model.scales_of(test.year))
    known_of_rows = np.c_[pattern, test.year, np.concatenate(around)]
    return boosting.features(test.covariates, numeric, known_of_rows, linear)


def _boosted(
    calibration: Calibration,
    table: Floats,
    sample: Observations,
    held: HeldOut,
    seed: int,
    forced: bool,
) -> tuple[Calibration, HeldOut]:
    """With the boosted correction if it clearly helps, and the held-out rows as it leaves them."""
    if len(np.unique(held.fold)) < 2:
        return calibration, held
    size, folds = float(held.error.std()) or 1.0, min(math.ceil(FOLDS * 8000 / len(table)), FOLDS)
    scored, found, rounds = boosting.cross_validate(
        table, held.error / size, held.fold, folds, seed
    )
    before = held.select(scored)
    after = before._replace(error=before.error - size * found)
    gains = before.error**2 - after.error**2
    clear = max(_CLEAR * gains.std() / len(gains) ** 0.5, _WORTH_BOOSTING * size**2)
    if gains.mean() <= clear and not forced:
        return calibration, held
    numeric, factors = boosting.numeric_columns(sample.covariates), calibration.factors
    trees = boosting.Boosting.fit(table, held.error, size, numeric, rounds, seed)
    noise = np.mean(factors.of(before.tree_variance, before.roughness)[2] * before.noise)
    left = float(np.clip(1 - gains.mean() / noise, _LEAST_UNEXPLAINED, 1.0))
    factors = cover_sites(replace(factors, unexplained=left), after)
    return replace(calibration, factors=factors, boosted=trees), after
