"""Awkward places and values, followed through the stages under the default model."""

import numpy as np
import pandas as pd
import pytest

from haarcast import Haarcast
from tests.runs.project import PREDICTED, Project, prices

QUICK = {
    "fit": {"frames": 2, "surfaces": []},
    "validate": {"folds": 1, "origins": 1},
    "spectrum": {"frequencies": 8},
    "diagnose": {"draws": 19, "models": ["sar"]},
    "bootstrap": {"replicates": 20, "max_lag": 1},
}
ON_THE_LATTICE = ("spectrum", "fill", "diagnose", "bootstrap")
EVERY_STAGE = ("predict", "forecast", "validate", *ON_THE_LATTICE)
ROWS = prices(sites=200, years=3).assign(lon=lambda rows: rows.lon + 0.4)
NUMBER = ROWS.site.astype(int)
PLACES = pd.DataFrame({"lon": [10.7, 10.85, 11.1], "lat": 50.3})


def project_of(folder, rows, **source):
    return Project(folder, rows, QUICK, **{"transform": "log"} | source)


def shaken(rows, degrees):
    shifts = np.random.default_rng(0).normal(0, degrees, (2, len(rows)))
    return rows.assign(lon=rows.lon + shifts[0], lat=rows.lat + shifts[1])


def with_remote_sites(rows, count):
    far = rows[rows.site.astype(int) < count]
    return pd.concat([rows, far.assign(lon=far.lon + 14, site="9000" + far.site)])


def kriged(rows, places, year=2013):
    """A year's mean and sd from the library, with degrees scaled to about metres."""
    model = Haarcast(frames=16).fit(
        71e3 * rows.lon, 111e3 * rows.lat, np.log(rows.price), rows.year
    )
    found = model.predict(71e3 * places.lon, 111e3 * places.lat, year)
    return found["mean"].values[0], found.sd.values[0]


def map_step(project):
    return np.diff(np.unique(project.read("maps").y)).min()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    project = project_of(tmp_path_factory.mktemp("plain"), ROWS)
    return project.targets("predict", PLACES).run("predict", "grid")


@pytest.fixture(scope="module")
def known_and_hidden():
    rows = prices(sites=900, years=3)
    known = rows.site.astype(int) < 400
    return rows[known], rows[~known & (rows.year == 2013)]


def test_two_rows_at_one_place_both_count(tmp_path):
    first = ROWS[NUMBER == 0].tail(1)
    second = first.assign(price=first.price * np.exp(0.04), site="other")
    project = project_of(tmp_path, pd.concat([ROWS, second])).run("predict", "grid")
    pair = project.read("predictions").query("year == 2013 and site in ['0', 'other']")
    share = (pair["mean"] - np.log(first.price.item())) / 0.04
    assert share.between(0.25, 0.75).tolist() == [True, True]
    assert project.read("lattice")["count"].sum() == len(ROWS) + 1


@pytest.mark.parametrize("apart", [1e-6, 1e-5])
def test_rows_a_hair_apart_answer_as_if_at_one_place(known_and_hidden, apart):
    rows, hidden = known_and_hidden
    again = rows.assign(price=rows.price * np.random.default_rng(0).lognormal(0, 0.005, len(rows)))
    (mean, sd), (moved_mean, moved_sd) = (
        kriged(pd.concat([rows, again.assign(lon=again.lon + each)]), hidden) for each in (0, apart)
    )
    assert np.std(moved_mean - mean) < 0.05 * sd.mean()
    assert moved_sd.mean() == pytest.approx(sd.mean(), rel=0.1)


def test_nothing_but_two_places_a_hair_apart_gets_finite_predictions(tmp_path):
    rows = ROWS.assign(lon=10 + 1e-12 * NUMBER, lat=50.0)[NUMBER < 2]
    project = project_of(tmp_path, rows).run("predict", "forecast", "grid")
    assert project.predictions_are_finite("maps")
    assert project.predictions_are_finite("forecasts")


