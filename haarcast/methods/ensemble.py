"""`method: ensemble`, the default: the latent field as a sum of parts.

They are a trend, the multiscale model averaged over frames and, where held-out rows say that
they help, local kriging and a boosted correction. Each frame is one tree. A tile that has all
the data solves whole trees and sends no messages.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from haarcast import variance
from haarcast.arrays import Floats
from haarcast.calibration.area_allowance import with_area_allowance
from haarcast.calibration.calibrate import Calibration, calibrate
from haarcast.calibration.frames import with_frames_needed
from haarcast.calibration.holdout import TRIAL_FRAMES
from haarcast.calibration.joint_gains import joint_law
from haarcast.joint_law import JointLaw
from haarcast.methods.ensemble_tile import BoostablePrediction, EnsembleTile, ensemble_footprint
from haarcast.methods.footprint import Footprint
from haarcast.methods.interface import (
    FitResult,
    Messages,
    Method,
    Options,
    TileRows,
    TrainingData,
    Years,
)
from haarcast.multiscale import subtrees
from haarcast.multiscale.drift import drifting_profile, with_drift
from haarcast.multiscale.fitting import (
    MultiscaleFit,
    fit_multiscale,
    in_order,
    multiscale_estimates,
    with_sound_means,
)
from haarcast.multiscale.forecast_fit import (
    RECENT_YEARS,
    recent_years_differ,
    with_earlier_years,
    with_trends,
)
from haarcast.multiscale.later_years import extend, last_estimates, misfits
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.passes import Totals
from haarcast.multiscale.priors import WindowPasses
from haarcast.multiscale.whole_trees import whole_totals
from haarcast.multiscale.window import Window, plan_windows
from haarcast.observations import Observations, YearlySummary, merge_repeats
from haarcast.optimisation import Estimate
from haarcast.prediction import ErrorLaw, Prediction, join_predictions
from haarcast.quadtree.tiles import Tile
from haarcast.sampling import subsample_of
from haarcast.trend.boosting import lightgbm_problem
from haarcast.trend.covariates import Covariate, Effects

_NO_REPEATS = (
    "Hardly any site has two values, so the default model cannot split the nugget into a site's "
    "own effect and measurement error. It takes it as error, which widens the interval for a "
    "second value at a site."
)
_RECENT_ONLY = (
    "The earlier years follow another law than the recent ones, so the default model's forecasts "
    "take their parameters from {} on."
)
_TRENDS = "Places have drifted apart steadily, and the default model's forecasts carry that on."
_NO_LIGHTGBM = (
    "LightGBM cannot be loaded ({}), so the covariates' effects get no boosted correction."
)
_TOO_FEW = "{} is switched on but left out: there are too few rows to hold some out and fit it."
_NO_COVARIATES = "boosting is switched on but left out: there are no covariates."


@dataclass(frozen=True)
class Ensemble(Method):
    label = "ensemble"
    title = "the default model"
    takes_covariates = True
    takes_standard_errors = True

    multiscale: MultiscaleModel
    calibration: Calibration

    @classmethod
    def fit(cls, data: TrainingData, options: Options) -> FitResult:
        sample = data.sample()

        def fit_last(years: int) -> MultiscaleFit:
            return fit_multiscale(
                sample.select(sample.year >= data.summary.years[-years]),
                data.domain,
                lambda effects: data.summary_without(effects).select(slice(-years, None)),
                data.imputation,
                frame_count=options.frames,
                seed=options.seed,
                random_walk=options.dynamics == "random_walk",
            )

        @cache
        def for_forecasts() -> FitResult | None:
            fit = with_trends(fit_last(RECENT_YEARS) if recent_years_differ(whole) else whole)
            return None if fit is whole else cls._calibrated(fit, whole, data, options)

        whole = fit_last(len(data.summary.years))
        return replace(cls._calibrated(whole, whole, data, options), for_forecasts=for_forecasts)

    @classmethod
    def _calibrated(
        cls, fit: MultiscaleFit, whole: MultiscaleFit, data: TrainingData, options: Options
    ) -> FitResult:
        """Finish a fit, which may be to fewer years than the `whole` one."""
        problem = lightgbm_problem() if fit.effects.slopes and options.boosting else None
        boosting = False if problem else options.boosting
        model, calibration, corrections = calibrate(fit, options.local_kriging, boosting)
        calibration = with_area_allowance(calibration, fit)
        local = None if fit.sample.all_stand_in else calibration.local  # Rough rows need frames.
        local_weight = local.weight if local else None
        model = with_frames_needed(model, calibration.share_of_frames, local_weight)
        if fit is whole:
            model = replace(model, drifting=drifting_profile(fit))
        years, in_use = model.summary.years, model
        if is_recent := years != data.summary.years:
            in_use = with_earlier_years(
                model, whole.model, *_less_effects(data, fit.effects, model)
            )
        notices = {
            _NO_REPEATS: not fit.has_repeats,
            _RECENT_ONLY.format(years[0]): is_recent,
            _TRENDS: bool(model.profile.trend),
        }
        return FitResult(
            cls(data.summary, fit.effects, in_use, calibration),
            lambda: multiscale_estimates(replace(fit, model=model)) + calibration.estimates(in_use),
            fit.optimum.converged,
            tuple(text for text, holds in notices.items() if holds),
            tuple(_parts_missed(options, calibration, fit, problem)),
            corrections=corrections,
        )

    def extended(self, recent: TrainingData) -> FitResult:
        model = extend(self.multiscale, *_less_effects(recent, self.effects, self.multiscale))
        method = replace(self, summary=self.summary.extended(recent.summary), multiscale=model)
        return FitResult(method, lambda: last_estimates(model))

    def misfits(self, recent: TrainingData) -> list[str]:
        rows, summary = _less_effects(recent, self.effects, self.multiscale)
        return list(misfits(self.multiscale, rows, summary))

    def filter(self, rows: TileRows) -> list[Messages]:
        if len(rows.tiles) == 1:
            return []
        passes = WindowPasses(Window(self.multiscale, rows.years, rows.years))
        batches = map(self.effects.removed_from, rows.batches(subtrees.MARGIN))
        residuals = merge_repeats(batches, self.multiscale.weights)
        sent = subtrees.filter_tile(passes, residuals, rows.tile, rows.tiles)
        return [Messages(*each) for each in sent]

    def smooth(self, tree: int, sums: Messages, tiles: tuple[Tile, ...], years: Years) -> Messages:
        """Smooth one tree's coarse cells. Returns one block of columns for each window of years."""
        cells = subtrees.coarse_cells(tuple(self.multiscale.frames), tiles)[tree]
        windows = map(WindowPasses, plan_windows(self.multiscale, years))
        blocks = [subtrees.smooth_coarse(passes, tree, cells, *sums) for passes in windows]
        return Messages(cells, np.hstack(blocks))

    def predict(
        self, rows: TileRows, coarse: Sequence[Messages], x: Floats, y: Floats, years: Years
    ) -> Prediction:
        tile = EnsembleTile(self.multiscale, self.calibration, self.effects, rows, x, y, years)
        return join_predictions([tile.predict(*each) for each in self._trees(tile, coarse)], axis=1)

    def _trees(
        self, tile: EnsembleTile, coarse: Sequence[Messages]
    ) -> Iterator[tuple[Window, Totals]]:
        """Solve the trees for each window in turn, using up its block of the coarse messages."""
        for window in plan_windows(self.multiscale, tile.years):
            passes, rows = WindowPasses(window), tile.residuals
            if not coarse:
                yield window, whole_totals(passes, rows, tile.x, tile.y, tile.rows.threads)
                continue
            yield window, subtrees.tile_totals(passes, rows, coarse, tile.x, tile.y)
            coarse = [
                Messages(cell, numbers[:, sum(each.down_width for each in passes.of_frame(tree)) :])
                for tree, (cell, numbers) in enumerate(coarse)
            ]

    def with_covariates(self, prediction: Prediction, design: Floats) -> Prediction:
        if not self.effects.slopes:
            return prediction
        imputation, boosted = self.effects.imputation, self.calibration.boosted
        completed = imputation.complete(design)
        shift = self.effects.of(completed)[:, None]
        if boosted and isinstance(prediction, BoostablePrediction):
            # A curve's value at a guess is not its mean, so gaps forfeit their covariates' share.
            gains = boosted.column_gains(imputation)
            lost = (completed.unknown @ gains / (gains.sum() or 1.0))[:, None]
            guessed = self.effects.at_guesses(completed.terms)
            shift = shift + (1 - lost) * prediction.correction(boosted, completed.terms, guessed)
            lost = lost * (prediction.unit > 0)
            prediction = variance.with_boosting_lost(prediction, lost, self.calibration.factors)
        of_gaps = self.effects.variance_of_gaps(completed)
        return variance.with_effects(prediction, shift, self.effects.variance_of(design) + of_gaps)

    def covariate_estimates(self, covariates: Sequence[Covariate]) -> dict[str, list[Estimate]]:
        boosted, imputation = self.calibration.boosted, self.effects.imputation
        importances = {"boosting": boosted.importances(covariates, imputation)} if boosted else {}
        return {"covariates": self.effects.estimates(covariates)} | importances

    @property
    def error_law(self) -> ErrorLaw:
        return self.calibration.law

    def joint_law(self, used: Years, predicted: Years) -> JointLaw:
        return joint_law(Window(with_drift(self.multiscale), used, predicted), self.calibration)

    def years_used(self, year: int) -> Years:
        return plan_windows(self.multiscale, [year])[0].observed

    def for_trials(self) -> Self:
        model = self.multiscale
        frames, few = min(model.frame_count, 4 * TRIAL_FRAMES), TRIAL_FRAMES
        model = replace(model, frame_count=frames, most_variance_frames=few)
        return replace(self.without_boosting(), multiscale=model)

    def without_boosting(self) -> Self:
        return replace(self, calibration=replace(self.calibration, boosted=None))

    def recalibrated(self, factor: float, pull: float) -> Self:
        factors = replace(self.calibration.factors, small_sample=factor)
        return replace(self, calibration=replace(self.calibration, factors=factors, pull=pull))

    def for_averages(self) -> Self:
        frames = self.multiscale.frames_for_averages or self.multiscale.frame_count
        return replace(self, multiscale=replace(self.multiscale, frame_count=frames))

    @property
    def footprint(self) -> Footprint:
        return ensemble_footprint(self.multiscale, self.calibration)


def _less_effects(
    data: TrainingData, effects: Effects, model: MultiscaleModel
) -> tuple[Observations, YearlySummary]:
    """Give the sample's rows less the covariates' effects, and the summary of all such rows."""
    rows = effects.removed_from(subsample_of(in_order(data.sample()), data.domain))
    return rows, with_sound_means(data.summary_without(effects), model.unit, rows)


def _parts_missed(
    options: Options, calibration: Calibration, fit: MultiscaleFit, problem: str | None
) -> Iterator[str]:
    """Say why a part that was asked for is not in the model."""
    if options.local_kriging is True and not calibration.local:
        yield _TOO_FEW.format("local_kriging")
    if problem:
        yield _NO_LIGHTGBM.format(problem)
    elif options.boosting is True and not calibration.boosted:
        yield _TOO_FEW.format("boosting") if fit.effects.slopes else _NO_COVARIATES


METHOD = Ensemble
