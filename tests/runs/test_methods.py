"""A method has one path through the code, and every stage reads what it declares."""

import json

import numpy as np
import pytest

from haarcast import Haarcast
from haarcast.methods import METHODS
from haarcast.multiscale import subtrees
from pipeline.execution.build import Build
from stages import STAGES
from tests.runs.project import LIGHT_FIT, QUICK_CHECKS, Project, prices

SMALL = 500_000


def test_a_new_method_is_one_module_and_one_line(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "toy", "tests.runs.yearly_mean_method")
    rows = prices(1500, 3)
    means = np.log(rows.price).groupby(rows.year).mean()

    model = Haarcast("toy").fit(rows.lon, rows.lat, np.log(rows.price), rows.year)
    np.testing.assert_allclose(model.predict([10.5], [50.2])["mean"][:, 0], means)

    stages = QUICK_CHECKS | {"fit": LIGHT_FIT | {"method": "toy"}}
    project = Project(tmp_path, rows, stages, transform="log")
    project.run_in_small_tasks(SMALL, ["predict", "forecast", "validate"])
    assert len(project.files("predictions")) > 3 * len(means)
    predictions = project.read("predictions")
    np.testing.assert_allclose(predictions["mean"], means[predictions.year])
    np.testing.assert_allclose(project.read("forecasts")["mean"], means[2013])
    rmse = project.read("scores").query("year.isna()").set_index(["scheme", "method"]).rmse
    assert rmse["hidden_sites", "model"] == pytest.approx(rmse["hidden_sites", "yearly_mean"])
    assert rmse["hidden_sites", "ensemble"] < rmse["hidden_sites", "model"] / 2


def test_an_unknown_method_is_refused_with_the_choices(tmp_path):
    result = Project(tmp_path, prices(), {"fit": {"method": "kriging"}}).command("run")
    assert result.exit_code == 2
    assert "'ensemble' or 'paper'" in result.output


def test_validate_scores_each_method_as_choosing_it_would(tmp_path):
    def scores(method):
        stages = QUICK_CHECKS | {"fit": {"method": method, "frames": 2}}
        project = Project(tmp_path / method, prices(100, 4), stages).run("validate")
        assert project.log.count("With method: ") == 3
        return project.read("scores").query("year.isna()").set_index(["method", "scheme"]).rmse

    default, paper = scores("ensemble"), scores("paper")
    assert default["paper"].equals(paper["model"])
    assert paper["ensemble"].equals(default["model"])


def test_every_declared_input_is_read(tmp_path, monkeypatch, fit):
    asked, inputs = set(), Build.inputs.func

    def watched(build):
        class Watched(dict):
            def __getitem__(self, name):
                asked.add((build.stage.name, name))
                return super().__getitem__(name)

        return Watched(inputs(build))

    monkeypatch.setattr(Build, "inputs", property(watched))
    stages = QUICK_CHECKS | {"fit": LIGHT_FIT | fit["fit"], "grid": {"shape": [9, 9]}}
    Project(tmp_path, prices(years=3), stages).run("report", "fill")
    assert asked == {(stage.name, name) for stage in STAGES for name in stage.inputs}


def test_only_filter_makes_the_pass_up_the_trees(tmp_path, monkeypatch):
    stages = {"fit": {"frames": 4}, "forecast": {"horizon": 6}}
    project = Project(tmp_path / "tiled", prices(1500, 3), stages).run("fit")
    whole = project.copy(tmp_path / "whole").run("forecast")
    project.run_in_small_tasks(3 * SMALL, ["filter"])
    assert set(project.read("messages").tree) == set(range(4))
    monkeypatch.delattr(subtrees, "filter_tile")
    project.run_in_small_tasks(3 * SMALL)
    project.assert_same(whole, ["forecasts"])


def test_tiles_agree_for_years_before_between_and_after_a_long_record(tmp_path, fit):
    rows = prices(300, 16).query("year != 2015")
    targets = rows.query("year == 2011")[["lon", "lat"]]
    targets = targets.assign(year=np.resize([2005, 2010, 2015, 2020, 2031], len(targets)))
    whole = Project(tmp_path / "whole", rows, fit, transform="log").targets("predict", targets)
    whole.configure(fit={"frames": 3}, predict={"map_cells": 100})
    tiled = whole.run("fit").copy(tmp_path / "tiled").run_in_small_tasks(2_000_000, ["predict"])
    assert len(tiled.files("predictions")) > 10
    tiled.assert_same(whole.run("predict"), ["predictions"], 1e-6)


def test_many_targets_in_one_tile_are_shared_among_tasks(tmp_path, fit):
    stages = {"fit": fit["fit"] | {"frames": 2}, "predict": {"map_cells": 2500}}
    whole = Project(tmp_path / "whole", prices(100, 3), stages).run("fit")
    parted = whole.copy(tmp_path / "parted").run_in_small_tasks(2_000_000, ["predict"])
    assert len(parted.files("maps")) > 2 * 4
    parted.assert_same(whole.run("predict"), ["predictions", "maps"])


def test_trouble_in_a_model_reaches_the_terminal_only_if_the_results_use_it(tmp_path, fit):
    project = Project(tmp_path, prices(70, 4, seed=3), fit).run("fit")
    lock = json.loads((tmp_path / "out/catalog.lock.json").read_text())
    notices = " ".join(lock["datasets"]["parameters"]["notices"])
    assert "Matsuda's model for single years, which the results do not use, stopped" in notices
    assert "do not use" not in project.log
    in_use = "The fit of Matsuda's model stopped at a bound for d." in project.log
    assert in_use == (fit["fit"]["method"] == "paper")
