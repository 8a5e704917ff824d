import re

import numpy as np
import pandas as pd
import pytest

import pipeline
from haarcast import Haarcast
from tests.runs.project import LIGHT_FIT, PREDICTED, Project, prices


def test_log_values_come_back_as_prices(tmp_path):
    project = Project(tmp_path, prices(100, 2), {"fit": LIGHT_FIT}, transform="log").run("predict")
    for rows in map(project.read, ("predictions", "maps")):
        np.testing.assert_allclose(rows.original_median, np.exp(rows["mean"]))
        np.testing.assert_allclose(rows.original_upper, np.exp(rows.upper))
        assert (rows.original_mean > rows.original_median).all()


def test_returns_compound_from_each_sites_last_price(tmp_path, fit):
    rows, stages = prices(years=6), {"fit": fit["fit"] | {"frames": 4}, "forecast": {"horizon": 6}}
    project = Project(tmp_path, rows, stages).run()
    price = rows.set_index(["site", "year"]).price
    forecasts, predictions = project.read("forecasts"), project.read("predictions")
    last = price[list(zip(forecasts.site, [2016] * len(forecasts), strict=True))].to_numpy()
    growth = np.exp(forecasts.groupby("site")["mean"].cumsum() / 100)
    np.testing.assert_allclose(forecasts.original_median, last * growth)
    before = price[list(zip(predictions.site, predictions.year - 1, strict=True))].to_numpy()
    np.testing.assert_allclose(predictions.original_lower, before * np.exp(predictions.lower / 100))
    total_sd = 100 * np.log(forecasts.original_upper / forecasts.original_median) / 1.959964
    if_independent = np.sqrt((forecasts.sd**2).groupby(forecasts.site).cumsum())
    assert total_sd.between(
        if_independent - 1e-6, forecasts.groupby("site").sd.cumsum() + 1e-6
    ).all()


@pytest.mark.parametrize("with_ids", [True, False])
def test_a_target_finds_its_price_by_id_or_else_by_its_exact_place(ordinary, with_ids):
    rows = prices()
    site = rows[(rows.site == "0") & (rows.year == 2015)]
    targets = pd.concat([site.assign(lon=site.lon + move) for move in (0, 1e-4, 0.2)])
    targets = targets.assign(year=2018).drop(columns=["price"] + ["site"] * (not with_ids))
    found = ordinary.targets("forecast", targets).run("forecast").read("forecasts")
    assert found.original_median.notna().tolist() == [True, with_ids, False]
    assert found.original_median[0] == pytest.approx(site.price.item(), rel=0.2)


def with_covariates(sites=1200):
    rows, rng = prices(sites, years=3), np.random.default_rng(0)
    rows["area"], rows["use"] = rng.random(len(rows)), rng.choice(["farm", "shop"], len(rows))
    return rows.assign(price=rows.price * np.exp(0.5 * rows.area + 0.2 * (rows["use"] == "shop")))


def test_covariates_are_estimated_and_applied_at_targets(tmp_path):
    project = Project(tmp_path, with_covariates(), transform="log", covariates=["area", "use"])
    targets = pd.DataFrame({"lon": 10.4, "lat": 50.3, "area": 0.5, "use": ["farm", "shop"]})
    project.configure(fit={"frames": 4})
    project.targets("forecast", targets).run()
    effects = project.read("parameters").query("model == 'covariates'").set_index("name")
    assert (abs(effects.estimate - [0.5, 0.2]) < 4 * effects.standard_error).all()
    assert effects.standard_error.max() < 0.005
    assert project.read("forecasts")["mean"].diff()[1] == pytest.approx(
        effects.estimate["use=shop"]
    )
    assert (project.read("predictions")["mean"] - project.read("points").value).std() < 0.01


