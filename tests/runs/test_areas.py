"""The `areas` stage against simulated truths, with the polygons that people have."""

import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import box

from tests.haarcast.fields import hills
from tests.runs.project import LIGHT_FIT, Project, prices

RING = box(0.1, 0.1, 0.6, 0.6) - box(0.2, 0.2, 0.5, 0.5)
SHAPES = {
    "ring": RING,
    "pair": box(0.05, 0.7, 0.25, 0.9) | box(0.7, 0.05, 0.9, 0.25),
    "overlap": box(0.4, 0.4, 0.8, 0.8),
    "speck": box(0.3, 0.8, 0.3001, 0.8001),
    "sliver": shapely.Polygon([(0.1, 0.1), (0.9, 0.9), (0.9, 0.902)]),
}


def hilly(sites=900, years=3):
    rng = np.random.default_rng(0)
    (x, y), year = np.tile(rng.random((2, sites)), years), np.arange(years).repeat(sites)
    value = hills(x, y, year) + rng.normal(0, 0.1, len(x))
    columns = {"lon": x, "lat": y, "year": 2011 + year, "price": value}
    return pd.DataFrame(columns | {"site": np.arange(len(x)) % sites})


def with_areas(project, shapes, crs=None, file="areas.geojson", **keys):
    names, geometry = zip(*(shapes.items() if isinstance(shapes, dict) else shapes), strict=True)
    frame = geopandas.GeoDataFrame({"name": names}, geometry=list(geometry), crs=4326)
    (frame.to_crs(crs) if crs else frame).to_file(project.folder / file)
    project.configure(areas={"path": file, "id": "name"} | keys)
    return project


def planar(folder, rows, fit=None, **source):
    stages = {"fit": {"frames": 4} | (fit or {})}
    return Project(folder, rows, stages, **{"crs": None, "transform": "none"} | source)


def means(project):
    return project.read("area_means").set_index(["area", "year"]).sort_index()


def true_mean(shape, surface):
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    x, y = (np.random.default_rng(0).dirichlet([1, 1, 1], 50_000) @ corners).T
    return np.average(surface(x, y).mean(axis=0), weights=shapely.area(triangles))


@pytest.fixture(scope="module")
def shaped(tmp_path_factory):
    return with_areas(planar(tmp_path_factory.mktemp("shaped"), hilly()), SHAPES).run("areas")


@pytest.mark.parametrize("name", SHAPES)
def test_every_kind_of_polygon_gets_its_true_mean_and_its_sites(shaped, name):
    rows, first = means(shaped).loc[name], hilly(years=1)
    truth = [true_mean(SHAPES[name], lambda x, y, t=t: hills(x, y, t)) for t in range(3)]
    past = rows[~rows.is_forecast]
    assert list(rows.index) == [2011, 2012, 2013, 2014]
    assert (np.abs(past["mean"] - truth) < 3.5 * past.sd).all()
    assert (past.sd < (0.12 if name == "speck" else 0.04)).all()
    assert list(rows.sites) == [
        shapely.contains_xy(SHAPES[name], first.lon, first.lat).sum()
    ] * 3 + [0]
    assert rows.sd[2014] > rows.sd[2013]
    assert "index" not in rows


def test_tiles_give_the_same_figures(shaped, tmp_path):
    tiled = shaped.copy(tmp_path / "tiled")
    for dataset in ("states", "area_means"):  # So that `filter` and `areas` run again.
        shutil.rmtree(tiled.folder / "out" / dataset)
    tiled.run_in_small_tasks(1_000_000, ["areas"])
    assert len(tiled.files("messages")) > 1
    pd.testing.assert_frame_equal(means(tiled), means(shaped), rtol=1e-6, atol=1e-8)


def test_weights_by_sites_average_the_predictions_at_the_sites(tmp_path):
    project = planar(tmp_path, hilly(400, 2))
    with_areas(project, {n: SHAPES[n] for n in ("ring", "speck")}, weights="sites")
    at_sites = project.run("predict", "areas").read("predictions")
    inside = at_sites[shapely.contains_xy(RING, at_sites.x, at_sites.y)].groupby("year")
    found = means(project).loc["ring"][:2]
    np.testing.assert_allclose(found["mean"], inside["mean"].mean(), atol=1e-8)
    assert (found.sd < inside.sd_surface.mean() / 2).all()
    assert "Averaged by area, for want of sites: 'speck'" in project.log


def test_the_index_stays_flat_when_sales_move_to_the_cheap_side(tmp_path):
    rng = np.random.default_rng(0)
    year = np.arange(6).repeat(500)
    x, y = rng.beta(2 - year / 4, 0.75 + year / 4), rng.random(len(year))
    price = np.exp(12 + 1.5 * x + 0.2 * np.sin(6 * y) + rng.normal(0, 0.1, len(year)))
    sales = pd.DataFrame({"lon": x, "lat": y, "year": 2011 + year, "price": price})
    naive = np.log(sales.price).groupby(year).mean()
    assert naive[5] - naive[0] < -0.6
    project = planar(tmp_path, sales.reset_index(names="site"), transform="log")
    town = means(with_areas(project, {"town": box(0, 0, 1, 1)}).run("areas")).loc["town"]
    assert np.abs(town["index"] - 100).max() < 2.5
    # Three sd, since all years share the base year's noise and so miss together.
    assert (np.abs(town["index"] - 100) <= 0.75 * (town.index_upper - town.index_lower)).all()
    assert (town.index_upper - town.index_lower)[:6].max() < 6


