"""What the stages after `ingest` do with each row's own error."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from haarcast.methods.interface import Options
from haarcast.observations import Observations, precision_of
from haarcast.trend.covariates import Covariate
from stages.tiling.points import as_observations
from stages.validate.trials import Split, run_trial
from tests.runs.project import Project, prices

COLUMNS = {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "site"}
COLUMNS |= {"standard_error": "se"}
QUICK = {"frames": 1, "surfaces": [], "local_kriging": False, "boosting": False}


def project_with_errors(folder, rows=None, **source):
    rows = prices(60, 3).eval("se = 0.002 * price") if rows is None else rows
    return Project(folder, rows, {"fit": QUICK}, columns=COLUMNS, **source)


@pytest.fixture(scope="module", params=["log", "log_return"])
def project(request, tmp_path_factory):
    return project_with_errors(tmp_path_factory.mktemp("run"), transform=request.param).run()


def test_sites_have_their_own_error_and_targets_the_one_that_they_state(project):
    at_sites, ahead = project.read("predictions").query("year == 2013"), project.read("forecasts")
    points = project.read("screened").query("year == 2013").set_index("site").loc[at_sites.site]
    places = points.reset_index().rename(columns={"x": "lon", "y": "lat"})[["site", "lon", "lat"]]
    stated = points.original.to_numpy() / 20
    targets = pd.concat([places.assign(se=np.nan), places.assign(se=stated)]).assign(year=2013)
    project.targets("predict", targets).targets("forecast", places).run()
    found = project.read("predictions")
    plain, rough = (found[rows].reset_index() for rows in (found.se.isna(), found.se.notna()))
    scale = 100 if project.source["transform"] == "log_return" else 1
    added = scale * stated / plain.original_median
    np.testing.assert_allclose(rough.sd, np.hypot(plain.sd, added))
    np.testing.assert_allclose(at_sites.sd, np.hypot(plain.sd, points.standard_error.to_numpy()))
    same = ["mean", "sd_surface", "original_median"]
    np.testing.assert_allclose(rough[same], plain[same])
    np.testing.assert_allclose(
        scale * np.log(rough.original_upper / rough.original_median), rough.upper - rough["mean"]
    )
    assert (rough.upper > plain.upper).all()
    np.testing.assert_allclose(
        project.read("forecasts").sd, ahead.set_index("site").sd[places.site]
    )
    assert not [name for rows in (at_sites, ahead, found) for name in rows if "error" in name]


@pytest.mark.parametrize(("cell", "words"), [(-1, "is negative"), ("a", "is not a finite number")])
def test_a_bad_error_in_the_targets_stops_the_run(project, cell, words):
    places = project.read("points")[:2].rename(columns={"x": "lon", "y": "lat"})[["lon", "lat"]]
    result = project.targets("predict", places.assign(se=[1, cell])).command("run", "predict")
    assert result.exit_code == 2
    assert f"line 3: se {words}" in result.output


def test_the_papers_method_refuses_errors(tmp_path):
    project = project_with_errors(tmp_path)
    project.configure(fit={"method": "paper"})
    result = project.command("run", "fit")
    assert result.exit_code == 2
    assert "Remove source.columns.standard_error" in result.output


@pytest.mark.parametrize("transform", ["log", "log_return"])
def test_the_screen_lists_the_precise_outlier_and_the_true_copy(tmp_path, transform):
    rows = prices(100, 4).eval("se = 0.002 * price")
    rough, precise, repeated = rows.index[rows.year == 2013][[10, 50, 80]]
    rows.loc[[rough, precise], "price"] *= 30
    rows.loc[rough, "se"] = 2 * rows.price[rough]
    other = rows.loc[[repeated]].eval("se = 2 * se")
    rows = pd.concat([rows, other, other, rows.loc[[repeated]]], ignore_index=True)
    project = project_with_errors(tmp_path, rows, transform=transform).run("screen")
    suspects = project.read("suspects")
    assert suspects.query("reason == 'gross error'").site.tolist() == [rows.site[precise]]
    last = (rows.year == 2013).sum() + 1
    assert sorted(suspects.query("reason == 'copy of another row'").line) == [last - 1, last]


def test_only_the_role_gives_observations_a_precision():
    names = ("east", "north", "year", "value", "standard_error")
    table = pa.table(dict.fromkeys(names, np.array([0.0, 2.0])))
    assert as_observations(table, ()).precision.tolist() == [np.inf, 0.25]
    assert np.isinf(as_observations(table, [Covariate("standard_error", None)]).precision).all()


def test_validation_adds_each_hidden_rows_error():
    random, site = np.random.default_rng(0), np.arange(40)
    x, y, value = random.random((3, 40))
    error, options = np.where(site < 5, site, 0.0), Options(**QUICK | {"surfaces": ()})

    def model_sd(errors):
        data = Observations(x, y, 0 * site, value, np.empty((40, 0)), precision_of(errors))
        found = run_trial(data, site, Split(site >= 5, site < 5), options)
        return found[found.method == "model"].sd

    np.testing.assert_allclose(model_sd(error), np.hypot(model_sd(0 * error), error[:5]))
