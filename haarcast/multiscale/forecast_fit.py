"""Where forecasts get their parameters: from all years or the recent ones, with trends or without.

Trends are chosen by forecasting the last years from those before. The likelihood is no guide to
them. It finds trends in a boom that has ended, and it explains true ones just as well by a map
that grows with the years' scales.
"""

from dataclasses import replace

import numpy as np

from haarcast.arrays import Floats
from haarcast.multiscale.average import with_network_average
from haarcast.multiscale.backtest import (
    Backtest,
    backtest,
    choose_last_map_share,
    origins_of,
)
from haarcast.multiscale.fitting import MultiscaleFit
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.objective import Objective, Parametrisation
from haarcast.observations import Observations, YearlySummary

RECENT_YEARS = 5
OTHER_SCALE = 1.4
"""The factor between recent and earlier scales from which old years mislead a forecast."""
_FEWEST_YEARS = 3
_LEAST_CORRELATION = 0.1
_LEAST_GAIN = 0.02
STEADY_TILT = 0.1
"""Log scales that rise or fall by more than this from the middle year may be hiding trends."""


def recent_years_differ(fit: MultiscaleFit) -> bool:
    """Say whether the recent years are so much calmer or wilder that they need their own fit."""
    years, squares = fit.model.summary.years, np.square(fit.model.profile.scales)
    if len(years) <= RECENT_YEARS:
        return False
    ratio = np.sqrt(squares[-RECENT_YEARS:].mean() / squares[:-RECENT_YEARS].mean())
    recent = fit.sample.select(fit.sample.year >= years[-RECENT_YEARS])
    return bool(max(ratio, 1 / ratio) > OTHER_SCALE) and recent.has_two_places()


def ready_to_forecast(model: MultiscaleModel, data: Observations) -> MultiscaleModel:
    """Choose the last map's share of a forecast, and measure the yearly means that go with it."""
    share = choose_last_map_share(model, data)
    return with_network_average(replace(model, last_map_share=share), data)


def with_earlier_years(
    recent: MultiscaleModel, whole: MultiscaleModel, data: Observations, summary: YearlySummary
) -> MultiscaleModel:
    """Let a model of the recent years read the rows of all years, at the sizes that `whole` found.

    The last map owes something to a sale of long ago, and a forecast must continue that map.
    `summary` and `data` have all the years, less the recent model's effects.
    """
    own, years = recent.profile.scales, len(recent.profile.scales)
    gain = np.exp(np.log(np.divide(own, whole.profile.scales[-years:])).mean())
    scales = (*(gain * np.array(whole.profile.scales[:-years])).tolist(), *own)
    profile = replace(recent.profile, scales=scales)
    model = replace(recent, summary=summary, profile=profile, mean_variances=())
    average = (model := ready_to_forecast(model, data)).average
    assert average
    series = replace(average.yearly_mean, changed_in=recent.summary.years[0])
    return replace(model, average=replace(average, yearly_mean=series))


def with_trends(fit: MultiscaleFit) -> MultiscaleFit:
    """Add local trends to a fit if they forecast its last years better.

    Most data is spared that search, since its errors do not follow the places' earlier slopes.
    """
    data, scales = fit.subsample, fit.model.profile.scales
    if not shows_trends(fit):
        return fit
    origins = origins_of(fit.model, data, _FEWEST_YEARS)

    def loss(each: MultiscaleFit) -> float:
        squares = np.prod([backtest(each.model, data, at).mean_square for at in origins])
        allowance = 1 + _LEAST_GAIN * bool(each.model.profile.trend)
        return float(squares ** (1 / len(origins)) * allowance)

    line = np.linspace(-1.0, 1.0, len(scales))
    tilt = line @ np.log(scales) / (line @ line)
    fits = [fit, fit_trends(fit, None)]
    if abs(tilt) > STEADY_TILT:
        fits.append(fit_trends(fit, tilt * line))
    return min(fits, key=loss)


def shows_trends(fit: MultiscaleFit) -> bool:
    """Say whether the errors of forecasts for the last years all follow the places' slopes."""
    origins = origins_of(fit.model, fit.subsample, _FEWEST_YEARS)
    tests = (backtest(fit.model, fit.subsample, at) for at in origins)
    return bool(origins) and all(map(_follows_slopes, tests))


def _follows_slopes(found: Backtest) -> bool:
    """Say whether a year's errors go with the places' earlier slopes more than chance would."""
    size = np.sqrt((found.errors @ found.errors) * (found.slopes @ found.slopes))
    least = max(_LEAST_CORRELATION, 2 / np.sqrt(len(found.errors)))
    return bool(found.errors @ found.slopes > least * size)


def fit_trends(fit: MultiscaleFit, tilt: Floats | None) -> MultiscaleFit:
    """Fit again with trends. A `tilt` is taken out of the log scales, which are then held level."""
    objective, optimum, profile = fit.objective, fit.optimum, fit.model.profile
    walk = profile.rho is None
    form = Parametrisation(
        profile.depth,
        len(profile.scales),
        random_walk=walk,
        trends=True,
        steady=objective.parametrisation.steady,
    )
    start = np.append(optimum.point, form.prior_mean[len(optimum.point) :])
    start[form.parts["trend"]] = start[form.parts["yearly"]] - 3
    if tilt is not None:
        form.hold_scales_level()
        start[form.parts["scale"]] -= tilt
    wider = Objective(form, objective.windows, objective.frames)
    optimum = wider.minimise(start)
    model = replace(fit.model, profile=form.profile(optimum.point))
    return replace(fit, model=model, objective=wider, optimum=optimum)
