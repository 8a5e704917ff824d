import re

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import Project, prices
from tests.shared_data import shared_file

BOUNDS = [10.1, 50.1, 10.8, 50.5]


def gridded(folder, rows, **source):
    settings = {key: source.pop(key) for key in ("shape", "bounds") if key in source}
    return Project(folder, rows, {"grid": settings}, **{"transform": "none"} | source).run("grid")


def table(x, y, value=1.0):
    rows = pd.DataFrame({"lon": x, "lat": y, "price": value, "year": 2000})
    return rows.assign(site=rows.index)


def test_cells_hold_the_means_of_their_points(tmp_path, monkeypatch):
    monkeypatch.setattr("stages.lattice.grid.build._CELLS_PER_FILE", 50)
    rows = prices()
    project = gridded(tmp_path, rows, shape=[10, 14], bounds=BOUNDS)
    rows = rows.assign(row=(50.5 - rows.lat) // 0.04, col=(rows.lon - 10.1) // 0.05)
    inside = rows[rows.row.between(0, 9) & rows.col.between(0, 13)]
    expected, lattice = inside.groupby(["year", "row", "col"]).price, project.read("lattice")
    assert len(lattice) == 5 * 140
    assert lattice.value.isna().equals(lattice["count"] == 0)
    assert lattice.dropna()["count"].tolist() == expected.size().tolist()
    np.testing.assert_allclose(lattice.value.dropna(), expected.mean())
    np.testing.assert_allclose(lattice.y, 50.48 - 0.04 * lattice.row)
    assert f"{len(rows) - len(inside):,} points lie outside" in project.log


def test_a_cell_owns_its_west_and_north_edges_exactly(tmp_path):
    edges = np.arange(8)
    rows = table((10.1 + edges / 10).round(1), (50.8 - edges / 10).round(1))
    lattice = gridded(tmp_path, rows, shape=[7, 7], bounds=[10.1, 50.1, 10.8, 50.8]).read("lattice")
    assert lattice["count"].to_numpy().reshape(7, 7).tolist() == np.eye(7).tolist()


def test_los_angeles_has_the_published_counts(tmp_path):
    homes = pd.read_csv(shared_file("california_housing.csv"))
    columns = {"x": "longitude", "y": "latitude", "value": "median_house_value", "year": "year"}
    box = {"shape": [14, 23], "bounds": [-118.44, 33.75, -117.75, 34.17]}
    project = gridded(tmp_path, homes.assign(year=1990), columns=columns, **box)
    counts = project.read("lattice")["count"]
    assert (counts.sum(), (counts == 0).sum()) == (5259, 8)
    assert set(project.read("suspects").reason) == {"gross error"}


def test_a_typo_makes_no_hole_in_a_complete_lattice(tmp_path):
    x, y = np.indices((12, 12)).reshape(2, -1) / 10 + [[10.05], [50.05]]
    rows = table(x, y).assign(price=100 + np.random.default_rng(0).normal(size=144))
    rows.loc[50, "price"] *= 10
    lattice = gridded(tmp_path, rows, shape=[12, 12], bounds=[10, 50, 11.2, 51.2]).read("lattice")
    assert (lattice["count"] == 1).all()
    assert lattice.value.between(95, 105).all()


def test_the_default_holds_every_point_in_cells_square_on_the_ground(tmp_path):
    rows = prices(sites=2000)
    lattice = gridded(tmp_path, rows).read("lattice")
    assert lattice["count"].sum() == len(rows)
    assert 3 < lattice["count"].mean() < 5
    width, height = (np.diff(np.unique(lattice[axis]))[0] for axis in "xy")
    assert width * np.cos(np.radians(50.3)) == pytest.approx(height, rel=0.1)


def test_the_default_leaves_out_a_few_remote_sites(tmp_path):
    rows = prices()
    rows = rows.assign(lon=rows.lon + 14 * (rows.site == "0"))
    project = gridded(tmp_path, rows)
    assert project.read("lattice").x.max() < 11
    assert "5 points lie outside" in project.log


def test_points_on_a_lattice_keep_it(tmp_path):
    row, col = np.divmod(np.delete(np.arange(12 * 17), [20, 21, 100]), 17)
    lattice = gridded(tmp_path, table(3 + col / 3, 9 - 2.5 * row, row * col), crs=None).read(
        "lattice"
    )
    assert (len(lattice), lattice["count"].sum()) == (12 * 17, 12 * 17 - 3)
    assert (lattice.value == lattice.row * lattice.col)[lattice["count"] > 0].all()


@pytest.mark.parametrize("settings", [{}, {"bounds": [179.4, 49.9, -179.5, 50.6]}])
def test_a_lattice_may_cross_the_antimeridian(tmp_path, settings):
    rows = prices().assign(lon=lambda rows: (rows.lon + 169.5 + 180) % 360 - 180)
    lattice = gridded(tmp_path, rows, **settings).read("lattice")
    assert lattice["count"].sum() == len(rows)
    assert lattice.x.abs().between(179, 180).all()


def test_a_new_year_is_the_only_one_gridded(tmp_path):
    rows = prices()
    project = gridded(tmp_path / "grown", rows[rows.year < 2015])
    project.put(rows[rows.year == 2015])
    assert re.search(r"lattice: \d+ rows, 4 of 5 years kept", project.run("grid").log)
    project.assert_same(gridded(tmp_path / "fresh", rows), ["lattice"], 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shape": [100_000, 100_000]}, "the limit is 16,777,216"),
        ({"bounds": [10, 51, 11, 50]}, "must enclose an area"),
        ({"bounds": [50, 10, 51, 11]}, "No point lies within"),
    ],
)
def test_a_bad_lattice_is_refused_by_name(tmp_path, settings, message):
    result = Project(tmp_path, prices(), {"grid": settings}).command("run", "grid")
    assert result.exit_code == 2
    assert message in result.output