def test_an_index_of_returns_compounds_them_from_its_base_year(tmp_path):
    project = Project(tmp_path, prices(150), {"fit": LIGHT_FIT, "areas": {"base_year": 2013}}).run(
        "areas"
    )
    rows = means(project).loc["all"]
    total = rows["mean"].cumsum()
    np.testing.assert_allclose(rows["index"], 100 * np.exp((total - total[2013]) / 100))
    assert rows.index_lower[2013] == rows.index_upper[2013] == 100
    assert (np.diff(np.log(rows.index_upper / rows.index_lower).loc[2013:]) > 0).all()
    project.configure(areas={"base_year": 1990})
    assert "base_year is 1990, which has no data" in project.command("run", "areas").output


@pytest.fixture(scope="module")
def in_degrees(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("degrees"), prices(200, 3), {"fit": {"frames": 4}})
    wards = {"=西": box(10, 50, 10.4, 50.5), "007": box(10.4, 50.1, 10.8, 50.4)}
    dense = {name: shape.segmentize(0.01) for name, shape in wards.items()}
    return project, dense, means(with_areas(project, dense).run("areas"))


@pytest.mark.parametrize(("file", "crs"), [("areas.gpkg", 25832), ("areas.shp", 3857)])
def test_the_file_and_its_system_do_not_matter(in_degrees, file, crs):
    project, wards, expected = in_degrees
    found = means(with_areas(project, wards, crs, file).run("areas"))
    assert set(found.index.levels[0]) == set(wards)
    assert list(found.sites) == list(expected.sites)
    assert (np.abs(found["mean"] - expected["mean"]) < expected.sd / 10).all()


def test_an_export_has_each_areas_figures_on_its_polygon(in_degrees):
    project, wards, _ = in_degrees
    stored = means(with_areas(project, wards, 25832, "areas.gpkg").run("areas"))
    assert project.command("export", "area_means", str(project.folder / "out.gpkg")).exit_code == 0
    found = geopandas.read_file(project.folder / "out.gpkg").set_index(["area", "year"])
    np.testing.assert_array_equal(found.sort_index()["index"], stored["index"])
    assert all((shape ^ wards[name]).area < 1e-5 for (name, _), shape in found.geometry.items())


def test_a_bow_tie_is_repaired_and_namesakes_are_joined(in_degrees):
    project, wards, _ = in_degrees
    bow = shapely.Polygon([(10, 50), (10.4, 50.4), (10.4, 50), (10, 50.4)])
    with_areas(project, [("bow", bow), *(("both", each) for each in wards.values())]).run("areas")
    assert "repaired the invalid outline of 'bow'" in project.log
    assert "count as one area: 'both'" in project.log
    areas = shapely.area(shapely.from_wkb(project.read("area_shapes").geometry))
    np.testing.assert_allclose(areas, [0.08, 0.32])


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ({"road": shapely.LineString([(10, 50), (11, 50)])}, "no polygon with an area for 'road'"),
        ({"nowhere": None, "ward": box(10, 50, 11, 51)}, "with an area for 'nowhere'"),
        ({"swapped": box(50, 10, 51, 11)}, "x comes before y"),
        ({"": box(10, 50, 11, 51)}, "has no name"),
    ],
)
def test_unusable_polygons_are_refused_by_name(in_degrees, shapes, cause):
    result = with_areas(in_degrees[0], shapes).command("run", "areas")
    assert result.exit_code == 2
    assert cause in result.output


def test_means_follow_the_maps_covariates(tmp_path):
    rows = hilly(400, 1).assign(height=lambda t: np.sin(40 * t.lon))
    rows["price"] += 3 * rows.height
    x, y = np.mgrid[0:1:201j, 0:1:21j].reshape(2, -1)
    pd.DataFrame({"lon": x, "lat": y, "height": np.sin(40 * x)}).to_csv(tmp_path / "heights.csv")
    project = planar(tmp_path, rows, covariates=["height"], map_covariates="heights.csv")
    ridge = box(np.pi / 4 + 0.02, 0.2, np.pi / 4 + 0.06, 0.8)
    found = means(with_areas(project, {"ridge": ridge}).run("areas"))["mean"].item()
    truth = true_mean(ridge, lambda x, y: hills(x, y) + 3 * np.sin(40 * x))
    assert found == pytest.approx(truth, abs=0.15)


def test_a_method_without_a_joint_law_says_that_its_intervals_are_bounds(tmp_path):
    project = with_areas(planar(tmp_path, hilly(400, 2), {"method": "paper"}), {"ring": RING})
    first = means(project.run("areas")).iloc[0]
    assert first.lower < true_mean(RING, hills) < first.upper
    assert "upper bounds" in project.log
