"""`method: ensemble`, the default: a sum of parts.

They are a trend, the multiscale model averaged over frames and, where held-out rows say that
they help, local kriging and a boosted correction. Each frame is one tree. A tile that has all
the data solves whole trees and sends no messages.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from haarcast.arrays import Floats
from haarcast.calibration.calibrate import Calibration, calibrate
from haarcast.calibration.levels import joint_law
from haarcast.methods.ensemble_tile import EnsembleTile
from haarcast.methods.interface import Fit, Messages, Method, Options, Survey, TileRows, Years
from haarcast.multiscale import subtrees
from haarcast.multiscale.fitting import (
    MultiscaleFit,
    fit_multiscale,
    in_order,
    multiscale_estimates,
)
from haarcast.multiscale.joint import JointLaw
from haarcast.multiscale.later_years import extend, last_estimates, misfits
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.outlook import RECENT_YEARS, law_has_changed, with_trends
from haarcast.multiscale.passes import Totals
from haarcast.multiscale.window import UNOBSERVED_YEARS, Window, plan_windows
from haarcast.observations import Observations, YearlySummary, merge_repeats
from haarcast.optimisation import Estimate
from haarcast.prediction import ErrorLaw, Prediction
from haarcast.quadtree.tiles import Tile
from haarcast.sampling import core_of
from haarcast.trend.boosting import lightgbm_problem
from haarcast.trend.covariates import Covariate

_TAIL_OF_THE_YEARLY_MEAN = 0.3
_FEWEST_FRAMES = 4
_VERY_MANY_SITES = 100_000
_NO_REPEATS = (
    "Hardly any site has two values, so the default model cannot split the nugget into a site's "
    "own effect and measurement error. It takes it as error, which widens the interval for a "
    "second value at a site."
)
_RECENT_ONLY = (
    "The earlier years follow another law than the recent ones, so the default model forecasts "
    "from {} on."
)
_TRENDS = "Places have drifted apart steadily, and the default model's forecasts carry that on."
_NO_LIGHTGBM = "LightGBM cannot be loaded ({}), so the covariates have linear effects only."
_TOO_FEW = "{} is switched on but left out: there are too few rows to hold some out and fit it."
_NO_COVARIATES = "boosting is switched on but left out: there are no covariates."


@dataclass(frozen=True)
class Ensemble(Method):
    label = "ensemble"
    title = "the default model"
    takes_covariates = True
    margin = subtrees.MARGIN

    multiscale: MultiscaleModel
    calibration: Calibration

    @classmethod
    def fit(cls, survey: Survey, options: Options) -> Fit:
        sample = survey.sample()

        def fit_last(years: int) -> MultiscaleFit:
            return fit_multiscale(
                sample.select(sample.year >= survey.summary.years[-years]),
                survey.domain,
                lambda effects: survey.summary_without(effects).select(slice(-years, None)),
                frame_count=options.frames,
                seed=options.seed,
                random_walk=options.dynamics == "random_walk",
            )

        @cache
        def outlook() -> Fit | None:
            fit, recent = whole, survey.summary.years[-RECENT_YEARS:]
            enough = sample.select(sample.year >= recent[0]).has_two_places()
            if len(survey.summary.years) > RECENT_YEARS and enough:
                fit = own if law_has_changed(whole, own := fit_last(RECENT_YEARS)) else whole
            fit = with_trends(fit)
            return None if fit is whole else cls._calibrated(fit, survey.summary, options)

        whole = fit_last(len(survey.summary.years))
        return cls._calibrated(whole, survey.summary, options)._replace(outlook=outlook)

    @classmethod
    def _calibrated(cls, fit: MultiscaleFit, summary: YearlySummary, options: Options) -> Fit:
        problem = lightgbm_problem() if fit.effects.slopes and options.boosting else None
        switches = options.local_kriging, False if problem else options.boosting
        model, calibration = calibrate(fit.model, fit.effects, fit.sample, fit.core, *switches)
        model, years = _with_frames_needed(model, calibration), model.summary.years
        notices = {
            _NO_REPEATS: not fit.has_repeats,
            _RECENT_ONLY.format(years[0]): years != summary.years,
            _TRENDS: bool(model.profile.trend),
        }
        return Fit(
            cls(summary.select(slice(-len(years), None)), fit.effects, model, calibration),
            lambda: multiscale_estimates(replace(fit, model=model)) + calibration.estimates(model),
            fit.optimum.converged,
            tuple(text for text, holds in notices.items() if holds),
            tuple(_parts_missed(options, calibration, fit, problem)),
        )

    def extended(self, recent: Survey) -> Fit:
        model = extend(self.multiscale, *self._recent_rows(recent))
        method = replace(self, summary=self.summary.extended(recent.summary), multiscale=model)
        return Fit(method, lambda: last_estimates(model))

    def misfits(self, recent: Survey) -> list[str]:
        return list(misfits(self.multiscale, *self._recent_rows(recent)))

    def _recent_rows(self, recent: Survey) -> tuple[Observations, YearlySummary]:
        """An outlook may begin later than the survey does."""
        own = slice(bisect_left(recent.summary.years, self.summary.years[0]), None)
        summary, sample = recent.summary_without(self.effects).select(own), recent.sample()
        sample = sample.select(sample.year >= summary.years[0])
        return self.effects.removed_from(core_of(in_order(sample), recent.domain)), summary

    def filter(self, rows: TileRows) -> list[Messages]:
        if len(rows.tiles) == 1:
            return []
        window = Window(self.multiscale, rows.years, rows.years)
        residuals = merge_repeats(map(self.effects.removed_from, rows.batches(self.margin)))
        sent = subtrees.filter_tile(window, *residuals, rows.tile, rows.tiles)
        return [Messages(*each) for each in sent]

    def smooth(self, tree: int, sums: Messages, tiles: tuple[Tile, ...], years: Years) -> Messages:
        """The results of the windows stand side by side."""
        cells = subtrees.coarse_cells(tuple(self.multiscale.frames), tiles)[tree]
        windows = plan_windows(self.multiscale, years)
        parts = [subtrees.smooth_coarse(window, tree, cells, *sums) for window in windows]
        return Messages(cells, np.hstack(parts))

    def predict(
        self, rows: TileRows, coarse: Sequence[Messages], x: Floats, y: Floats, years: Years
    ) -> Prediction:
        tile = EnsembleTile(self.multiscale, self.calibration, self.effects, rows, x, y, years)
        return Prediction.join([tile.predict(*each) for each in self._trees(tile, coarse)], axis=1)

    def _trees(
        self, tile: EnsembleTile, coarse: Sequence[Messages]
    ) -> Iterator[tuple[Window, Totals]]:
        for window in plan_windows(self.multiscale, tile.years):
            if not coarse:
                yield window, window.totals(*tile.residuals, tile.x, tile.y, tile.rows.threads)
                continue
            yield window, subtrees.tile_totals(window, *tile.residuals, coarse, tile.x, tile.y)
            coarse = [
                Messages(cell, numbers[:, sum(each.down_width for each in window.passes(tree)) :])
                for tree, (cell, numbers) in enumerate(coarse)
            ]

    def with_covariates(self, prediction: Prediction, design: Floats) -> Prediction:
        linear = super().with_covariates(prediction, design)
        if not (boosted := self.calibration.boosted) or prediction.context is None:
            return linear
        place, _ = wanted = np.nonzero(prediction.context[..., 0])
        if not len(place):
            return linear
        context, mean = prediction.context[wanted], linear.mean.copy()
        size, absorbed, known = context[:, 0], context[:, 1], context[:, 2:]
        effect = self.effects.of(design)[place] / size
        mean[wanted] += size * boosted.correction(design[place], known, effect, absorbed)
        return linear._replace(mean=mean)

    def covariate_estimates(self, covariates: Sequence[Covariate]) -> dict[str, list[Estimate]]:
        boosted = self.calibration.boosted
        importances = {"boosting": boosted.importances(covariates)} if boosted else {}
        return super().covariate_estimates(covariates) | importances

    def error_law(self, year: int) -> ErrorLaw:
        """Breaks in the yearly mean are rare and large, so its share has heavy tails."""
        model, law = self.multiscale, self.calibration.law
        if year in self.summary.years or model.average is None:
            return law
        of_mean = model.average.yearly.infer(year)[1]
        usual = min(self.calibration.factors.usual_variance, 1.0) + model.profile.noise
        of_pattern = usual * (model.unit * model.scales_of(np.array(year))) ** 2
        extra = max(_TAIL_OF_THE_YEARLY_MEAN - law.tail_weight, 0.0)
        return ErrorLaw(law.tail_weight + extra * float(of_mean / (of_mean + of_pattern)) ** 2)

    def joint_law(self, used: Years, predicted: Years) -> JointLaw:
        return joint_law(Window(self.multiscale, used, predicted), self.calibration)

    def for_averages(self) -> Self:
        """The frames disagree in the detail, which very many sites average away."""
        model = self.multiscale
        if max(model.summary.counts) <= _VERY_MANY_SITES:
            return self
        few = min(model.frame_count, _FEWEST_FRAMES)
        return replace(self, multiscale=replace(model, frame_count=few))

    @property
    def trees(self) -> int:
        return self.multiscale.frame_count

    def years_used(self, year: int) -> Years:
        return plan_windows(self.multiscale, [year])[0].observed

    @property
    def smallest_tile(self) -> float:
        return subtrees.smallest_tile(self.multiscale)

    def bytes_per_row(self, used: int, predicted: int) -> int:
        trees = super().bytes_per_row(used, max(predicted, UNOBSERVED_YEARS) + 1)
        local, boosted = self.calibration.local, self.calibration.boosted
        context = 16 * (boosted.width + 5) * (predicted + 1) if boosted else 0
        return trees + (150 + 50 * used) * bool(local) + context

    @property
    def bytes_per_repeat(self) -> float:
        return math.inf if self.calibration.boosted else 250 + 150 * bool(self.calibration.local)


def _parts_missed(
    options: Options, calibration: Calibration, fit: MultiscaleFit, problem: str | None
) -> Iterator[str]:
    if options.local_kriging is True and not calibration.local:
        yield _TOO_FEW.format("local_kriging")
    if problem:
        yield _NO_LIGHTGBM.format(problem)
    elif options.boosting is True and not calibration.boosted:
        yield _TOO_FEW.format("boosting") if fit.effects.slopes else _NO_COVARIATES


def _with_frames_needed(model: MultiscaleModel, calibration: Calibration) -> MultiscaleModel:
    """A map cannot show one frame's small cells among very many sites, so only the error counts.

    In a single year, trees with little weight need few frames. Forecasts lean on them alone.
    """
    local, very_many = calibration.local, max(model.summary.counts) > _VERY_MANY_SITES
    share = calibration.share_of_frames if very_many and not local else 1.0
    if local and len(model.summary.years) == 1:
        share = 2 * (1 - (local.site_weight + local.hole_weight) / 2) ** 2
    frames = min(max(math.ceil(model.frame_count * share), _FEWEST_FRAMES), model.frame_count)
    for_variances = (4 if frames > 12 else 2) if very_many else model.most_variance_frames
    return replace(model, frame_count=frames, most_variance_frames=for_variances)


METHOD = Ensemble