def test_sites_that_shift_by_metres_keep_their_returns_and_their_map(tmp_path, plain):
    project = project_of(tmp_path, shaken(ROWS, 3e-5), transform="log_return").run("predict")
    assert len(project.read("predictions")) == len(ROWS) - ROWS.site.nunique()
    assert map_step(project) == pytest.approx(map_step(plain), rel=0.1)


def test_a_site_that_shifts_by_metres_is_forecast_from_its_own_past():
    rows = prices(sites=200, years=6)
    future = rows[(rows.year == 2016) & rows.site.isin(rows.site[rows.year == 2015])]
    past = rows[rows.year < 2016]
    still, shifting = (
        np.std(kriged(shaken(past, degrees), future, 2016)[0] - np.log(future.price))
        for degrees in (0, 3e-5)
    )
    # A new site's error is about eight times as large.
    assert shifting < 1.3 * still


def test_a_target_metres_from_its_site_finds_its_price_in_a_small_domain(tmp_path):
    rows = ROWS.assign(lon=10 + (ROWS.lon - 10) / 100, lat=50 + (ROWS.lat - 50) / 100)
    last = rows[(rows.year == 2013) & rows.site.duplicated()]
    targets = last[["site", "lon", "lat"]].assign(lat=last.lat + 5e-5)
    project = project_of(tmp_path, rows, transform="log_return").targets("forecast", targets)
    found = project.run("forecast").read("forecasts")
    np.testing.assert_allclose(
        found.original_median, last.price * np.exp(found["mean"] / 100).values
    )


def moved(rows, east, lowest=-180):
    return rows.assign(lon=(rows.lon + east - lowest) % 360 + lowest)


@pytest.mark.parametrize(("east", "lowest"), [(169, -180), (-11, 0)])
def test_the_meridian_and_the_range_of_longitudes_change_no_answer(tmp_path, plain, east, lowest):
    project = project_of(tmp_path, moved(ROWS, east, lowest))
    project.targets("predict", moved(PLACES, east)).run("predict", "grid")
    assert np.ptp(project.read("points").x) > 359
    for dataset, columns in (("predictions", PREDICTED), ("lattice", ["count", "value"])):
        np.testing.assert_allclose(
            project.read(dataset)[columns], plain.read(dataset)[columns], 1e-3
        )
    assert map_step(project) == pytest.approx(map_step(plain))


def test_cells_at_70_north_are_square_on_the_ground(tmp_path):
    project = project_of(tmp_path, ROWS.assign(lon=2 * ROWS.lon, lat=ROWS.lat + 19.7))
    project.run("predict", "grid")
    for dataset, tolerance in (("maps", 0.02), ("lattice", 0.2)):
        width, height = (np.diff(np.unique(project.read(dataset)[axis])).min() for axis in "xy")
        assert width * np.cos(np.radians(70)) == pytest.approx(height, rel=tolerance)


def test_remote_sites_barely_change_the_accuracy_in_the_main_area(known_and_hidden):
    rows, hidden = known_and_hidden
    near, remote = (
        np.std(kriged(each, hidden)[0] - np.log(hidden.price))
        for each in (rows, with_remote_sites(rows, 5))
    )
    assert remote < 1.05 * near


def test_remote_sites_take_no_detail_from_the_map_or_the_lattice(tmp_path, plain):
    project = project_of(tmp_path, with_remote_sites(ROWS, 8)).run("predict", "grid")
    assert map_step(project) == pytest.approx(map_step(plain), rel=0.1)
    assert (project.read("maps").x > 20).any()
    project.assert_same(plain, ["lattice"])


def test_equal_values_in_crowded_cells_gain_no_pattern_from_rounding(tmp_path):
    rows = pd.concat([ROWS.assign(price=0.1)] * 30)
    project = project_of(tmp_path, rows, transform="none").run(*EVERY_STAGE)
    np.testing.assert_allclose(project.read("forecasts")["mean"], 0.1)
    assert project.log.count("2011, 2012, 2013: all its values are equal") == len(ON_THE_LATTICE)


