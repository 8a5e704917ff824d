"""What forecasts should build on: all years or the recent ones, with local trends or without.

Trends are chosen by forecasting the last years from those before. The likelihood is no guide to
them. It finds trends in a boom that has ended, and it explains true ones just as well by a map
that grows with the years' scales.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats
from haarcast.multiscale.fitting import MultiscaleFit
from haarcast.multiscale.layout import lay_out
from haarcast.multiscale.model import MultiscaleModel, Profile
from haarcast.multiscale.objective import Objective, Parametrisation
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import over_whole
from haarcast.multiscale.priors import mean_pass
from haarcast.multiscale.window import WINDOW_YEARS, Window
from haarcast.observations import Observations

RECENT_YEARS = 5
OTHER_SCALE = 1.4
"""The factor between recent and earlier scales from which old years mislead a forecast."""
_ORIGINS = 2
_FEWEST_YEARS = 3
_FRAMES = 2
_LEAST_CORRELATION = 0.1
_LEAST_GAIN = 0.02
STEADY_TILT = 0.1
"""Log scales that rise or fall by more than this from the middle year may be hiding trends."""


class _Backtest(NamedTuple):
    """The forecast errors of one year's rows. Both arrays are centred and weighted."""

    errors: Floats
    slopes: Floats
    """Of the fitted surface at their places, over the years before."""

    @property
    def mean_square(self) -> float:
        return float(np.mean(self.errors**2))

    def follows_slopes(self) -> bool:
        size = np.sqrt((self.errors @ self.errors) * (self.slopes @ self.slopes))
        least = max(_LEAST_CORRELATION, 2 / np.sqrt(len(self.errors)))
        return bool(self.errors @ self.slopes > least * size)


def recent_years_differ(fit: MultiscaleFit) -> bool:
    """Say whether the recent years are so much calmer or wilder that they need their own fit."""
    years, squares = fit.model.summary.years, np.square(fit.model.profile.scales)
    if len(years) <= RECENT_YEARS:
        return False
    ratio = np.sqrt(squares[-RECENT_YEARS:].mean() / squares[:-RECENT_YEARS].mean())
    recent = fit.sample.select(fit.sample.year >= years[-RECENT_YEARS])
    return bool(max(ratio, 1 / ratio) > OTHER_SCALE) and recent.has_two_places()


def with_trends(fit: MultiscaleFit) -> MultiscaleFit:
    """Add local trends to a fit if they forecast its last years better.

    Most data is spared that search, since its errors do not follow the places' earlier slopes.
    """
    model, data, profile, years = (
        fit.model,
        fit.subsample,
        fit.model.profile,
        fit.model.summary.years,
    )
    origins = range(len(years) - 1, _FEWEST_YEARS - 1, -1)[:_ORIGINS]
    if not origins or not np.isin(years[origins[-1] - 1 :], data.year).all():
        return fit
    if not all(_backtest(model, profile, data, each).follows_slopes() for each in origins):
        return fit

    def loss(each: MultiscaleFit) -> float:
        own = each.model.profile
        squares = np.prod([_backtest(model, own, data, at).mean_square for at in origins])
        return float(squares ** (1 / len(origins)) * (1 + _LEAST_GAIN * bool(own.trend)))

    line = np.linspace(-1.0, 1.0, len(years))
    tilt = line @ np.log(profile.scales) / (line @ line)
    fits = [fit, _fit_trends(fit, None)]
    if abs(tilt) > STEADY_TILT:
        fits.append(_fit_trends(fit, tilt * line))
    return min(fits, key=loss)


def _fit_trends(fit: MultiscaleFit, tilt: Floats | None) -> MultiscaleFit:
    """Fit again with trends. A `tilt` is taken out of the log scales, which are then held level."""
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
    rows, smoother = data.select(data.year == year), mean_pass(window)
    panel, place = bin_rows(window, data, rows.x, rows.y)
    layouts = (lay_out(panel, frame, profile.depth) for frame in model.frames[:_FRAMES])
    surface = np.mean([over_whole(smoother, each)[each.leaf[place]] for each in layouts], axis=0)
    errors = (rows.value - model.summary.means[origin]) / model.unit - surface[:, -1]
    slopes = surface[:, :-1] @ (np.array(past) - np.mean(past))
    of_errors = rows.standardised(0.0, model.unit).with_values(errors)
    weights = of_errors.weights(of_errors.spread())
    centred = (each - np.average(each, weights=weights) for each in (errors, slopes))
    return _Backtest._make(np.sqrt(weights / weights.mean()) * each for each in centred)
