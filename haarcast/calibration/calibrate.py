"""The steps of the calibration, each on the errors that the steps before it leave."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from haarcast.calibration.blending import LocalPart, weigh_local_kriging
from haarcast.calibration.boosting import FEWEST_ROWS, Boosted, fit_boosting
from haarcast.calibration.frames import share_of_frames
from haarcast.calibration.holdout import FOLDS, LEAST_ROWS, SHARPNESSES, Folds, HeldOut, Trial
from haarcast.calibration.intervals import (
    cover_sites,
    fit_factors,
    fit_law,
    informative,
    standardised_sizes,
)
from haarcast.local.model import Plane
from haarcast.multiscale.fitting import MultiscaleFit
from haarcast.multiscale.forecast_fit import ready_to_forecast
from haarcast.multiscale.model import MultiscaleModel
from haarcast.observations import Observations
from haarcast.optimisation import Estimate
from haarcast.prediction import ErrorLaw
from haarcast.trend.boosting import Boosting
from haarcast.variance import VarianceFactors

Switch = Literal["auto"] | bool

OPTIMISM = 10.0
"""The parameters have seen the held-out rows, which flatters n sites' variance by this over n."""
LEAST_UNEXPLAINED = 0.1
"""The share of the noise that is kept, however much the boosted correction seems to explain."""
FEWEST_FOR_LOCAL = 300
"""Local kriging's ten parameters would follow the chance in stand-ins worth fewer exact rows."""
_FEWEST_SITES = 50
"""With fewer, the calibration is too rough for that allowance to grow any further."""


@dataclass(frozen=True)
class Calibration:
    """What held-out rows have decided: which parts to use, and how wide intervals must be."""

    factors: VarianceFactors = field(default_factory=VarianceFactors)
    law: ErrorLaw = field(default_factory=ErrorLaw)
    local: LocalPart | None = None
    boosted: Boosting | None = None
    share_of_frames: float = 1.0
    """The least share of the frames that would predict the held-out rows almost as well."""
    pull: float = 0.0
    """The share of half the variance that is taken off the mean, for a field with a short tail."""

    def plane(self, model: MultiscaleModel) -> Plane:
        """Give the plane in which the parts find their neighbours."""
        return self.local.model.plane if self.local else Plane(model.domain)

    def estimates(self, model: MultiscaleModel) -> list[Estimate]:
        weight = self.local.weight if self.local else 0.0
        values = {
            "sharpness": model.sharpness,
            "last_map_share": model.last_map_share,
            "surface_factor": self.factors.surface_factor,
            "hole_factor": self.factors.hole_factor,
            "local_power": self.factors.roughness_power,
            "tail_weight": self.law.tail_weight,
            "local_weight": weight,
            "local_weight_in_holes": weight,  # A released name, which programs may look up.
        }
        estimates = [Estimate(name, value, np.nan) for name, value in values.items()]
        return estimates + (self.local.model.estimates(model.unit) if self.local else [])


def calibrate(
    fit: MultiscaleFit, local_kriging: Switch, boosting: Switch
) -> tuple[MultiscaleModel, Calibration, Observations | None]:
    """Hide sites and blocks, and let them sharpen the trees, weigh the parts and set intervals.

    Also gives the hidden rows that judged any boosted correction, with theirs as the value.
    """
    boosting = len(fit.sample) >= FEWEST_ROWS and bool(fit.effects.slopes) and boosting
    model, trials = _held_out_trials(fit, hide_all=bool(boosting))
    if len(model.summary.years) > 1:
        model = ready_to_forecast(model, fit.subsample)
    if not trials:
        return model, Calibration(), None
    local, held = None, [each for _, each in trials]
    is_rough = fit.sample.all_stand_in and held[0].model_share.sum() < FEWEST_FOR_LOCAL
    if local_kriging is True or (local_kriging and not is_rough):
        local, held = weigh_local_kriging(model, fit.sample, trials, forced=local_kriging is True)
    folds, calibration, boosted = trials[0][0], Calibration(local=local), None
    if boosting:
        plane, trial = calibration.plane(model), (folds, held[0])
        boosted = fit_boosting(model, fit.effects, plane, trial, forced=boosting is True)
    calibration = replace(calibration, boosted=boosted.correction if boosted else None)
    calibration = _with_intervals(calibration, model, fit.sample, folds, held, boosted)
    return model, calibration, boosted.corrections if boosted else None


def _with_intervals(
    calibration: Calibration,
    model: MultiscaleModel,
    sample: Observations,
    folds: Folds,
    held: list[HeldOut],
    boosted: Boosted | None,
) -> Calibration:
    """Set the variance's factors and the law of the errors, from hidden sites and then blocks."""
    sites, *blocks = map(informative, held)
    if len(sites.row) < LEAST_ROWS:
        return calibration
    share = share_of_frames(sites, blocks, model.frame_count)
    if sample.all_stand_in:  # Their draws follow the model, and so cannot judge its variance.
        return replace(calibration, share_of_frames=share)
    factors = fit_factors(sites, blocks[0] if blocks else None, len(model.summary.years))
    places = FOLDS * folds.cells * len(sites.row) / len(held[0].row)
    if boosted and len((corrected := informative(boosted.sites)).row) >= LEAST_ROWS:
        factors, sites = _after_boosting(factors, corrected, boosted.saved), corrected
    law = fit_law(standardised_sizes(factors, sites))
    factors = replace(factors, small_sample=1 + OPTIMISM / max(places, _FEWEST_SITES))
    return replace(calibration, factors=factors, law=law, share_of_frames=share)


def _held_out_trials(
    fit: MultiscaleFit, *, hide_all: bool
) -> tuple[MultiscaleModel, list[tuple[Folds, HeldOut]]]:
    """Sharpen the model, and try it on sites and then on blocks, as far as there are enough.

    Boosting learns from the hidden rows, so for its sake each row of the sample is hidden in turn.
    """
    model, few = fit.model, Folds.of_sites(fit.model, fit.sample if hide_all else fit.subsample)
    sites = few._replace(hidden=FOLDS) if hide_all else few
    if not (trial := sites.trial(model, SHARPNESSES)):
        return model, []
    model = replace(model, sharpness=choose_sharpness(trial, model))
    trials, blocks = [(sites, trial.at(model.sharpness, model))], few.of_blocks(model)
    if in_blocks := blocks.trial(model, [model.sharpness]):
        trials.append((blocks, in_blocks.at(model.sharpness, model)))
    return model, trials


def choose_sharpness(trial: Trial, model: MultiscaleModel) -> float:
    """Choose the sharpness with the least error, each row counting by its precision."""
    plain = trial.at(SHARPNESSES[0], model)
    weighted = trial._replace(
        errors=trial.errors / np.sqrt(plain.model_variance + plain.own_variance)
    )
    grid = np.linspace(SHARPNESSES[0], SHARPNESSES[-1], 9).tolist()
    return float(min(grid, key=lambda s: (weighted.at(s, model).expected_errors() ** 2).sum()))


def _after_boosting(factors: VarianceFactors, sites: HeldOut, saved: float) -> VarianceFactors:
    """Take what boosting explains out of the noise, and make the intervals hold again."""
    left = 1 - saved / factors.applied(sites.terms).noise.mean()
    unexplained = float(np.clip(left, LEAST_UNEXPLAINED, 1.0))
    return cover_sites(replace(factors, unexplained=unexplained), sites)
