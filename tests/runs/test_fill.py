import numpy as np
import pandas as pd
import pytest

from tests.haarcast.lattice.moving_average import hide, ma_field
from tests.runs.lattice_project import lattice_project
from tests.runs.project import Project
from tests.shared_data import shared_file


def errors_inside(project, truths):
    rows = project.read("filled").query("inside")
    truth = np.array(truths)[rows.year - 2001, rows.row, rows.col]
    return rows.assign(truth=truth, error=rows["mean"] - truth)


@pytest.mark.parametrize("method", ["ar", "periodogram"])
def test_hidden_cells_of_a_known_field(tmp_path, method):
    rng = np.random.default_rng(0)
    field = ma_field((200, 200), 0.1, rng)
    project = lattice_project(tmp_path, [hide(field, 0.05, rng)], fill={"method": method})
    rows = errors_inside(project.run("fill"), [field])
    assert len(rows) == 2000
    assert (rows.error**2).mean() < 0.9
    assert (rows.error.abs() < 1.96 * rows.sd).mean() == pytest.approx(0.95, abs=0.015)
    ring = project.read("filled").query("not inside")
    assert len(ring) == 202**2 - 200**2
    assert (ring.x - ring.col).tolist() == (-ring.y - ring.row).tolist() == [0.5] * len(ring)
    assert ring.sd.mean() > rows.sd.mean()


def test_los_angeles(tmp_path):
    blocks = pd.read_csv(shared_file("california_housing.csv")).assign(year=1990)
    grid = {"shape": [14, 23], "bounds": [-118.44, 33.75, -117.75, 34.17]}
    columns = {"x": "longitude", "y": "latitude", "value": "median_house_value"}
    project = Project(tmp_path / "whole", blocks, {"grid": grid}, columns=columns, transform="none")
    cells = project.run("fill").read("lattice")
    empty = cells[cells.value.isna()].merge(project.read("filled"), on=["row", "col", "x", "y"])
    assert len(empty) == 8
    assert empty["mean"].between(cells.value.min(), cells.value.max()).all()

    lattice, rng = cells.value.to_numpy().reshape(14, 23), np.random.default_rng(0)
    trials = [hide(lattice, 0.1, rng) for _ in range(5)]
    rows = errors_inside(lattice_project(tmp_path / "hidden", trials).run("fill"), [lattice] * 5)
    assert (rows.error**2).mean() < 0.6 * rows.truth.var()
