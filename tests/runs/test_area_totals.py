"""Areas' means in the source's units, totals, weights and covariates, against plain sums."""

import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pyproj import Geod
from shapely import box

import pipeline
from stages.areas.ground import ground_scale
from stages.areas.weight_files import WeightRaster
from stages.projection import Projection
from tests.runs.project import LIGHT_FIT, Project
from tests.runs.test_areas import hilly, means, planar, with_areas

WARDS = {"west": box(0, 0, 0.5, 1), "east": box(0.5, 0, 1, 0.6), "plot": box(0.7, 0.7, 0.71, 0.72)}
TOTALS = ["total_lower", "total", "total_upper"]


def grid(side):
    """The centres of a raster's pixels over the unit square, in its order."""
    row, col = np.divmod(np.arange(side**2), side)
    return pd.DataFrame({"lon": (col + 0.5) / side, "lat": 1 - (row + 0.5) / side})


def write_raster(path, values, width=1.0):
    side = len(values)
    place = rasterio.Affine(width / side, 0, 0, 0, -1 / side, 1)
    keys = {"crs": "EPSG:4326", "transform": place, "dtype": "float64", "nodata": -1}
    with rasterio.open(path, "w", "GTiff", side, side, 1, **keys) as file:
        file.write(values, 1)


def within(name, places):
    return places[shapely.contains_xy(WARDS[name], places.lon, places.lat)]


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    """A log field that was surveyed in 2011 and 2013, and predicted on a grid."""
    rows = hilly(500).query("year != 2012").assign(price=lambda t: np.exp(t.price))
    project = Project(
        tmp_path_factory.mktemp("surveyed"), rows, {"fit": LIGHT_FIT}, transform="log"
    )
    project.targets("predict", grid(40).assign(year=2013))
    with_areas(project, WARDS).run("predict", "areas")
    return project, means(project), project.read("predictions")


def test_the_total_is_the_maps_mean_times_the_ground_on_the_ellipsoid(surveyed):
    _, found, fine = surveyed
    for name in ("west", "east"):
        row, outline = found.loc[name, 2013], WARDS[name].segmentize(0.01)
        assert row.original_mean == pytest.approx(within(name, fine).original_mean.mean(), rel=0.01)
        assert row.original_mean > 1.05 * np.exp(row["mean"])
        ground = abs(Geod(ellps="GRS80").geometry_area_perimeter(outline)[0]) / 1e6
        assert row.total / row.original_mean == pytest.approx(ground, rel=1e-5)
    assert (np.diff(found[TOTALS]) > 0).all()


def test_ground_far_from_the_planes_centre_is_not_enlarged():
    plane = Projection("EPSG:4326", "+proj=sterea +lat_0=50 +lon_0=10 +ellps=GRS80 +units=m")
    east, north = np.array([[0, 1e3, 1e3, 0], [0, 0, 1e3, 1e3]]) + 2.8e6
    true = Geod(ellps="GRS80").polygon_area_perimeter(*plane.inverse(east, north))[0] / 1e6
    assert true < 0.85
    assert 1e6 * ground_scale(plane, east, north).mean() == pytest.approx(true, rel=1e-5)


def test_a_year_between_surveys_has_a_wider_figure(surveyed):
    west = surveyed[1].loc["west"]
    assert list(west.index) == [2011, 2012, 2013, 2014]
    assert (west.sites[2012], west.is_forecast[2012]) == (0, False)
    assert west.sd[2012] > max(west.sd[2011], west.sd[2013])


def test_cubes_carry_the_totals(surveyed, tmp_path):
    project = surveyed[0]
    assert project.command("export", "area_means", str(tmp_path / "out.csv")).exit_code == 0
    assert set(TOTALS) <= set(pd.read_csv(tmp_path / "out.csv"))
    cube = pipeline.cube("area_means", project.folder / "catalog.yaml")
    assert cube.total.dims == ("year", "area")


@pytest.mark.parametrize("file", ["people.tif", "people.csv"])
def test_weights_give_the_weighted_sums_of_the_map(surveyed, file):
    project, _, fine = surveyed
    people = fine.assign(people=np.random.default_rng(0).gamma(0.3, 100, 1600) * fine.lat**3)
    write_raster(project.folder / "people.tif", people.people.to_numpy().reshape(40, 40))
    people[["lon", "lat", "people"]].to_csv(project.folder / "people.csv", index_label="id")
    wards = WARDS if file.endswith("tif") else {name: WARDS[name] for name in ("west", "east")}
    found = means(with_areas(project, wards, weights={"path": file}).run("areas"))
    for name in ("west", "east"):
        row, own = found.loc[name, 2013], within(name, people)
        assert row.total / row.original_mean == pytest.approx(own.people.sum(), rel=2e-3)
        assert row.total == pytest.approx(own.people @ own.original_mean, rel=0.015)
        assert row["mean"] == pytest.approx(np.average(own["mean"], weights=own.people), abs=0.015)
    if "plot" in wards:  # It covers 0.32 of one pixel.
        row = found.loc["plot", 2013]
        assert row.total / row.original_mean == pytest.approx(0.32 * people.people[468], rel=0.02)


