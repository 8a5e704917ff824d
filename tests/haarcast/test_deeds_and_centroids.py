"""Deeds and centroids in simulated sales are listed, and their innocent likenesses stay."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.piles import YEARS, Town, verdicts
from haarcast import Haarcast

DEED, CENTROID = "one price for many parcels", "piled on a centroid"
VIEWS = pytest.mark.parametrize(
    "options", [{}, {"log": False}, {"covariate": True}, {"has_ids": False}], ids=str
)


def assert_lists_the_odd_rows(rows, reason, **options):
    assert verdicts(rows, **options).to_dict() == dict.fromkeys(rows.index[rows.odd], reason)


@VIEWS
@pytest.mark.parametrize("parcels", [5, 25, 100])
def test_every_parcel_of_a_deed_is_listed_and_no_other_sale(parcels, options):
    assert_lists_the_odd_rows(Town(parcels).deed(parcels), DEED, **options)


def test_a_deed_is_found_at_one_address_and_when_it_is_sold_again():
    town = Town(0)
    rows = town.deed(12)
    rows.loc[rows.odd, ["x", "y"]] = town.spot
    assert_lists_the_odd_rows(rows, DEED)
    assert_lists_the_odd_rows(
        pd.concat([rows, rows[rows.odd].assign(year=2017)], ignore_index=True), DEED
    )


def test_a_deed_is_found_among_parcels_as_far_apart_as_any():
    rows = Town(0).deed(0)
    near = np.hypot(rows.x - 0.5, rows.y - 0.5)[rows.year == 2018].nsmallest(8).index
    rows.loc[near, ["price", "odd"]] = rows.price[near].sum(), True
    assert_lists_the_odd_rows(rows, DEED)


@VIEWS
@pytest.mark.parametrize(("count", "across"), [(60, 1), (300, 1), (60, 2)])
def test_every_sale_on_a_centroid_is_listed_and_no_other(count, across, options):
    assert_lists_the_odd_rows(Town(2).centroids(count, across), CENTROID, **options)


@VIEWS
@pytest.mark.parametrize("seed", range(2))
def test_honest_ties_and_piles_stay(seed, options):
    town = Town(seed)
    honest = [town.new_houses(25, 2), town.tower(60), town.tower(60, years=YEARS)]
    honest += [town.tower(60, sizes=0.8), town.station(200), town.rounded(), town.limited()]
    for rows in honest:
        assert not verdicts(rows, **options).isin([DEED, CENTROID]).any()
    assert not verdicts(town.counts(), **options | {"log": False}).isin([DEED, CENTROID]).any()


def test_what_a_covariate_explains_stays():
    town = Town(0)
    town.sales = town.sold(town.sales[["x", "y"]].to_numpy(), town.sales.year, sizes=0.2)
    villas = town.new_houses(6, 5)
    villas.loc[villas.odd, "size"] = np.log(5)
    assert_lists_the_odd_rows(villas, DEED)
    assert verdicts(villas, covariate=True).empty
    assert verdicts(town.tower(60, 0.35, YEARS, premium=1), covariate=True).empty


def test_sites_with_the_same_high_appraisal_every_year_stay():
    rows = Town(0).new_houses(6, 5)
    earlier = [rows[rows.odd].assign(year=year) for year in YEARS[:-1]]
    assert verdicts(pd.concat([rows, *earlier], ignore_index=True)).empty


def test_readings_of_one_station_are_no_pile_however_they_vary():
    rows = Town(1).centroids(60)
    assert verdicts(rows.assign(site=rows.site.mask(rows.odd, 1000))).empty


def test_among_many_towers_of_varied_flats_none_is_a_centroid():
    town, towers = Town(0), []
    for premium in np.geomspace(0.5, 2, 15):
        town.spot = town.rng.random(2)
        towers.append(town.tower(40, 0.35, YEARS, premium).query("odd"))
    assert verdicts(town.plus(pd.concat(towers))).empty


@pytest.mark.parametrize("scale", [np.log, np.asarray])
def test_the_estimator_lists_both_whether_or_not_it_is_given_logs(scale):
    town = Town(1)
    rows = pd.concat([town.centroids(60), town.deed(25).query("odd")], ignore_index=True)
    model = Haarcast(frames=2, local_kriging=False).fit(
        rows.x, rows.y, scale(rows.price), rows.year
    )
    assert model.suspects.row.tolist() == list(range(1000, 1085))
    assert model.suspects.reason.tolist() == [CENTROID] * 60 + [DEED] * 25
    assert not model.suspects.used.any()
