"""What `predict` and `forecast` write, for ordinary and awkward data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import LIGHT_FIT, Project, prices
from tests.shared_data import tokyo_prices, tokyo_returns

PLACES = pd.DataFrame({"name": ["a", "b", "c"], "lon": [10.3, 10.5, 10.6], "lat": 50.3})


def test_targets_keep_their_columns_and_get_their_own_year_or_every_year(by_each_method):
    targets = PLACES.assign(year=pd.array([2013, None, 2017]), mean=["x", "y", "z"])
    rows = by_each_method.targets("predict", targets).run("predict").read("predictions")
    assert rows.groupby("name").year.agg(list).to_dict() == {
        "a": [2013],
        "b": [2012, 2013, 2014, 2015],
        "c": [2017],
    }
    assert rows.groupby("target_row").target_mean.first().tolist() == ["x", "y", "z"]
    assert set(rows.lon) == set(PLACES.lon)
    np.testing.assert_allclose((rows.upper - rows["mean"]) / rows.sd, 1.959964)
    assert (rows.sd_surface < rows.sd).all()


def test_default_targets_are_the_sites_and_variance_grows_with_the_horizon(by_each_method):
    by_each_method.configure(forecast={"horizon": 14})
    project = by_each_method.run()
    points, forecasts = project.read("points"), project.read("forecasts")
    labels = ["year", "site", "x", "y"]
    assert project.read("predictions")[labels].equals(points[labels])
    assert set(forecasts.site) == set(points.site[points.year == 2015])
    assert np.corrcoef(project.read("predictions")["mean"], points.value)[0, 1] > 0.9
    assert (forecasts.pivot(index="year", columns="site", values="sd").diff()[1:] > 0).all(
        axis=None
    )


def test_a_forecast_of_the_past_is_refused(ordinary):
    project = ordinary.targets("forecast", PLACES.assign(year=2015))
    result = project.command("run", "forecast")
    assert result.exit_code == 2
    assert "forecast_targets.csv asks for a forecast of 2015" in result.output


def assert_follows_the_data(project):
    """The intervals hold the rows, and the means are nearer to them than each year's mean is."""
    value, found = project.read("screened").value, project.read("predictions")
    spread = (value - value.groupby(found.year).transform("mean")).std()
    assert value.between(found.lower, found.upper).mean() > 0.9
    assert np.sqrt(np.mean((found["mean"] - value) ** 2)) <= 0.5 * spread + 1e-9


def test_one_year_is_kriged_and_the_forecast_skipped(tmp_path, fit):
    project = Project(tmp_path, prices(years=1), fit, transform="log").run()
    assert project.predictions_are_finite("predictions")
    assert_follows_the_data(project)
    assert "forecast needs two years" in project.log


def test_one_site_is_refused_by_name(tmp_path):
    result = Project(tmp_path, prices(sites=1)).command("run")
    assert result.exit_code == 2
    assert "two different places" in result.output


def crowded(rows):
    few = rows[rows.site.isin(["0", "1", "2"]) & (rows.year < 2014)]
    many = few.iloc[np.tile(np.arange(len(few)), 11_000)]
    return many.assign(price=many.price + np.arange(len(many)) % 997)


AWKWARD = {
    "all equal": lambda rows: rows.assign(price=5.0),
    "on a line": lambda rows: rows.assign(lat=50.0),
    "two sites": lambda rows: rows[rows.site.isin(["0", "1"])],
    "a year of one row": lambda rows: rows[(rows.year != 2013) | (rows.site == "0")],
    "a last year of one row": lambda rows: rows[(rows.year != 2015) | (rows.site == "0")],
    "a missing year": lambda rows: rows[rows.year != 2013],
    "many rows at three places": crowded,
    "repeated rows": lambda rows: pd.concat([rows, rows.assign(price=rows.price * 1.01)]),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_gets_predictions_that_follow_it(tmp_path, fit, kind):
    project = Project(tmp_path, AWKWARD[kind](prices(100)), fit, transform="log")
    project.configure(fit={"frames": 4})
    value = project.run().read("screened").value
    assert_follows_the_data(project)
    margin = np.ptp(value) / 4 + 1e-9
    for dataset in ("predictions", "maps", "forecasts", "forecast_maps"):
        assert project.predictions_are_finite(dataset)
        means = project.read(dataset)["mean"]
        assert means.between(value.min() - margin, value.max() + margin).all(), dataset


@pytest.fixture(scope="module")
def rescaled(tmp_path_factory):
    """Give a function that runs a method on whole numbers times a factor, plus a shift."""

    @cache
    def run(method, factor=1, shift=0):
        rows, stages = prices(150, 4), {"fit": {"method": method, "frames": 4}}
        rows["price"] = (100 * np.log(rows.price)).round() * factor + shift
        return Project(tmp_path_factory.mktemp("rescaled"), rows, stages, transform="none").run()

    return run


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_rescaled_values_give_rescaled_predictions(rescaled, fit, factor, shift):
    method = fit["fit"]["method"]
    plain, moved = rescaled(method), rescaled(method, factor, shift)
    for dataset in ("predictions", "forecasts"):
        expected, found = plain.read(dataset), moved.read(dataset)
        np.testing.assert_allclose((found["mean"] - shift) / factor, expected["mean"], atol=1e-3)
        np.testing.assert_allclose(found.sd / factor, expected.sd, rtol=1e-3)


def test_variance_is_greater_far_from_the_data(by_each_method):
    rows = prices()
    lon, lat = rows.lon[0], rows.lat[0]
    targets = pd.DataFrame({"lon": [lon, 11.5, 15.0, 40.0], "lat": lat, "year": 2013})
    sd = by_each_method.targets("predict", targets).run("predict").read("predictions").sd
    assert 0 < sd[0] < sd[1] <= sd[2] <= sd[3] < np.inf


def test_remote_sites_barely_change_the_maps_detail(tmp_path):
    rows, settings = prices(years=2), {"fit": LIGHT_FIT, "predict": {"map_cells": 5000}}
    remote = rows.assign(lon=rows.lon + 14 * rows.site.isin(["0", "1", "2"]))
    cells = [
        len(Project(tmp_path / name, data, settings).run("predict").read("maps").query("x < 12"))
        for name, data in (("near", rows), ("remote", remote))
    ]
    assert cells[1] == pytest.approx(cells[0], rel=0.2)


def test_a_map_across_the_antimeridian_is_one_compact_grid(tmp_path):
    rows = prices(years=2).assign(lon=lambda rows: (rows.lon + 169.5 + 180) % 360 - 180)
    cells = Project(tmp_path, rows, {"fit": LIGHT_FIT}).run("predict").read("maps")
    assert cells.x.abs().between(179, 180).all()
    assert set(cells.col) == set(range(cells.col.max() + 1))
    assert cells.x[cells.col == 0].min() > 0 > cells.x[cells.col == cells.col.max()].max()


def test_tokyo_forecast_explains_much_of_the_2014_returns(tmp_path, fit):
    project = Project(tmp_path, tokyo_prices().query("year <= 2013"), fit).run("forecast")
    rows = project.read("forecasts").merge(tokyo_returns(), on=["site", "year"])
    assert set(rows.year) == {2014}
    assert (rows.value - rows["mean"]).var() / rows.value.var() <= 0.70
