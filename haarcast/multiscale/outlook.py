"""What forecasts should build on: all years or the recent ones, with local trends or without.

Trends are chosen by forecasting the last years from those before. The likelihood is no guide to
them. It finds trends in a boom that has ended, and it explains true ones just as well by a map
that grows with the years' scales.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats
from haarcast.multiscale.fitting import MultiscaleFit, objective_for
from haarcast.multiscale.layout import lay_out
from haarcast.multiscale.model import MultiscaleModel, Profile
from haarcast.multiscale.objective import Objective, Parametrisation
from haarcast.multiscale.passes import over_whole
from haarcast.multiscale.window import WINDOW_YEARS, Window
from haarcast.observations import Observations

RECENT_YEARS = 5
_CALMER = 1.4
_CHANGE_PER_ROW = 0.02
"""A gain in deviance that costs a forecast more than a short record does."""
_ORIGINS = 2
_FEWEST_YEARS = 3
_FRAMES = 2
_LEAST_CORRELATION = 0.1
_LEAST_GAIN = 0.02
_STEADY_TILT = 0.1


class _Backtest(NamedTuple):
    """For the rows of one year, each less its mean."""

    errors: Floats
    slopes: Floats
    """Of the fitted surface at their places, over the years before."""

    def follows_slopes(self) -> bool:
        size = np.sqrt((self.errors @ self.errors) * (self.slopes @ self.slopes))
        least = max(_LEAST_CORRELATION, 2 / np.sqrt(len(self.errors)))
        return bool(self.errors @ self.slopes > least * size)


def law_has_changed(whole: MultiscaleFit, recent: MultiscaleFit) -> bool:
    """Whether the recent years are much calmer or wilder, or clearly prefer their own profile."""
    old, last = whole.model.profile, slice(-len(recent.model.summary.years), None)
    squares = np.square(old.scales)
    if abs(np.log(squares[last].mean() / squares[: last.start].mean())) > 2 * np.log(_CALMER):
        return True
    summary, profile = whole.model.summary.select(last), replace(old, scales=old.scales[last])
    model = replace(whole.model, summary=summary, profile=profile)
    gain = _deviance(model, whole, recent.core) - _deviance(recent.model, recent, recent.core)
    return gain > _CHANGE_PER_ROW * len(recent.core) + 3 * len(recent.optimum.point)


def _deviance(model: MultiscaleModel, fit: MultiscaleFit, data: Observations) -> float:
    objective = objective_for(fit.objective.parametrisation, model, data)
    in_units = sum(window.deviance(model.profile) for window in objective.windows)
    return float(in_units / objective.frames + 2 * len(data) * np.log(model.unit))


def with_trends(fit: MultiscaleFit) -> MultiscaleFit:
    """The same fit, unless one with trends forecasts better. Most data is spared that search."""
    model, data, profile, years = fit.model, fit.core, fit.model.profile, fit.model.summary.years
    origins = range(len(years) - 1, _FEWEST_YEARS - 1, -1)[:_ORIGINS]
    if not origins or not np.isin(years[origins[-1] - 1 :], data.year).all():
        return fit
    if not all(_backtest(model, profile, data, each).follows_slopes() for each in origins):
        return fit

    def loss(each: MultiscaleFit) -> float:
        own = each.model.profile
        squares = np.prod([_backtest(model, own, data, at).errors.var() for at in origins])
        return float(squares ** (1 / len(origins)) * (1 + _LEAST_GAIN * bool(own.trend)))

    line = np.linspace(-1.0, 1.0, len(years))
    tilt = line @ np.log(profile.scales) / (line @ line)
    fits = [fit, _fit_trends(fit, None)]
    if abs(tilt) > _STEADY_TILT:
        fits.append(_fit_trends(fit, tilt * line))
    return min(fits, key=loss)


def _fit_trends(fit: MultiscaleFit, tilt: Floats | None) -> MultiscaleFit:
    """With a `tilt`, that is taken out of the log scales and they are held level."""
    objective, optimum, profile = fit.objective, fit.optimum, fit.model.profile
    walk = profile.rho is None
    form = Parametrisation(profile.depth, len(profile.scales), random_walk=walk, trends=True)
    start = np.append(optimum.point, form.prior_mean[len(optimum.point) :])
    start[form.parts["trend"]] = start[form.parts["yearly"]] - 3
    if tilt is not None:
        form.hold_scales_level()
        start[form.parts["scale"]] -= tilt
    wider = Objective(form, objective.windows, objective.frames)
    optimum = wider.minimise(start)
    model = replace(fit.model, profile=form.profile(optimum.point))
    return replace(fit, model=model, objective=wider, optimum=optimum)


def _backtest(
    model: MultiscaleModel, profile: Profile, data: Observations, origin: int
) -> _Backtest:
    """Forecast the year at position `origin`, knowing only the scales of those before it."""
    year, summary = model.summary.years[origin], model.summary.select(slice(origin))
    earlier = replace(profile, scales=profile.scales[:origin])
    past = summary.years[-WINDOW_YEARS:]
    window = Window(replace(model, summary=summary, profile=earlier), past, (year,))
    rows, smoother = data.select(data.year == year), window.means(0.0)
    panel, place = window.panel(data, rows.x, rows.y)
    layouts = (lay_out(panel, frame, profile.depth) for frame in model.frames[:_FRAMES])
    surface = np.mean([over_whole(smoother, each)[each.leaf[place]] for each in layouts], axis=0)
    errors = (rows.value - model.summary.means[origin]) / model.unit - surface[:, -1]
    slopes = surface[:, :-1] @ (np.array(past) - np.mean(past))
    return _Backtest(errors - errors.mean(), slopes - slopes.mean())