@pytest.mark.parametrize(
    ("fixed", "stages"), [({"lat": 50.0}, EVERY_STAGE), ({"lon": 10.0}, ("spectrum", "bootstrap"))]
)
def test_sites_on_a_line_are_analysed_as_a_series(tmp_path, fixed, stages):
    project = project_of(tmp_path, ROWS.assign(**fixed), crs=None).run(*stages)
    assert project.read("lattice")["row" if "lat" in fixed else "col"].max() == 0
    for dataset, column in (("spectra", "density"), ("intervals", "upper")):
        assert (np.isfinite(project.read(dataset)[column])).all()
        assert set(project.read(dataset).year) == {2011, 2012, 2013}
    assert "Skipped" not in project.log


def test_a_year_of_one_row_is_skipped_by_name_and_the_others_go_on(tmp_path):
    project = project_of(tmp_path, ROWS[(ROWS.year > 2011) | (NUMBER == 0)]).run(*EVERY_STAGE)
    assert project.log.count("Skipped the lattice of 2011") == len(ON_THE_LATTICE)
    assert set(project.read("intervals").year) == {2012, 2013}
    assert np.isfinite(project.read("scores").rmse).all()


def test_missing_years_count_as_time_passing():
    rows = prices(sites=200, years=7).query("year not in [2013, 2014, 2015]")
    lasting = rows[rows.groupby("site").year.transform("size") == 4]
    (first, before), (middle, during), (last, after) = (
        kriged(rows, lasting, year) for year in (2012, 2014, 2016)
    )
    assert (during > np.maximum(before, after)).all()
    assert np.std(middle - (first + last) / 2) < 0.25 * np.std(last - first)
    # The same changes over ten times as many years make one more year a smaller step.
    yearly, slower = (
        kriged(each, rows, each.year.max() + 1)[1].mean()
        for each in (rows, rows.assign(year=10 * rows.year))
    )
    assert slower < 0.8 * yearly


def test_variance_grows_with_distance_as_far_as_the_antipode(tmp_path):
    far = pd.DataFrame({"lon": [12, 15, 40, -169], "lat": [50.3, 50.3, 50.3, -50.3]})
    targets = pd.concat([ROWS.loc[[0], ["lon", "lat"]], far])
    project = project_of(tmp_path, ROWS).targets("predict", targets).targets("forecast", targets)
    project.run()
    for dataset in ("predictions", "forecasts"):
        assert project.predictions_are_finite(dataset)
        assert (project.read(dataset).groupby("year").sd.diff().dropna() > 0).all()


WHOLE = ROWS.assign(price=(100 * np.log(ROWS.price)).round())
POWERS = {
    "scores": {"rmse": 1, "crps": 1, "coverage": 0},
    "maps": {"sd": 1},
    "forecast_maps": {"sd": 1},
    "spectra": {"density": 2, "upper": 2},
    "filled": {"sd": 1},
    "tests": {"statistic": 0, "p_value": 0},
}
"""The power of the values' unit in some columns that a shift leaves alone."""


@pytest.fixture(scope="module")
def unscaled(tmp_path_factory):
    return project_of(tmp_path_factory.mktemp("whole"), WHOLE, transform="none").run(*EVERY_STAGE)


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_rescaled_values_give_rescaled_results_in_every_stage(tmp_path, unscaled, factor, shift):
    rows = WHOLE.assign(price=WHOLE.price * factor + shift)
    project = project_of(tmp_path, rows, transform="none").run(*EVERY_STAGE)
    for dataset, powers in POWERS.items():
        expected, found = unscaled.read(dataset), project.read(dataset)
        assert len(found), dataset
        for column, power in powers.items():
            np.testing.assert_allclose(found[column] / factor**power, expected[column], 1e-3)
    expected, found = unscaled.read("intervals"), project.read("intervals")
    restored = found.upper.mask(found.statistic == "mean", (found.upper - shift) / factor)
    np.testing.assert_allclose(restored, expected.upper, atol=1e-4)


def test_a_map_of_ten_billion_cells_is_refused_before_any_work(tmp_path):
    result = Project(tmp_path, ROWS, {"predict": {"map_cells": 10**10}}).command("run")
    assert result.exit_code == 2
    assert "4000000" in result.output
    assert not (tmp_path / "out").exists()
