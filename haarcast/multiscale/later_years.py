"""Years after those that the parameters come from: each one's mean and scale, and how it fits.

A year is added from its own rows and those of a few years before, and changes nothing about them.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.optimize import minimize_scalar

from haarcast.multiscale.average import with_network_average
from haarcast.multiscale.fitting import fit_multiscale, fitting_frames, likelihood_of
from haarcast.multiscale.model import VAGUE, MultiscaleModel, Profile
from haarcast.multiscale.window import Window
from haarcast.observations import Observations, YearlySummary
from haarcast.optimisation import Estimate
from haarcast.quadtree.frames import Frame
from haarcast.trend.imputation import Imputation
from haarcast.trend.yearly_mean import YearlyMean

_STEP_SD, _LONGEST_STEP = 0.5, 7.0
"""Of the log scale, from one year to the next."""
_UNUSUAL_SCALE = 1.5
"""A factor beyond the scales of all earlier years."""
_UNUSUAL_MEAN = 6.0
"""Standard deviations of its forecast."""
_CHANGE_PER_ROW, _BY_CHANCE = 0.05, 30.0
"""In deviance."""


def extend(model: MultiscaleModel, rows: Observations, summary: YearlySummary) -> MultiscaleModel:
    """Add the last year of `summary`. Both it and the sampled rows are less the effects."""
    scales, prior = model.profile.scales, model.mean_variances
    model = replace(
        model,
        summary=model.summary.extended(summary),
        profile=replace(model.profile, scales=(*scales, scales[-1])),
        mean_variances=prior and (*prior, VAGUE),
    )
    if summary.years[-1] not in rows.year:
        return model
    if not rows.mostly_stand_in:
        model = replace(model, profile=_with_last_scale(model, rows, summary.years))
    return _with_last_mean(model, rows, summary)


def _with_last_scale(model: MultiscaleModel, rows: Observations, years: tuple[int, ...]) -> Profile:
    frames, earlier = fitting_frames(model, rows), model.profile.scales[:-1]
    likelihood = likelihood_of(Window(model, years, years), rows, frames)

    def profile(step: float) -> Profile:
        return replace(model.profile, scales=(*earlier, earlier[-1] * math.exp(step)))

    def deviance(step: float) -> float:
        return likelihood.deviance(profile(step)) / len(frames) + (step / _STEP_SD) ** 2

    bounds, options = (-_LONGEST_STEP, _LONGEST_STEP), {"xatol": 0.005}
    return profile(minimize_scalar(deviance, bounds=bounds, options=options).x)


def _with_last_mean(
    model: MultiscaleModel, rows: Observations, summary: YearlySummary
) -> MultiscaleModel:
    """Measure the recent years' own average, and join it to the record where they overlap."""
    profile = replace(model.profile, scales=model.profile.scales[-len(summary.years) :])
    alone = replace(model, summary=summary, profile=profile, average=None, mean_variances=())
    recent = with_network_average(alone, rows)
    old, new, year = model.average, recent.average, summary.years[-1]
    assert old
    assert new
    series = _joined(old.yearly_mean, new.yearly_mean)
    past = {t: mean for t, mean in old.of_trees if t <= old.yearly_mean.years[-1]}
    gap = _gap(past, dict(new.of_trees))
    of_trees = (*past.items(), *((t, mean + gap) for t, mean in new.of_trees if t >= year))
    model = replace(model, average=replace(old, yearly_mean=series, of_trees=of_trees))
    if not recent.mean_variances:
        return model
    mean = recent.summary.means[-1] + series.means[-1] - new.yearly_mean.means[-1]
    prior = model.mean_variances or (VAGUE,) * len(model.summary.years)
    return replace(
        model,
        summary=replace(model.summary, means=(*model.summary.means[:-1], mean)),
        mean_variances=(*prior[:-1], recent.mean_variances[-1]),
    )


def _gap(old: Mapping[int, float], new: Mapping[int, float]) -> float:
    """Give the typical amount by which one series lies above another, in the years they share."""
    return float(np.median([old[year] - new[year] for year in new if year in old] or 0.0))


def _joined(old: YearlyMean, new: YearlyMean) -> YearlyMean:
    years = old.years + new.years[-1:]
    return YearlyMean(
        years,
        (*old.means, new.means[-1] + _gap(old.by_year, new.by_year)),
        old.errors + new.errors[-1:],
        new.recent if years[-len(new.years) :] == new.years else (),
        old.scales + new.scales[-1:],
        old.changed_in,
        old.usual_step,
    )


def last_estimates(model: MultiscaleModel) -> list[Estimate]:
    """List the scale and the mean of the year that `extend` has just added."""
    year = model.summary.years[-1]
    means = model.average.yearly_mean.estimates() if model.average else []
    scale = Estimate("scale", model.profile.scales[-1], np.nan, year=year)
    return [scale, *(each for each in means if each.year == year)]


def misfits(model: MultiscaleModel, rows: Observations, summary: YearlySummary) -> Iterator[str]:
    """Say what is wrong with the year that `extend` has just added from the same arguments."""
    ratios = model.profile.scales[-1] / np.array(model.profile.scales[:-1])
    if ratios.min() > _UNUSUAL_SCALE:
        yield f"it varies {ratios.min():.3g} times as much as the wildest year before"
    if ratios.max() < 1 / _UNUSUAL_SCALE:
        yield f"it varies {ratios.max():.2g} times as much as the calmest year before"
    year, yearly = summary.years[-1], model.average and model.average.yearly_mean
    if yearly and yearly.years[-1] == year:
        before = YearlyMean(yearly.years[:-1], yearly.means[:-1], yearly.errors[:-1])
        (mean, variance), found = before.infer(year), yearly.means[-1]
        if len(before.years) > 1 and (found - mean) ** 2 > _UNUSUAL_MEAN**2 * (
            variance + yearly.errors[-1]
        ):
            yield f"its mean is {found:.4g} where {mean:.4g} was expected"
    # Where the law has drifted, every recent year gains, and a new fit would not change that.
    gains = (_gain_alone(model, rows, summary, at) for at in range(len(summary.years))[:0:-1])
    least = _CHANGE_PER_ROW + _BY_CHANCE / max(int((rows.year == year).sum()), 1)
    if (gain := next(gains, 0.0)) > least and all(gain > 2 * g + least for g in islice(gains, 2)):
        yield "a fit to that year alone explains its pattern better"


def _gain_alone(
    model: MultiscaleModel, rows: Observations, summary: YearlySummary, at: int
) -> float:
    """Give the deviance for each row that a year's own fit saves, knowing no earlier year."""
    year, alone = summary.years[at], summary.select(slice(at, at + 1))
    own = replace(rows, covariates=rows.covariates[:, :0]).select(rows.year == year)
    if not own.has_two_places():
        return 0.0
    fit = fit_multiscale(
        own, model.domain, lambda _: alone, Imputation(), frame_count=1, seed=model.seed
    )
    frames = fitting_frames(model, rows)
    gain = _deviance(model, rows.select(rows.year <= year), frames)
    if len(before := rows.select(rows.year < year)):
        gain -= _deviance(model, before, frames)
    return (gain - _deviance(fit.model, own, frames)) / len(own)


def _deviance(model: MultiscaleModel, rows: Observations, frames: list[Frame]) -> float:
    years = tuple(np.unique(rows.year).tolist())
    likelihood = likelihood_of(Window(model, years, years), rows, frames)
    in_units = likelihood.deviance(model.profile) / len(frames)
    return in_units + 2 * len(rows) * math.log(model.unit)
