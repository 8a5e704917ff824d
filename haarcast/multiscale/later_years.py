"""Years after those that the parameters come from: each one's mean and scale, and how it fits.

A year is added from its own rows and those of a few years before, and changes nothing about them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from haarcast.multiscale.average import with_site_average
from haarcast.multiscale.fitting import fit_multiscale, fitting_frames, likelihood_of
from haarcast.multiscale.model import VAGUE, MultiscaleModel, Profile
from haarcast.multiscale.window import Window
from haarcast.observations import Observations, YearlySummary
from haarcast.optimisation import Estimate
from haarcast.quadtree.frames import Frame
from haarcast.trend.yearly_mean import YearlyMean

_STEP_SD, _LONGEST_STEP = 0.5, 7.0
"""Of the log scale, from one year to the next."""
_UNUSUAL_SCALE = 1.5
"""A factor beyond the scales of all earlier years."""
_UNUSUAL_MEAN = 6.0
"""Standard deviations of its forecast."""
_CHANGE_PER_ROW = 0.05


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
    model = replace(model, profile=_with_last_scale(model, rows, summary.years))
    return _with_last_mean(model, rows, summary)


def _with_last_scale(model: MultiscaleModel, rows: Observations, years: tuple[int, ...]) -> Profile:
    frames, earlier = fitting_frames(model, rows), model.profile.scales[:-1]
    likelihood = likelihood_of(Window(model, years, years), rows, frames)

    def profile(step: float) -> Profile:
        return replace(model.profile, scales=(*earlier, earlier[-1] * math.exp(step)))

    def deviance(step: float) -> float:
        return likelihood.slopes(profile(step)).deviance / len(frames) + (step / _STEP_SD) ** 2

    bounds, options = (-_LONGEST_STEP, _LONGEST_STEP), {"xatol": 0.005}
    return profile(minimize_scalar(deviance, bounds=bounds, options=options).x)


def _with_last_mean(
    model: MultiscaleModel, rows: Observations, summary: YearlySummary
) -> MultiscaleModel:
    """The recent years' own site average, joined to the record where they overlap."""
    profile = replace(model.profile, scales=model.profile.scales[-len(summary.years) :])
    alone = replace(model, summary=summary, profile=profile, average=None, mean_variances=())
    recent = with_site_average(alone, rows)
    old, new = model.average, recent.average
    assert old
    assert new
    yearly, carried = _joined(old.yearly, new.yearly), _joined(old.carried, new.carried)
    model = replace(model, average=replace(old, yearly=yearly, carried=carried, drift=new.drift))
    if not recent.mean_variances:
        return model
    mean = recent.summary.means[-1] + yearly.means[-1] - new.yearly.means[-1]
    prior = model.mean_variances or (VAGUE,) * len(model.summary.years)
    return replace(
        model,
        summary=replace(model.summary, means=(*model.summary.means[:-1], mean)),
        mean_variances=(*prior[:-1], recent.mean_variances[-1]),
    )


def _joined(old: YearlyMean, new: YearlyMean) -> YearlyMean:
    known = dict(zip(old.years, old.means, strict=True))
    gaps = [known[t] - mean for t, mean in zip(new.years, new.means, strict=True) if t in known]
    years = old.years + new.years[-1:]
    return YearlyMean(
        years,
        (*old.means, new.means[-1] + float(np.median(gaps or 0.0))),
        old.errors + new.errors[-1:],
        new.recent if years[-len(new.years) :] == new.years else (),
        old.scales + new.scales[-1:],
    )


def last_estimates(model: MultiscaleModel) -> list[Estimate]:
    year = model.summary.years[-1]
    estimates = [Estimate("scale", model.profile.scales[-1], np.nan, year=year)]
    if model.average and (yearly := model.average.yearly).years[-1] == year:
        mean, error = yearly.means[-1], yearly.errors[-1] ** 0.5
        estimates.append(Estimate("yearly_mean", mean, error, year=year))
    return estimates


def misfits(model: MultiscaleModel, rows: Observations, summary: YearlySummary) -> Iterator[str]:
    """What is wrong with the year that `extend` has just added from the same arguments."""
    *earlier, scale = model.profile.scales
    if scale > _UNUSUAL_SCALE * max(earlier):
        yield f"it varies {scale / max(earlier):.2g} times as much as the wildest year before"
    if scale < min(earlier) / _UNUSUAL_SCALE:
        yield f"it varies {scale / min(earlier):.2g} times as much as the calmest year before"
    year, yearly = summary.years[-1], model.average and model.average.yearly
    if yearly and yearly.years[-1] == year:
        before = YearlyMean(yearly.years[:-1], yearly.means[:-1], yearly.errors[:-1])
        (mean, variance), found = before.infer(year), yearly.means[-1]
        if len(before.years) > 1 and (found - mean) ** 2 > _UNUSUAL_MEAN**2 * (
            variance + yearly.errors[-1]
        ):
            yield f"its mean is {found:.4g} where {mean:.4g} was expected"
    if _is_better_alone(model, rows, summary):
        yield "a fit to that year alone explains its pattern better"


def _is_better_alone(model: MultiscaleModel, rows: Observations, summary: YearlySummary) -> bool:
    """Although that fit knows nothing of the years before, and the fixed parameters do."""
    is_last, frames = rows.year == summary.years[-1], fitting_frames(model, rows)
    last = replace(rows, covariates=rows.covariates[:, :0]).select(is_last)
    if not last.has_two_places():
        return False
    alone = summary.select(slice(-1, None))
    own = fit_multiscale(last, model.domain, lambda _: alone, frame_count=1, seed=model.seed)
    gain = _deviance(model, rows, frames) - _deviance(own.model, last, frames)
    if not is_last.all():
        gain -= _deviance(model, rows.select(~is_last), frames)
    return gain > _CHANGE_PER_ROW * len(last) + 3 * len(own.optimum.point)


def _deviance(model: MultiscaleModel, rows: Observations, frames: list[Frame]) -> float:
    years = tuple(np.unique(rows.year).tolist())
    likelihood = likelihood_of(Window(model, years, years), rows, frames)
    in_units = likelihood.slopes(model.profile).deviance / len(frames)
    return in_units + 2 * len(rows) * math.log(model.unit)