def test_effects_are_those_of_the_library_and_hold_through_a_later_year(tmp_path):
    rows, names = with_covariates(150), ["area", "use"]
    rows["price"] *= np.exp(np.sin(3 * rows.area) + rows.area * (rows["use"] == "shop"))
    stages = {"fit": LIGHT_FIT | {"boosting": False, "through": rows.year.max().item() - 1}}
    project = Project(tmp_path, rows, stages, transform="log", covariates=names).run("predict")
    points = project.read("screened")
    assert (project.read("predictions")["mean"] - project.read("points").value).std() < 0.02
    early = points[points.year < points.year.max()]
    model = Haarcast(frames=2, screen="off", local_kriging=False, boosting=False)
    model.fit(early.east, early.north, early.value, early.year, early[names])
    found = project.read("effects")
    assert list(found) == list(model.effects)
    assert found.category.dropna().tolist() == ["farm", "shop"]
    numbers = ["value", "effect", "sd", "lower", "upper"]
    np.testing.assert_allclose(found[numbers], model.effects[numbers], atol=1e-6)
    loaded = pipeline.load("effects", tmp_path / "catalog.yaml")
    np.testing.assert_array_equal(loaded["effect"], found.effect)


def test_gaps_go_through_the_stages_as_they_do_through_the_library(tmp_path):
    rows, names = with_covariates(150), ["area", "use", "rate"]
    rows["area"] = rows.area.mask(rows.index % 4 == 1, -9999)
    rows["use"], rows["rate"] = rows["use"].mask(rows.index % 7 == 2), rows.year % 2 / 10
    stages = {"fit": {"frames": 2, "boosting": True}}
    project = Project(tmp_path, rows, stages, transform="log", covariates=names, missing=[-9999])
    targets = {"area": [0.5, None, 1e6, 0.5], "use": ["farm", "farm", "farm", None], "rate": 0.3}
    project.targets("forecast", pd.DataFrame({"lon": 10.4, "lat": 50.3} | targets)).run()
    for notice in (
        f"area is missing in {(rows.area < 0).sum()} of the rows, first in in_2011.csv, line 3, ",
        "use is missing in 1 of the rows, first in forecast_targets.csv, line 5",
        "area is taken as a gap, .* first in row 3",
        "cannot separate the effect of rate from",
    ):
        assert re.search(notice, project.log)
    points, forecasts = project.read("points"), project.read("forecasts").sort_values("target_row")
    assert len(points) == len(rows)
    assert (forecasts.sd[1:] > forecasts.sd.iloc[0]).all()
    with pytest.warns(RuntimeWarning):
        model = Haarcast(**stages["fit"]).fit(
            points.east, points.north, points.value, points.year, points[names]
        )
    found = project.read("predictions").query("year == 2013")[PREDICTED]
    last = points[points.year == 2013]
    with pytest.warns(RuntimeWarning, match="is missing"):
        expected = model.predict(last.east, last.north, 2013, last[names])
    np.testing.assert_allclose(found, expected.to_dataframe()[PREDICTED], atol=1e-6)


def test_the_paper_method_refuses_covariates(tmp_path):
    project = Project(
        tmp_path, with_covariates(50), {"fit": {"method": "paper"}}, covariates=["area"]
    )
    result = project.command("run", "fit")
    assert result.exit_code == 2
    assert "no covariates" in result.output


@pytest.mark.parametrize("sampled", [False, True])
def test_tiles_give_the_same_predictions_as_the_library(tmp_path, fit, sampled, monkeypatch):
    if sampled:
        monkeypatch.setattr("haarcast.sampling._YEAR_ROWS", (300, 300))
        monkeypatch.setattr("haarcast.haar.sample._ROWS_PER_LEVEL", 180)
    names = ["area", "use"] if fit["fit"]["method"] == "ensemble" else []
    settings = fit["fit"] | {"frames": 3}
    project = Project(tmp_path, with_covariates(720), {"fit": settings}, covariates=names)
    points = project.run_in_small_tasks(700_000).read("points")
    model = Haarcast(**settings).fit(
        points.east, points.north, points.value, points.year, points[names]
    )
    last = points[points.year == 2013]
    expected = model.predict(last.east, last.north, [2013, 2014], last[names])
    for dataset, year in (("predictions", 2013), ("forecasts", 2014)):
        assert len(project.files(dataset)) > 3
        found = project.read(dataset).query("year == @year")[PREDICTED]
        np.testing.assert_allclose(
            found, expected.sel(year=year).to_dataframe()[PREDICTED], atol=1e-7
        )
