"""The hand-written IR against NumPy."""

import numpy as np
import pytest
from numba.core.errors import TypingError
from numpy.testing import assert_allclose, assert_array_equal

from haarcast._kernels import transposing
from haarcast._kernels.compiling import kernel
from haarcast._kernels.lanes import LANES, in_all_lanes, load, root, store

WIDTHS = [1, 2, 3, 4, 5, 7, 8, 13]
gather, scatter = kernel(transposing.gather), kernel(transposing.scatter)


@kernel
def copy_row(source, row, target, to):
    store(target, to, load(source, row))


@kernel
def each_operation(given, number, out):
    a, b = load(given, 0), load(given, 1)
    more, less = a, a
    more += b
    less -= b
    for row, value in enumerate((a + b, a - b, a * b, a / b, more, less, root(a))):
        store(out, row, value)
    store(out, 7, in_all_lanes(number))


@kernel
def dot(left, right, out):
    total = in_all_lanes(0.0)
    for row in range(len(left)):
        total += load(left, row) * load(right, row)
    store(out, 0, total)


def test_each_operation_gives_numpys_result_exactly():
    a, b = given = np.random.default_rng(0).standard_normal((2, LANES))
    given[:, :5] = [[1, 0, np.inf, np.nan, 1e-310], [0, 0, np.inf, 1, 3]]
    out = np.empty((8, LANES))
    each_operation(given, -2.5, out)
    with np.errstate(all="ignore"):
        expected = [a + b, a - b, a * b, a / b, a + b, a - b, np.sqrt(a), np.full(LANES, -2.5)]
    assert_array_equal(out, expected)


def test_a_sum_carried_through_a_loop_keeps_its_lanes_apart():
    left, right = np.random.default_rng(1).standard_normal((2, 30, LANES))
    out = np.empty((1, LANES))
    dot(left, right, out)
    assert_allclose(out[0], (left * right).sum(axis=0), rtol=0, atol=1e-13)


@pytest.mark.parametrize("offset", range(8))
def test_load_and_store_touch_one_row_at_any_alignment(offset):
    memory = np.arange(7.0 * LANES)
    expected, rows = memory.copy(), slice(offset, offset + 6 * LANES)
    source, target = memory[rows].reshape(2, 3, LANES)
    copy_row(source, 2, target, 1)
    expected[rows].reshape(6, LANES)[4] = expected[rows].reshape(6, LANES)[2]
    assert_array_equal(memory, expected)


@pytest.mark.parametrize(
    "array",
    [np.ones((2, LANES), np.float32), np.ones((LANES, 2)).T, np.ones((2, 2 * LANES))[:, ::2]],
    ids=["float32", "by column", "strided"],
)
def test_an_array_that_would_be_misread_is_refused(array):
    with pytest.raises(TypingError, match=r"expected array\(float64, 2d, C\)"):
        copy_row(array, 0, np.empty((1, LANES)), 0)
    with pytest.raises(TypingError, match=r"expected array\(float64, 2d, C\)"):
        gather(array, np.zeros(LANES, np.int64), np.empty((LANES, LANES)))


def batch(width):
    """A table inside a margin, rows that repeat or are idle, and lanes with a row to spare."""
    rng = np.random.default_rng(width)
    rows = rng.permutation([0, 8, 8, -1, -1, -5, *rng.integers(9, size=LANES - 6)])
    return rng.standard_normal((11, width)), rows, rng.standard_normal((width + 1, LANES))


@pytest.mark.parametrize("width", WIDTHS)
def test_gather_transposes_rows_and_gives_idle_lanes_zeros(width):
    memory, rows, lanes = batch(width)
    table, expected = memory[1:-1], lanes.copy()
    expected[:width] = np.where(rows >= 0, table[rows].T, 0)
    gather(table, rows, lanes)
    assert_array_equal(lanes, expected)


@pytest.mark.parametrize("width", WIDTHS)
def test_scatter_adds_every_lane_that_is_not_idle(width):
    memory, rows, lanes = batch(width)
    lanes[:, rows < 0] = np.nan
    expected = memory.copy()
    np.add.at(expected[1:-1], rows[rows >= 0], lanes[:width].T[rows >= 0])
    scatter(lanes, rows, memory[1:-1])
    assert_array_equal(memory, expected)
