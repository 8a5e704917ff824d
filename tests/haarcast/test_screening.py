"""The screen in memory: errors go, real extremes stay, and limits are filled in without bias."""

import numpy as np
import pandas as pd
import pytest

from haarcast import Haarcast
from haarcast.observations import Observations
from haarcast.screening.in_memory import screen_observations
from haarcast.screening.strays import distant_years
from haarcast.trend.covariates import Covariate, design_matrix

SEEDS = pytest.mark.parametrize("seed", range(3))


def stations(seed, sites=300, years=5, noise=0.1):
    """Row n is site n % sites."""
    rng = np.random.default_rng(seed)
    x, y = np.tile(5 + rng.random((2, sites)), years) * [[1], [3]]
    year = np.repeat(2010 + np.arange(years), sites)
    value = 10 + np.sin(4 * x) + 0.2 * (year - 2010) + rng.normal(0, noise, len(x))
    return pd.DataFrame({"x": x, "y": y, "year": year, "value": value})


def suspects(rows, *covariates):
    columns = (rows[name].to_numpy() for name in ("x", "y", "year", "value"))
    data = Observations(*columns, design_matrix(covariates, rows, len(rows)))
    return screen_observations(data, covariates, "exclude", 8).suspects


@SEEDS
@pytest.mark.parametrize("years", [1, 2, 5])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e9), (1, -20)])
def test_gross_errors_are_found_in_any_units(seed, years, scale, shift):
    rows = stations(seed, years=years)
    wrong = [3, len(rows) // 2 + 20, len(rows) - 9]
    true = rows.value[wrong].to_numpy()
    rows.loc[wrong, "value"] += [9, -7, 90]
    found = suspects(rows.assign(value=scale * rows.value + shift))
    assert found.row.tolist() == wrong
    np.testing.assert_allclose((found.expected - shift) / scale, true, atol=0.6)


def test_symmetric_values_are_not_excused_by_a_log_scale():
    rows = stations(0, noise=1.0)
    rows.loc[[40, 700, 1400], "value"] += 25
    assert suspects(rows).row.tolist() == [40, 700, 1400]


def test_two_errors_at_one_site_spare_the_year_between():
    rows = stations(0, years=7)
    rows.loc[[610, 1210], "value"] *= 10
    assert suspects(rows).row.tolist() == [610, 1210]


@SEEDS
def test_real_extremes_stay(seed):
    rows = stations(seed)
    spot = np.hypot(rows.x - 5.5, rows.y - 16.5)[rows.year == 2012].nsmallest(6).index
    rows.loc[spot, "value"] += 8
    rows.loc[rows.index % 300 == 17, "value"] *= 5
    rows.loc[(rows.index % 300 == 40) & (rows.year > 2011), "value"] += 8
    island = pd.DataFrame({"x": [300.0], "y": 40.0, "year": 2013, "value": 18.0})
    early = rows.head(2).assign(year=1990, value=[1.0, 2.0])
    assert suspects(pd.concat([rows, island, early], ignore_index=True)).empty


def test_a_dear_site_whose_coordinates_shift_stays():
    rows = stations(0)
    rows.loc[rows.index % 300 == 17, "value"] *= 5
    assert suspects(rows.assign(x=rows.x + 1e-5 * (rows.year - 2010))).empty


@SEEDS
@pytest.mark.parametrize("kind", ["skewed", "counts", "mostly zero", "tenths"])
def test_a_long_tail_and_ties_are_no_errors(seed, kind):
    rng, rows = np.random.default_rng(seed), stations(seed)
    values = {
        "skewed": rng.lognormal(0, 1.5, 1500),
        "counts": rng.negative_binomial(0.5, 0.1, 1500),
        "mostly zero": rng.lognormal(0, 1, 1500) * (rng.random(1500) < 0.1),
        "tenths": 0.1 * (rows.index % 300 + rows.year + (rng.random(1500) < 0.02)),
    }
    assert len(suspects(rows.assign(value=np.asarray(values[kind], float)))) <= 1


def test_what_covariates_explain_stays():
    rows = stations(0, sites=600, years=1)
    rows["area"] = np.random.default_rng(1).random(600) + 30 * (rows.index == 5)
    rows["use"] = np.where(rows.index % 200 == 9, "shop", "home")
    rows["value"] += 0.5 * rows.area + 20 * (rows.use == "shop") + 20 * (rows.index == 77)
    assert suspects(rows).row.tolist() == [5, 9, 77, 209, 409]
    assert suspects(rows, Covariate("area"), Covariate("use", ("home", "shop"))).row.tolist() == [
        77
    ]


def test_a_single_reading_is_held_to_how_places_differ():
    rng = np.random.default_rng(0)
    sites = stations(0, sites=60, years=1, noise=1.0)
    rows = pd.concat([sites, *[sites[2:]] * 20], ignore_index=True)
    rows["value"] += rng.normal(0, 0.01, len(rows)) + 100 * (rows.index == 1)
    assert suspects(rows).row.tolist() == [1]


def test_ties_among_many_readings_are_not_copies():
    rows = pd.concat([stations(0, sites=30, years=1)] * 40, ignore_index=True)
    rows["value"] = np.random.default_rng(0).integers(0, 12, len(rows)).astype(float)
    assert suspects(rows).empty
    assert len(suspects(pd.concat([rows, rows]))) == len(rows)


@pytest.mark.parametrize(
    ("counts", "stray", "distant"),
    [
        ({2018: 99, 2019: 99, 2020: 2}, [], []),
        ({2018: 99, 2019: 99, 2029: 1}, [2029], []),
        ({1995: 1, 2018: 99, 2019: 99}, [], []),
        ({19: 1, 1900: 2, 2018: 99, 2019: 99}, [19, 1900], []),
        ({1990: 99, 2000: 99, 2010: 99, 2020: 2}, [], []),
        ({2018: 99, 2019: 99, 2020: 99, 2201: 99}, [], [2201]),
        ({2020: 1}, [], []),
    ],
)
def test_distant_years(counts, stray, distant):
    assert distant_years(counts) == (stray, distant)


def test_the_estimator_fits_as_without_the_suspects():
    clean = stations(0, sites=100, years=3)
    extra = clean.iloc[[0, 1, 2]].assign(year=[2010, 2202, 2010])
    extra.iloc[2, :2] = 0.0
    dirty = pd.concat([clean, extra], ignore_index=True)
    dirty.loc[250, "value"] = -999
    model, sound = (
        Haarcast(frames=4).fit(rows.x, rows.y, rows.value, rows.year)
        for rows in (dirty, clean.drop(250))
    )
    kinds = model.suspects.set_index("row").reason.str.split(",").str[0].to_dict()
    assert kinds == {
        250: "gross error",
        300: "copy of another row",
        301: "stray year",
        302: "stray place",
    }
    assert model.predict([5.5], [16]).equals(sound.predict([5.5], [16]))
    assert dict(model.forecast().sizes) == {"year": 1, "place": 100}


@pytest.mark.parametrize(("screen", "count"), [("flag", 1), ("off", 0)])
def test_the_estimator_can_use_every_row(screen, count):
    rows = stations(0, sites=100, years=1)
    rows.loc[5, "value"] = 1000
    model = Haarcast(frames=4, screen=screen).fit(rows.x, rows.y, rows.value)
    assert model.suspects.used.tolist() == [True] * count
    assert model.predict(rows.x, rows.y)["mean"].mean() > 15


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_rows_raise_nothing_and_some_stay(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 2, 13, 200])
    x, y, value = (rng.choice(rng.normal(size=rng.choice([1, 3, 200])), size) for _ in range(3))
    year = rng.choice([2000, 2001, 2005, 2300][: rng.integers(1, 5)], size)
    rows = pd.DataFrame(
        {"x": x, "y": y, "year": year, "value": value.clip(0) ** rng.choice([1, 9])}
    )
    found = suspects(
        rows.assign(level=rng.integers(0, 2, size)), *[Covariate("level")] * (seed % 2)
    )
    assert found.row.is_unique
    assert len(found) < size
