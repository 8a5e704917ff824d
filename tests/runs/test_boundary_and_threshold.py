"""Maps that fill `source.boundary`, and the chance of exceeding a threshold."""

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from scipy import stats
from shapely import box

from haarcast import Haarcast
from haarcast.prediction import ErrorLaw
from stages.polygons.cells import cells_inside
from tests.runs.project import LIGHT_FIT, Project, prices

# A mainland with a lake across the antimeridian, and an island with no site.
LAND = [box(179.6, 10.1, 180, 10.9) - box(179.7, 10.2, 179.9, 10.4), box(-180, 10.1, -179.7, 10.6)]
ISLAND = box(-178.2, 10.1, -178, 10.5)
LIMIT = float(prices(sites=150, years=4).price.median())


def pacific_rows():
    rows = prices(sites=150, years=4)
    lon, lat = ((rows[name] - rows[name].min()) / np.ptp(rows[name]) for name in ("lon", "lat"))
    return rows.assign(lon=(lon + 359.5) % 360 - 180, lat=10 + lat)


def draw(project, shapes):
    frame = geopandas.GeoDataFrame(geometry=shapes, crs=4326).segmentize(0.01).to_crs(3832)
    frame.to_file(project.folder / "land.shp")
    return project


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    rows, keys = pacific_rows(), {"threshold": LIMIT, "map_cells": 1000}
    stages = {"fit": LIGHT_FIT | {"through": 2013}, "predict": keys, "forecast": keys}
    folder = tmp_path_factory.mktemp("bounded")
    project = Project(folder, rows, stages, transform="log", boundary="land.shp")
    return draw(project, [*LAND, ISLAND]).run("predict", "forecast", "areas")


@pytest.fixture
def bounded(built, tmp_path):
    return built.copy(tmp_path / "copy")


def test_cells_inside_agree_with_testing_every_cell():
    shape = shapely.Point(3, -4).buffer(30) - box(0, 0, 9, 9) | box(80, 50, 83, 53)
    size, every = np.array([0.7, 1.1]), np.mgrid[-150:150, -150:150].reshape(2, -1).T
    expected = every[shapely.intersects_xy(shape, (every + 0.5) * size)]
    assert sorted(cells_inside(shape, size).tolist()) == expected.tolist()


def test_maps_fill_the_boundary_and_it_is_the_default_area(built):
    land = shapely.union_all([*LAND, ISLAND])
    for dataset in ("maps", "forecast_maps"):
        cells = built.read(dataset).drop_duplicates(["row", "col"])
        assert shapely.intersects_xy(land.buffer(1e-6), cells.x, cells.y).all()
        assert len(cells) == pytest.approx(1000, rel=0.06)
        on_island = shapely.intersects_xy(ISLAND, cells.x, cells.y).mean()
        assert on_island == pytest.approx(ISLAND.area / land.area, abs=0.02)
    [outline] = shapely.from_wkb(built.read("area_shapes").geometry)
    assert (outline ^ land).area < 1e-4 * land.area
    assert f"{ISLAND.area / land.area:.0%} of source.boundary is far from any site" in built.log


def test_exports_stop_at_the_boundary_and_hold_the_chance(built, tmp_path):
    maps = built.read("maps")
    for name in ("maps.nc", "maps.tif"):
        assert built.command("export", "maps", str(tmp_path / name)).exit_code == 0
    with xr.open_dataset(tmp_path / "maps.nc") as cube:
        assert cube.chance_above.count() == len(maps)
        assert float(cube.chance_above.mean()) == pytest.approx(maps.chance_above.mean())
    with rasterio.open(tmp_path / "maps.tif") as raster:
        bands = [n + 1 for n, name in enumerate(raster.descriptions) if "chance_above" in name]
        assert raster.read(bands, masked=True).count() == len(maps)


def test_a_new_boundary_redraws_only_the_maps(bounded):
    before = {path: path.stat().st_ino for path in bounded.files("predictions")}
    draw(bounded, LAND).run("predict", "areas")
    assert bounded.ran == ["predict", "areas"]
    assert before == {path: path.stat().st_ino for path in bounded.files("predictions")}
    assert not bounded.read("maps").x.between(-179, 0).any()


def test_a_year_after_through_keeps_the_maps_cells(bounded):
    before, rows = bounded.read("maps").query("year == 2011"), pacific_rows().query("year == 2014")
    bounded.put(rows.assign(year=2015).iloc[::2])
    after = bounded.run("predict").read("maps").query("year == 2015")
    np.testing.assert_array_equal(after[["row", "col", "x", "y"]], before[["row", "col", "x", "y"]])


@pytest.mark.parametrize(
    ("shape", "message"),
    [(box(170, 20, 171, 21), "lies far from the sites"), (shapely.Point(179, 10), "no polygon")],
)
def test_a_useless_boundary_is_refused(bounded, shape, message):
    result = draw(bounded, [shape]).command("run", "predict")
    assert result.exit_code == 2
    assert message in result.output


def assert_chance_agrees_with_the_interval(rows, limit):
    for end, chance in (("lower", 0.975), ("median", 0.5), ("upper", 0.025)):
        assert ((rows[f"original_{end}"] > limit) == (rows.chance_above > chance)).all()
    assert rows.chance_above.min() < 0.5 < rows.chance_above.max()


def test_the_chance_is_for_a_threshold_in_the_sources_units(built):
    for dataset in ("predictions", "maps", "forecasts", "forecast_maps"):
        assert_chance_agrees_with_the_interval(built.read(dataset), LIMIT)


def test_under_log_return_the_chance_is_for_a_sites_own_value(ordinary):
    ordinary.configure(forecast={"threshold": LIMIT, "horizon": 2})
    assert_chance_agrees_with_the_interval(ordinary.run("forecast").read("forecasts"), LIMIT)
    assert ordinary.read("forecast_maps").chance_above.isna().all()
    assert "It is null on maps" in ordinary.log


def test_a_threshold_that_the_transform_cannot_take_is_refused(bounded):
    bounded.configure(predict={"threshold": 0})
    result = bounded.command("run", "predict")
    assert result.exit_code == 2
    assert "threshold is 0, but source.transform log takes only positive" in result.output


def test_the_chance_follows_the_law_of_the_errors():
    law, mean = ErrorLaw(1 / 5), np.linspace(-9, 9, 7)
    expected = stats.t.sf(1.0, 5, mean, 2 * stats.norm.ppf(0.975) / stats.t.ppf(0.975, 5))
    np.testing.assert_allclose(law.chance_above(1.0, mean, np.full(7, 2.0)), expected)
    assert law.chance_above(1.0, np.arange(3.0), np.zeros(3)).tolist() == [0, 0, 1]


def test_the_library_gives_the_chance():
    x, y = np.tile(np.random.default_rng(0).random((2, 80)), 2)
    value = x + np.random.default_rng(1).normal(0, 0.1, 160)
    model = Haarcast(frames=2).fit(x, y, value, np.repeat([1, 2], 80))
    upper = model.forecast([0.5], [0.5], coverage=0.8).upper.item()
    assert model.forecast([0.5], [0.5], threshold=upper).chance_above.item() == pytest.approx(0.1)
    assert "chance_above" in model.forecast(threshold=0.5)
    with pytest.raises(ValueError, match="threshold must be a finite number"):
        model.predict([0.5], [0.5], threshold=np.nan)
