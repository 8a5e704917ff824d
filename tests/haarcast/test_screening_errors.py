"""The screen judges a row against its own stated error too."""

import numpy as np
import pytest

from haarcast.observations import Observations, precision_of
from haarcast.screening.in_memory import screen_observations


def stations(years):
    random = np.random.default_rng(0)
    x, y = np.tile(5 + random.random((2, 200)), years)
    value = 10 + x + random.normal(0, 0.1, len(x))
    return np.array([x, y, np.repeat(2010 + np.arange(years), 200), value, np.full(len(x), 0.1)])


def suspects(rows):
    x, y, year, value, error = rows
    data = Observations(x, y, year.astype(int), value, np.empty((len(x), 0)), precision_of(error))
    return screen_observations(data, (), "exclude", 8).suspects


@pytest.mark.parametrize("years", [1, 4])
def test_a_rough_row_stays_where_a_precise_one_goes(years):
    rows = stations(years)
    rough, precise, far_too_rough = 200 * (years // 2) + np.array([3, 40, 90])
    rows[3, [rough, precise, far_too_rough]] += [5, 5, 50]
    rows[4, [rough, far_too_rough]] = 2
    assert suspects(rows).row.tolist() == [precise, far_too_rough]


def test_an_error_that_all_rows_share_is_not_counted_twice():
    rows = stations(1)
    rows[3, 7] += 5
    stated = suspects(rows)
    rows[4] = 0
    assert stated.row.tolist() == [7]
    assert stated.score[0] == pytest.approx(suspects(rows).score[0])


def test_rows_that_differ_in_their_error_are_no_copies():
    rows = stations(1)[:, [*range(200), 0, 1]]
    rows[4, 200] = 0.2
    assert suspects(rows)[["row", "reason"]].to_numpy().tolist() == [[201, "copy of another row"]]
