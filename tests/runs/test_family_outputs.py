"""Predictions, maps, forecasts and areas of a simulated survey, in the source's units."""

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import LIGHT_FIT, Project

COLUMNS = {"x": "x", "y": "y", "year": "year", "value": "birds", "exposure": "hours"}
LEVELS = {2011: 1.0, 2012: 2.0}


def rate(x, year):
    return year.map(LEVELS) * np.exp(2 * x)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"])
    rows = rows.assign(year=np.resize(list(LEVELS), 600), hours=rng.choice([0.5, 2.0], 600))
    rows["birds"] = rng.poisson(rows.hours * rate(rows.x, rows.year) * rng.gamma(4, 0.25, 600))
    stages = {"fit": LIGHT_FIT, "predict": {"threshold": 0}, "areas": {"horizon": 12}}
    source = {"columns": COLUMNS, "crs": None, "transform": "none", "family": "negative_binomial"}
    project = Project(tmp_path_factory.mktemp("survey"), rows, stages, **source)
    project.targets("forecast", pd.DataFrame({"x": 0.5, "y": 0.5, "hours": [1, 10]}))
    return project.run("predict", "forecast", "areas")


def test_sites_are_predicted_for_their_own_exposure_and_maps_for_one(survey):
    sites, cells = survey.read("predictions"), survey.read("maps").query("0 < x < 1")
    for _, own in sites.groupby("exposure"):
        truth = own.exposure * rate(own.x, own.year)
        assert own["mean"].sum() == pytest.approx(truth.sum(), rel=0.1)
    assert cells["mean"].sum() == pytest.approx(rate(cells.x, cells.year).sum(), rel=0.1)
    np.testing.assert_allclose(sites.chance_above + sites.chance_of_zero, 1)
    assert not [name for name in sites if name.startswith(("_", "original"))]
    assert "negative lower" not in survey.log
    assert "skewed" not in survey.log


def test_a_forecast_from_two_years_is_sane_and_far_ones_get_a_notice(survey):
    one, ten = survey.read("forecasts").itertuples()
    assert 0.7 < one.mean / (2 * np.e) < 1.6
    assert ten.mean == pytest.approx(10 * one.mean)
    assert survey.log.count("leave the overall rate uncertain") == 1


def test_the_index_is_the_ratio_of_totals_in_which_shared_errors_cancel(survey):
    rows = survey.read("area_means").set_index("year")
    np.testing.assert_allclose(rows["index"], 100 * rows.total / rows.total[2011])
    assert rows.index_lower[2012] < 200 < rows.index_upper[2012]
    own = np.log(rows.total_upper / rows.total_lower)[[2011, 2012]]
    assert np.log(rows.index_upper / rows.index_lower)[2012] < np.hypot(*own)


def test_units_and_parameters_are_the_familys(survey):
    assert "double  birds" in survey.command("catalog", "maps").output
    found = survey.read("parameters").query("model == 'family'").set_index("name").estimate
    assert 0.1 < found["dispersion"] < 0.35
