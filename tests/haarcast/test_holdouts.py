import numpy as np
import pandas as pd
import pytest

from haarcast.evaluation import holdouts
from haarcast.observations import Observations


def panel(sites, years):
    x, y = np.tile(np.random.default_rng(0).random((2, sites)), len(years))
    data = Observations(x, y, np.repeat(years, sites), np.zeros(len(x)), np.empty((len(x), 0)))
    return data, np.tile(np.arange(sites), len(years))


def test_a_sites_fold_depends_on_its_id_and_the_seed_alone():
    ids = np.arange(5000).astype(str)
    fold = holdouts.site_folds(holdouts.site_keys(ids), 0)
    np.testing.assert_allclose(np.bincount(fold), 1000, rtol=0.1)
    np.testing.assert_array_equal(holdouts.site_folds(holdouts.site_keys(ids[::-7]), 0), fold[::-7])
    assert (holdouts.site_folds(holdouts.site_keys(ids), 1) != fold).mean() > 0.7


def test_blocks_are_whole_squares_six_spacings_wide_in_even_folds():
    data, site = panel(3600, [2001, 2002])
    side = holdouts.block_side(data)
    assert side == pytest.approx(6 / 60, rel=0.05)
    fold = pd.Series(holdouts.block_folds(data, site, side, 0))
    blocks = [(data.x - data.x.min()) // side, (data.y - data.y.min()) // side]
    assert (fold.groupby(blocks).nunique() == 1).all()
    np.testing.assert_allclose(fold.value_counts(normalize=True), 0.2, atol=0.015)


def test_a_site_that_moves_is_hidden_in_all_years_or_none():
    data, site = panel(400, [2001, 2002])
    data.x[400:] += 0.05
    fold = holdouts.block_folds(data, site, 0.2, 0)
    np.testing.assert_array_equal(fold[:400], fold[400:])


def test_folds_score_each_row_once_except_in_a_year_too_thin():
    data, site = panel(50, [2001, 2002])
    keep = (data.year == 2001) | (site == 0)
    data, site = data.select(keep), site[keep]
    splits = list(holdouts.hide_folds(data, holdouts.site_folds(site, 0)))
    np.testing.assert_array_equal(sum(split.test for split in splits), data.year == 2001)
    assert not any(np.isin(site[split.test], site[split.train]).any() for split in splits)


def test_a_year_is_forecast_from_two_earlier_ones_or_more_across_any_gap():
    data, _ = panel(3, [2001, 2002, 2003, 2005, 2006])
    splits = {year: holdouts.hide_year(data, year) for year in np.unique(data.year)}
    assert [year for year, split in splits.items() if split] == [2003, 2005, 2006]
    assert set(data.year[splits[2003].train]) == {2001, 2002}
    assert set(data.year[splits[2003].test]) == {2003}
