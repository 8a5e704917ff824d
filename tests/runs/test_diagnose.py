"""The `diagnose` stage, through the command."""

import json

import numpy as np
import pandas as pd
import pytest

from haarcast.lattice.gridding import Grid
from haarcast.lattice.specification import check_model, check_residuals
from tests.runs.project import LIGHT_FIT, Project, prices
from tests.shared_data import shared_file

QUICK = {"fit": LIGHT_FIT | {"method": "paper"}, "validate": {"origins": 0, "folds": 2}}
PLANAR = {"crs": None, "transform": "none"}
XY = {"x": "x", "y": "y", "year": "year", "value": "value"}


def attrs(project):
    lock = json.loads((project.folder / "out" / "catalog.lock.json").read_text())
    return lock["datasets"]["tests"]["attrs"]


def planar(folder, lattices, **diagnose):
    """A point in the middle of each cell that has a value, and a year for each lattice."""
    year, row, col = np.indices(lattices.shape).reshape(3, -1)
    rows, cols = lattices.shape[1:]
    points = {"year": 2001 + year, "x": col + 0.5, "y": rows - row - 0.5, "value": lattices.ravel()}
    stages = QUICK | {"grid": {"shape": [rows, cols], "bounds": [0, 0, cols, rows]}}
    stages |= {"diagnose": diagnose}
    return Project(folder, pd.DataFrame(points).dropna(), stages, columns=XY, **PLANAR)


def walks(years, rows, cols):
    return np.random.default_rng(0).standard_normal((years, rows, cols)).cumsum(axis=2)


def test_results_match_the_library(tmp_path):
    lattices = walks(1, 18, 24)
    project = planar(tmp_path, lattices, models=["sar", "white_noise"], by_axis=True)
    tests = project.run("diagnose").read("tests").set_index(["subject", "model"]).sort_index()
    expected = check_model(lattices[0], "white_noise").statistics
    assert list(tests.loc["data", "white_noise"].statistic) == pytest.approx([*expected.values()])
    hidden = project.read("residuals").query("scheme == 'hidden_sites'")
    scores = (hidden.value - hidden["mean"]) / hidden.sd
    gridded = Grid((18, 24), (0, 0, 24, 18)).means(hidden.x.values, hidden.y.values, scores.values)
    expected, found = check_residuals(*gridded).statistics, tests.loc["residuals", "white_noise"]
    assert list(found.statistic) == pytest.approx([*expected.values()])
    assert set(found.cells) == {len(hidden)}
    sar = project.read("whittle_fits").query("model == 'sar'").set_index("parameter").estimate
    assert sar["ar_x"] > 0.4 > 0.1 > abs(sar["ar_y"])
    facts = attrs(project)["facts"]["2001"]
    assert "white_noise" in facts["rejected"]
    assert facts["verdict"] in project.log


def test_unsuitable_years_and_residuals_leave_the_rest(tmp_path):
    lattices = walks(3, 7, 8)
    lattices[1], lattices[2, 2:] = 3.0, np.nan
    project = planar(tmp_path, lattices).run("diagnose")
    tests, found = project.read("tests"), attrs(project)
    assert (set(tests.year), set(tests.subject), len(tests)) == ({2001}, {"data"}, 25)
    assert "30 are needed" in found["facts"]["2001"]["untested"]["residuals"]
    assert "values are equal" in found["skipped"]["2002"]
    assert "16 cells" in found["skipped"]["2003"]
    assert "Skipped the lattice of 2002" in project.log


def test_one_row_is_tested_as_a_series(tmp_path):
    project = planar(tmp_path, walks(1, 1, 200), by_axis=True).run("diagnose")
    assert set(project.read("whittle_fits").parameter) == {"variance", "ar", "car", "ma", "exp"}
    assert (project.read("tests").query("model == 'white_noise'").p_value[:5] == 0.005).all()


def test_a_lattice_beyond_the_memory_limit_names_the_remedy(tmp_path):
    project = planar(tmp_path, walks(1, 10, 10))
    project.configure(grid={"shape": [200, 200]})
    project.run("grid", "validate").run_in_small_tasks(20_000_000, ["diagnose"])
    assert "--memory-limit" in attrs(project)["skipped"]["2001"]


def test_workers_change_nothing(tmp_path):
    one, two = (Project(tmp_path / name, prices(400, 3), QUICK) for name in ("one", "two"))
    one.run("diagnose", "--workers", "1")
    two.run("diagnose", "--workers", "2")
    one.assert_same(two, ["tests", "whittle_fits"], tolerance=1e-6)
    assert "Of 2 years, the data reject white_noise in" in one.log


def test_the_wheat_plots_reject_white_noise_and_give_the_exact_likelihoods_car(tmp_path):
    plots = pd.read_csv(shared_file("mercer_hall_wheat.csv"))
    grain = plots.pivot_table("grain", "row", "col").to_numpy()[::-1]
    project = planar(tmp_path, grain[None], by_axis=True)
    car = project.run("diagnose").read("whittle_fits").query("model == 'car'")[1:]
    assert car.estimate.tolist() == pytest.approx([0.364, 0.114], abs=0.01)
    assert car.standard_error.between(0.015, 0.03).all()
    white = project.read("tests").query("subject == 'data' and model == 'white_noise'")
    assert len(white) == 5
    assert (white.p_value <= 0.05).all()
