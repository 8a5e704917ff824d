"""Measuring the yearly mean as the surface's average over one fixed set of places.

A year's plain mean moves when the network does, and that would be forecast as a trend.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats
from haarcast.multiscale.layout import OUTER_LEVELS, FramedPanel, lay_out
from haarcast.multiscale.model import VAGUE, MultiscaleModel, NetworkAverage
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import over_whole
from haarcast.multiscale.priors import mean_pass
from haarcast.multiscale.window import Window, plan_windows
from haarcast.observations import Observations, YearlySummary, as_places, distinct
from haarcast.quadtree.frames import cell_keys
from haarcast.trend.yearly_mean import RATE_STEP, YearlyMean

HORIZONS = (1, 2, 5, 20, 200)
"""The trees' average is measured this many years ahead, and interpolated between."""
MATTERS = 0.25
"""The share of the noise's standard deviation from which an error in a year's mean matters."""
_MUCH_NARROWER = 10
"""The years around settle the mean of a year if they cut its variance by this factor."""
_FRAMES = 4


class _Measured(NamedTuple):
    series: YearlyMean
    ahead: Floats
    """What the trees add to the last year's average at each of the HORIZONS."""


def with_network_average(model: MultiscaleModel, data: Observations) -> MultiscaleModel:
    """Measure the average in each year of a sample, which is less the covariates' effects.

    If the east is measured in odd years and the west in even years, the data cannot tell a change
    over time from a difference between the two. The yearly mean's model then prefers the smoother
    series, and the trees get that as their prior, which corrects the map too.
    """
    plain, measured = model.summary, _measure(model, data)
    series, of_trees = measured.series, measured
    sampled = np.isin(plain.years, series.years)
    matters = MATTERS * model.unit * model.profile.noise**0.5
    if max(series.errors) > matters**2 and len(series.years) > 2:
        means, variances = np.array([series.infer(year) for year in plain.years]).T
        moves = np.abs(means - np.interp(plain.years, series.years, series.means)) > matters
        narrows = variances < np.interp(plain.years, series.years, series.errors) / _MUCH_NARROWER
        moves, narrows = moves & sampled, narrows & sampled
        means = _in_all_years(plain, sampled, means[sampled])
        variances[~sampled] = VAGUE * model.unit**2
        if not (moves & ~narrows).any():  # Only the years that say little need the prior.
            variances = np.where(narrows, variances, VAGUE * model.unit**2)
        if moves.any() or narrows.any():
            summary = replace(plain, means=tuple(means.tolist()))
            prior = tuple((variances / model.unit**2).tolist())
            model = replace(model, summary=summary, mean_variances=prior)
            of_trees = _measure(model, data)
    rest = _beyond_the_sample(plain, data)
    past = _in_all_years(plain, sampled, np.add(of_trees.series.means, rest))
    years = (*plain.years, *(plain.years[-1] + horizon for horizon in HORIZONS))
    by_year = zip(years, np.append(past, past[-1] + of_trees.ahead).tolist(), strict=True)
    series = replace(series, means=tuple(np.add(series.means, rest).tolist()))
    average = NetworkAverage(series, tuple(by_year), _sharing_chances(model, data))
    return replace(model, average=average)


def _in_all_years(plain: YearlySummary, sampled: Bools, means: Floats) -> Floats:
    """Complete the sampled years' means. Another year has its plain mean, moved as theirs are."""
    years, own = np.array(plain.years), np.array(plain.means)
    whole = own + np.interp(years, years[sampled], means - own[sampled])
    whole[sampled] = means
    return np.asarray(whole)


def _measure(model: MultiscaleModel, data: Observations) -> _Measured:
    """Average the trees' surface in each year of the sample, and at the horizons after the last."""
    summary, years = model.summary, tuple(np.unique(data.year).tolist())
    origins = dict(zip(summary.years, summary.means, strict=True))
    means: dict[int, float] = {}
    errors: dict[int, float] = {}
    for window in reversed(plan_windows(model, years)):
        coming = () if means else tuple(window.observed[-1] + horizon for horizon in HORIZONS)
        rows, seen = window.rows_of(data), np.isin(window.observed, years)
        average = model.unit * _average(Window(model, window.observed, coming), rows)
        own_years = np.array(window.observed)[seen].tolist()
        covariance = _error_covariance(Window(model, window.observed, ()), rows)[seen][:, seen]
        if coming:
            ahead, recent = average[len(seen) :] - average[len(seen) - 1], covariance
        own = [origins[year] for year in own_years] + average[: len(seen)][seen]
        # Each window has its own places, so it is joined to the later ones where they overlap.
        gaps = [means[t] - mean for t, mean in zip(own_years, own, strict=True) if t in means]
        means = dict(zip(own_years, (own + np.median(gaps or 0.0)).tolist(), strict=True)) | means
        errors = dict(zip(own_years, np.diag(covariance).tolist(), strict=True)) | errors
    series = YearlyMean(
        years,
        tuple(means[year] for year in years),
        tuple(errors[year] for year in years),
        tuple(map(tuple, recent.tolist())),
        tuple(model.scales_of(np.array(years)).tolist()),
        usual_step=RATE_STEP if data.all_stand_in else None,
    )
    return _Measured(series, ahead)


def _layouts(window: Window, rows: Observations, frames: int) -> list[tuple[FramedPanel, Floats]]:
    """Lay out the rows in some frames, and give each leaf's share of the places."""
    panel, place = bin_rows(window, rows, *distinct(as_places(rows.x, rows.y))[1:])
    model = window.model
    layouts = (lay_out(panel, frame, model.profile.depth) for frame in model.frames[:frames])
    return [(e, np.bincount(e.leaf[place], None, len(e.sums)) / len(place)) for e in layouts]


def _average(window: Window, rows: Observations) -> Floats:
    smoother = mean_pass(window, window.model.sharpness)
    frames = _layouts(window, rows, _FRAMES)
    return np.asarray(np.mean([w @ over_whole(smoother, layout) for layout, w in frames], axis=0))


def _error_covariance(window: Window, rows: Observations) -> Floats:
    """Give the covariance of the errors of the years' averages.

    The smoother multiplies the leaves' sums, over the noise, by the posterior covariance. So given
    an average's weights in their place, it returns covariances with that average.
    """
    smoother, [(layout, weights)] = mean_pass(window), _layouts(window, rows, 1)
    sums = (np.outer(weights, one_year) for one_year in np.diag(smoother.noise))
    found = np.array([weights @ over_whole(smoother, layout._replace(sums=each)) for each in sums])
    return np.asarray(window.model.unit**2 * (found + found.T) / 2)


def _beyond_the_sample(summary: YearlySummary, data: Observations) -> float:
    """Give what the rows outside the sample add to the mean, going by the sample's last year."""
    if data.has_own_errors:  # Two sets of rough rows may differ by their errors alone.
        return 0.0
    sampled = data.summary()
    return summary.means[summary.years.index(sampled.years[-1])] - sampled.means[-1]


def _sharing_chances(model: MultiscaleModel, data: Observations) -> tuple[float, ...]:
    """Give, for each inner level, the chance that two of the places share a cell."""
    _, x, y = distinct(as_places(data.x, data.y))
    codes = np.sort([frame.codes(x, y) for frame in model.frames[:_FRAMES]])
    chances = []
    for level in range(OUTER_LEVELS, model.profile.depth + 1):
        starts = np.flatnonzero(np.diff(cell_keys(codes, level), prepend=0))
        sizes = np.diff(starts, append=codes.size)
        chances.append(float(sizes @ (sizes - 1) / (codes.size * len(x))))
    return tuple(chances)
