"""Summing a window's rows by place and year, which is all that the trees need of them."""

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.multiscale.layout import Panel
from haarcast.multiscale.window import Window
from haarcast.observations import Observations, as_places, distinct

_NOWHERE = np.empty(0)


def bin_rows(
    window: Window,
    data: Observations,
    x: Floats = _NOWHERE,
    y: Floats = _NOWHERE,
    noise_gain: float = 1.0,
) -> tuple[Panel, Ints]:
    """Make a panel of the window's rows and some targets. Also returns each target's place.

    The rows are weighted for a noise of `noise_gain` times the model's.
    """
    data = window.rows_of(data)
    (column, departure), weights = window.standardise(data), window.model.weights(data, noise_gain)
    place, all_x, all_y = distinct(np.append(as_places(data.x, data.y), as_places(x, y)))
    # In spatial order, a frame's neighbouring leaves are neighbours in memory too.
    order = np.argsort(window.model.domain.codes(all_x, all_y))
    place, all_x, all_y = _inverse(order)[place], all_x[order], all_y[order]
    shape = (len(all_x), len(window.columns.years))
    entry = place[: len(data)] * shape[1] + column
    counts, sums = (sum_by_entry(entry, each, shape) for each in (weights, weights * departure))
    wanted = place[len(data) :]
    return Panel(all_x, all_y, counts, sums, np.bincount(wanted, None, shape[0]) > 0), wanted


def sum_by_entry(entry: Ints, numbers: Floats, shape: tuple[int, ...]) -> Floats:
    """Add numbers into a table, given the flat position of each."""
    sums = np.bincount(entry, numbers, shape[0] * shape[1])
    return sums.astype(np.float64, copy=False).reshape(shape)


def _inverse(order: Ints) -> Ints:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse
