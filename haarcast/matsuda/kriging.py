"""Kriging and forecasting with Matsuda's model: the coefficients' posterior at any points."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from haarcast._kernels.compiling import kernel
from haarcast.arrays import Floats, Ints
from haarcast.haar.basis import Cells, basis_values, covering_cells, quadrant_at
from haarcast.haar.matrices import apply, dot, unpack, vector
from haarcast.matsuda.kalman import (
    CellSeries,
    StateMoments,
    advance,
    collect_series,
    filter_and_smooth,
)
from haarcast.matsuda.model import MatsudaModel
from haarcast.observations import YearlySummary
from haarcast.prediction import Prediction
from haarcast.quadtree.frames import Frame, cell_levels
from haarcast.quadtree.tree import NONE
from haarcast.trend.yearly_mean import YearlyMean


class YearState(NamedTuple):
    """One year's coefficients with the basis that they multiply. Keys are sorted."""

    key: Ints
    kept: Ints
    counts: Ints
    moments: StateMoments


def year_states(
    series: CellSeries, smoothed: StateMoments, summary: YearlySummary
) -> list[YearState]:
    """The state of every year from the first to the last.

    A year without data has no basis of its own, so it borrows that of the nearest year.
    """
    first, last = summary.years[0], summary.years[-1]
    bases = [summary.years[summary.nearest(year)] - first for year in range(first, last + 1)]
    return [
        YearState(
            series.key,
            series.kept,
            series.counts[:, basis].copy(),
            StateMoments(smoothed.mean[:, period].copy(), smoothed.covariance[:, period].copy()),
        )
        for period, basis in enumerate(bases)
    ]


def smooth_in_batches(
    model: MatsudaModel, summary: YearlySummary, cells: Cells, year: Ints, most_states: int
) -> Iterator[tuple[StateMoments, list[YearState]]]:
    """The filtered moments and the smoothed states of the cells with signal, some at a time.

    A cell seen in one year has a state in every year, so rows alone do not bound the work.
    """
    first, signal = summary.years[0], cell_levels(cells.key) <= model.depth
    cells, period, span = cells.select(signal), year[signal] - first, summary.years[-1] - first + 1
    batch = np.unique(cells.key, return_inverse=True)[1] // max(most_states // span, 1)
    for own in (batch == each for each in range(batch.max(initial=-1) + 1)):
        series = collect_series(cells.select(own), period[own], span)
        filtered, smoothed = filter_and_smooth(series, model.dynamics(series.key), model.noise)
        yield filtered, year_states(series, smoothed, summary)


def predict_years(
    model: MatsudaModel,
    summary: YearlySummary,
    frame: Frame,
    batches: Iterable[Sequence[YearState]],
    places: tuple[Floats, Floats],
    years: Sequence[int],
) -> Prediction:
    """Kriging and forecasts, equations (10) and (19) of Matsuda (2014).

    Each batch has some cells' states in every year. Cells are independent, so batches add up.
    """
    codes, inside = frame.codes(*places), frame.holds(*places)[:, None]
    sums = np.zeros((2, len(codes), len(years)))
    for states in batches:
        rows, dynamics = covering_cells(states[0].key, codes), model.dynamics(states[0].key)
        for column, year in enumerate(years):
            known = min(max(year, summary.years[0]), summary.years[-1])
            state = states[known - summary.years[0]]
            moments = advance(state.moments, dynamics, abs(year - known))
            sums[:, :, column] += _evaluate(state._replace(moments=moments), rows, codes)
    # No wavelet reaches outside the frame, so nothing is known there.
    pattern, variance = inside * sums[0], np.maximum(sums[1], ~inside * model.prior_variance)
    mean, mean_variance = YearlyMean.exactly(summary.years, summary.means).of(years)
    mean_variance += [model.noise / summary.counts[summary.nearest(year)] for year in years]
    return Prediction(mean + pattern, variance + mean_variance, np.full(pattern.shape, model.noise))


def krige(state: YearState, codes: Ints) -> tuple[Floats, Floats]:
    """The mean and variance of the sum of the wavelets; noise and yearly mean are left out."""
    return _evaluate(state, covering_cells(state.key, codes), codes)


@kernel
def _evaluate(state: YearState, rows: Ints, codes: Ints) -> tuple[Floats, Floats]:
    mean, variance = np.zeros(len(codes)), np.zeros(len(codes))
    for point, code in enumerate(codes):
        for level, row in enumerate(rows[point]):
            if row != NONE:
                h = basis_values(state.counts[row], state.kept[row])[quadrant_at(code, level)]
                mean[point] += dot(h, vector(state.moments.mean[row]))
                variance[point] += dot(h, apply(unpack(state.moments.covariance[row]), h))
    return mean, variance
