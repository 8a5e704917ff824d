"""Telling skewed values from symmetric ones, however heavy their tails."""

import numpy as np
import pytest

from haarcast.evaluation.skewness import skewed_share
from haarcast.observations import Observations


def panel(rng, sites, years):
    x, y = np.tile(rng.random((2, sites)), years)
    year = np.arange(years).repeat(sites)
    return Observations(x, y, year, np.sin(5 * x) + y + year, np.empty((len(x), 0)))


@pytest.mark.parametrize(("sites", "years"), [(1, 5), (15, 30), (60, 1), (100, 10), (2000, 1)])
@pytest.mark.parametrize("freedom", [1, 3])
def test_heavy_tails_are_no_skew_even_if_they_last(sites, years, freedom):
    for rng in map(np.random.default_rng, range(10)):
        rows, lasting = panel(rng, sites, years), np.tile(rng.standard_t(freedom, sites), years)
        noise = lasting + rng.standard_t(freedom, len(rows))
        assert skewed_share(rows.with_values(rows.value + noise)) is None


def test_a_rare_category_and_equal_values_are_no_skew():
    rows = panel(rng := np.random.default_rng(0), 500, 2)
    is_rare = (rng.random((1000, 1)) < 0.1).astype(float)
    value = rows.value + 9 * is_rare[:, 0] + rng.normal(size=1000)
    assert skewed_share(Observations(rows.x, rows.y, rows.year, value, is_rare)) is None
    assert skewed_share(rows.with_values(np.ones(1000))) is None


def test_log_normal_values_their_mirror_and_rare_catches_are_skewed():
    rows = panel(rng := np.random.default_rng(0), 300, 3)
    amounts = np.exp(rows.value + rng.normal(0, 0.8, 900))
    assert skewed_share(rows.with_values(amounts)) > 0.75
    assert skewed_share(rows.with_values(-amounts)) < 0.25
    assert skewed_share(rows.with_values(amounts * (rng.random(900) < 0.04))) == 1