def test_an_area_across_the_seam_of_a_raster_gets_its_share_of_the_pixels():
    plane = Projection("EPSG:4326", "+proj=sterea +lat_0=50 +lon_0=180 +ellps=GRS80 +units=m")
    ward = shapely.transform(box(179.8, 50.1, 180.3, 50.4), plane.forward, interleaved=False)
    place = rasterio.Affine(1, 0, -180, 0, -1, 90)
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", 360, 180, 1, "EPSG:4326", place, "uint8") as file:
            file.write(np.ones((180, 360)), 1)
        raster = WeightRaster(memory.name, "", 1, Projection(), plane, -180, place, (360, 180))
        total = sum(each.weight.sum() for each in raster.places_in(ward))
    assert total == pytest.approx(0.5 * 0.3, rel=0.015)


def test_tiles_give_the_same_weighted_totals(surveyed, tmp_path):
    whole = surveyed[0]
    write_raster(whole.folder / "even.tif", np.ones((8, 8)))
    tiled = with_areas(whole, WARDS, weights="even.tif").run("areas").copy(tmp_path / "t")
    for dataset in ("states", "area_means"):  # So that `filter` and `areas` run again.
        shutil.rmtree(tiled.folder / "out" / dataset)
    tiled.run_in_small_tasks(500_000, ["areas"])
    assert len(tiled.files("messages")) > 1
    pd.testing.assert_frame_equal(means(tiled), means(whole), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("east", "width", "status", "words"),
    [
        (-1, 1, 2, "no weights for all or most of 'east', 'plot'"),
        (1, 0.6, 2, "no weights for all or most of 'east', 'plot'"),
        (-9999, 1, 2, "negative weight, -"),
        (0, 1, 0, "with a total of 0, for want of weight: 'east', 'plot'"),
        (1, 0.9, 0, "ends inside 'east'"),
    ],
)
def test_weights_that_miss_an_area_are_named(surveyed, east, width, status, words):
    project = with_areas(surveyed[0], WARDS, weights={"path": "part.tif"})
    write_raster(project.folder / "part.tif", np.array([[1.0, east]] * 2), width)
    result = project.command("run", "areas")
    assert (result.exit_code, words in result.output) == (status, True), result.output


def test_an_areas_mean_is_that_of_a_fine_map_with_boosting_on(tmp_path):
    rng, terrain = np.random.default_rng(0), grid(100)
    terrain["height"] = np.sin(90 * terrain.lon) + terrain.lat
    terrain["slope"] = rng.normal(2 * terrain.lon - 1, 0.5)
    rows = terrain.sample(1200, random_state=0).reset_index(names="site").assign(year=2011)
    rows["price"] = np.exp(0.6 * rows.height * rows.slope + rows.height + rng.normal(0, 0.1, 1200))
    terrain.to_parquet(tmp_path / "terrain.parquet")
    source = {"covariates": ["height", "slope"], "map_covariates": "terrain.parquet"}
    project = planar(tmp_path, rows, LIGHT_FIT | {"boosting": True}, transform="log", **source)
    with_areas(project.targets("predict", terrain), WARDS).run("predict", "areas")
    assert "boosting" in set(project.read("parameters").model)
    found, fine = means(project), project.read("predictions")
    for name in ("west", "east"):
        row, own = found.loc[name, 2011], within(name, fine)
        assert row["mean"] == pytest.approx(own["mean"].mean(), abs=0.01)
        assert row.original_mean == pytest.approx(own.original_mean.mean(), rel=0.02)


def test_an_effects_error_widens_a_mean_far_from_the_sites_and_cancels_in_its_index(tmp_path):
    rng = np.random.default_rng(0)
    rows = hilly(150, 2).assign(height=np.tile(rng.random(150), 2))
    rows["price"] = np.exp(rows.price + rows.height + rng.normal(0, 0.3, 300))
    source = {"covariates": ["height"], "map_covariates": {"height": {"path": "height.tif"}}}
    stages = {"fit": LIGHT_FIT | {"boosting": False}}
    project, found = Project(tmp_path, rows, stages, transform="log", **source), []
    for height in (0.5, 8.0):
        write_raster(tmp_path / "height.tif", np.full((2, 2), height))
        found.append(means(with_areas(project, WARDS).run("areas")).loc["west", 2012])
    near, far = found
    assert far.sd > 3 * near.sd
    assert far.index_upper == pytest.approx(near.index_upper, rel=1e-6)
