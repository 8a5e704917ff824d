"""Forecasting the last years of a sample from those before them, to see what should be trusted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats
from haarcast.multiscale.layout import lay_out
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import over_whole
from haarcast.multiscale.priors import mean_pass
from haarcast.multiscale.window import WINDOW_YEARS, Window
from haarcast.observations import Observations

EVEN_SHARE = 0.5
"""The last map's share of a forecast, unless the backtest says otherwise."""
FLATTERY = 0.05
"""The model has seen the years of its backtest, so the even mix may seem worse by this share."""
_MOST_SHARE = 0.9
"""A forecast that is all the last map would have a covariance with no inverse."""
_ORIGINS = 2
_FRAMES = 2


class Backtest(NamedTuple):
    """The forecast errors of one year's rows. Both arrays are centred and weighted."""

    errors: Floats
    slopes: Floats
    """Of the fitted surface at their places, over the years before."""

    @property
    def mean_square(self) -> float:
        return float(np.mean(self.errors**2))


def origins_of(model: MultiscaleModel, data: Observations, fewest_years: int) -> list[int]:
    """Give the positions of the last years, each of which has `fewest_years` before it.

    There are none unless the sample has rows in all of them, and in the year before.
    """
    years = model.summary.years
    origins = list(range(len(years) - 1, fewest_years - 1, -1)[:_ORIGINS])
    return origins if origins and np.isin(years[origins[-1] - 1 :], data.year).all() else []


def backtest(model: MultiscaleModel, data: Observations, origin: int) -> Backtest:
    """Forecast the year at position `origin`, knowing only the scales of those before it."""
    year, summary = model.summary.years[origin], model.summary.select(slice(origin))
    earlier = replace(model.profile, scales=model.profile.scales[:origin])
    past = summary.years[-WINDOW_YEARS:]
    window = Window(replace(model, summary=summary, profile=earlier), past, (year,))
    rows, smoother = data.select(data.year == year), mean_pass(window, model.sharpness)
    panel, place = bin_rows(window, data, rows.x, rows.y)
    layouts = (lay_out(panel, frame, earlier.depth) for frame in model.frames[:_FRAMES])
    surface = np.mean([over_whole(smoother, each)[each.leaf[place]] for each in layouts], axis=0)
    errors = (rows.value - model.summary.means[origin]) / model.unit - surface[:, -1]
    slopes = surface[:, :-1] @ (np.array(past) - np.mean(past))
    of_errors = rows.standardised(0.0, model.unit).with_values(errors)
    weights = of_errors.weights(of_errors.spread())
    centred = (each - np.average(each, weights=weights) for each in (errors, slopes))
    return Backtest._make(np.sqrt(weights / weights.mean()) * each for each in centred)


def choose_last_map_share(model: MultiscaleModel, data: Observations) -> float:
    """Choose how much of a forecast is simply the last year's map.

    A model of a few years expects a district to return to its average over them, but prices and
    counts often stay where they have moved to. An even mix of the two forecasts is hard to beat,
    so it gives way to the backtest's best share only if that is larger, or the mix clearly loses.
    """
    plain, mixed = (replace(model, last_map_share=share) for share in (0.0, EVEN_SHARE))
    sums = []
    for origin in origins_of(model, data, fewest_years=2):
        errors = backtest(plain, data, origin).errors
        step = (errors - backtest(mixed, data, origin).errors) / EVEN_SHARE
        sums.append(np.array([errors @ step, step @ step]) / (errors @ errors or 1.0))
    pull, curvature = np.mean(sums, axis=0) if sums else (0.0, 0.0)
    if not curvature:
        return 0.0
    best = float(np.clip(pull / curvature, 0.0, _MOST_SHARE))
    clearly_loses = EVEN_SHARE**2 * curvature - 2 * EVEN_SHARE * pull > FLATTERY
    return best if clearly_loses else max(best, EVEN_SHARE)
