"""The `surfaces` dataset, the random walk and reports of trouble, through the command."""

import json

import numpy as np
import pandas as pd
import pytest

from haarcast import optimisation
from tests.haarcast.matsuda.simulated import Truth, Wave, simulate_years
from tests.runs.project import Project, prices

ALL = ["C", "d", "rho"]
WEST, SOUTH, SIDE = 3 * 2**17, 30 * 2**17, 2**16
"""A square in metres that the domain snaps to, so that it is the simulation's unit square."""


def planar_project(folder, truth, stages, years=8, sites=3000):
    rng = np.random.default_rng(0)
    panel = simulate_years(truth, rng.random((sites, 2)), years, rng)
    rows = pd.concat(
        pd.DataFrame(
            {"x": WEST + SIDE * at[:, 0], "y": SOUTH + SIDE * at[:, 1], "value": value}
        ).assign(year=year)
        for year, (at, value) in enumerate(panel, 2001)
    )
    columns = {name: name for name in rows}
    return Project(folder, rows, stages, columns=columns, crs="EPSG:32654", transform="none")


def space_time(project):
    return project.read("parameters").query("model == 'space_time'").set_index("name")


def surface_columns(project):
    return set(project.read("surfaces")) - {"row", "col", "x", "y"}


def test_the_surface_of_rho_lies_where_it_was_simulated(tmp_path):
    truth = Truth(atanh_rho=Wave(0.6, 0.6, (1, -2), 1.0))
    stages = {"fit": {"method": "paper", "surfaces": ["rho"]}}
    grid = planar_project(tmp_path, truth, stages).run("fit").read("surfaces")
    expected = truth.surface("rho", (grid.x - WEST) / SIDE, (grid.y - SOUTH) / SIDE)
    assert np.corrcoef(grid.rho, expected)[0, 1] > 0.9
    assert 0.5 < ((grid.rho - expected) / grid.rho_se).std() < 1.5
    assert grid.col.corr(grid.x) == pytest.approx(1)
    assert grid.row.corr(grid.y) == pytest.approx(-1)


def test_by_default_the_ensemble_describes_rho_without_using_it(tmp_path, ordinary):
    grid = ordinary.read("surfaces")
    assert grid.rho.between(-1, 1).all()
    assert (grid.rho_se > 0).all()
    without = ordinary.copy(tmp_path / "without")
    without.configure(fit={"surfaces": []})
    assert not without.run().files("surfaces")
    ordinary.assert_same(without, ["predictions", "forecasts"])


def test_the_papers_method_predictions_with_surfaces_only_when_asked(tmp_path, built_once):
    project = built_once("paper").copy(tmp_path / "copy")
    assert not project.files("surfaces")
    constant = project.read("forecasts")
    project.configure(fit={"surfaces": ALL})
    project.run()
    assert surface_columns(project) == {*ALL, "C_se", "d_se", "rho_se"}
    assert (project.read("surfaces")[["C", "C_se", "d_se", "rho_se"]] > 0).all(axis=None)
    assert project.predictions_are_finite("predictions")
    assert project.predictions_are_finite("forecasts")
    assert not np.allclose(project.read("forecasts")["mean"], constant["mean"])


def test_one_year_has_no_surface_of_rho(tmp_path, fit):
    project = Project(tmp_path, prices(years=1), fit, transform="log")
    project.configure(fit={"frames": 2, "surfaces": ["rho"]})
    assert not project.run("fit").files("surfaces")
    project.configure(fit={"surfaces": ALL})
    assert surface_columns(project.run("predict")) == {"C", "C_se", "d", "d_se"}
    assert project.predictions_are_finite("predictions")


def test_a_random_walk_keeps_its_pattern_and_grows_less_certain(tmp_path, fit):
    project = planar_project(tmp_path, Truth(depth=3, start_ratio=4.0), fit, years=5, sites=600)
    project.configure(fit={"frames": 4, "dynamics": "random_walk", "surfaces": ALL})
    project.configure(forecast={"horizon": 3})
    forecasts = project.run("forecast").read("forecasts")
    assert list(space_time(project).index) == ["sigma2", "C", "d", "start_ratio"]
    assert surface_columns(project) == {"C", "C_se", "d", "d_se"}
    near, far = (forecasts[forecasts.year == year].reset_index() for year in (2006, 2008))
    assert (far["mean"] - near["mean"]).std() < 0.01 * near["mean"].std()
    assert (far.sd > near.sd).all()


def test_a_fit_that_runs_out_of_steps_is_reported(tmp_path, fit, monkeypatch):
    monkeypatch.setattr(optimisation, "_MOST_STEPS", 1)
    project = Project(tmp_path, prices(), fit).run("fit")
    fitted = project.read("parameters").query("model != 'mean'")
    assert set(fitted.status) == {"not converged"}
    lock = json.loads((tmp_path / "out/catalog.lock.json").read_text())
    on_record = " ".join(lock["datasets"]["parameters"]["notices"])
    assert on_record.count("did not converge") == fitted.model.nunique()
    title = {"ensemble": "the default model", "paper": "Matsuda's model"}[fit["fit"]["method"]]
    assert f"The fit of {title} did not converge" in project.log


def test_a_fit_at_a_bound_is_reported(tmp_path):
    rougher_than_allowed = Truth(d=Wave(0.0))
    stages = {"fit": {"method": "paper", "surfaces": ["rho"]}}
    project = planar_project(tmp_path, rougher_than_allowed, stages, years=3).run("fit")
    estimates = space_time(project)
    assert estimates.status.to_dict() == {"sigma2": "ok", "C": "ok", "d": "at bound", "rho": "ok"}
    assert list(estimates.index[estimates.standard_error.isna()]) == ["d"]
    assert "The fit of Matsuda's model stopped at a bound for d." in project.log
    assert (project.read("surfaces").rho_se > 0).all()
