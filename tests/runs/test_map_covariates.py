"""Maps with `source.map_covariates`, against predictions at targets that state their covariates."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import CRS, Transformer
from rasterio.transform import Affine, from_origin

from stages.covariates import rasters, tables
from tests.runs.project import PREDICTED, Project

# Versions of affine differ in their operator for a transform.
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")

UTM = "EPSG:32632"
TO_UTM = Transformer.from_crs("EPSG:4326", UTM, always_xy=True)
KINDS = {1: 0.0, 2: 1.5, 3: -1.0}


def height(lon, lat):
    return 1500 + 1000 * np.sin(9 * lon) * np.cos(11 * lat)


def cover(lon, lat):
    return np.select([lon < 8.2, lat < 46.3], [1, 3], 2)


def temperature(lon, lat):
    metres = height(lon, lat)
    frost_hollow = 3.0 * (np.abs(metres - 1500) < 250)
    return 20 - 0.0065 * metres - frost_hollow + np.vectorize(KINDS.get)(cover(lon, lat))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    random = np.random.default_rng(0)
    lon, lat = 8 + random.random(900), 46 + random.random(900)
    rows = pd.DataFrame({"lon": lon, "lat": lat, "site": np.arange(900)})
    rows = rows.assign(year=2011 + rows.site % 2, height=height(lon, lat), cover=cover(lon, lat))
    rows["price"] = temperature(lon, lat) + random.normal(0, 0.2, 900)
    stages = {"fit": {"frames": 2, "boosting": True, "local_kriging": False, "surfaces": []}}
    stages["screen"] = {"action": "flag"}
    source = {"covariates": ["height", "cover"], "categorical": ["cover"], "transform": "none"}
    return Project(tmp_path_factory.mktemp("alps"), rows, stages, **source).run()


@pytest.fixture
def project(fitted, tmp_path):
    return fitted.copy(tmp_path / "copy")


def given(project, files):
    project.source["map_covariates"] = files
    project.configure()
    return project


def told(text):
    return " ".join(text.split())


def refusal(project):
    result = project.command("run", "predict")
    assert result.exit_code == 2, result.output
    return told(result.output)


def attrs(project, dataset):
    return json.loads((project.folder / "out/catalog.lock.json").read_text())["datasets"][dataset][
        "attrs"
    ]


def assert_as_at_targets(project, covariates, stage="predict"):
    """`covariates` gives the columns that the map's cells should have been given."""
    maps, targets = (
        ("maps", "predictions") if stage == "predict" else ("forecast_maps", "forecasts")
    )
    cells = project.read(maps)
    places = cells[["x", "y", "year"]].rename(columns={"x": "lon", "y": "lat"})
    project.targets(stage, places.assign(**covariates(places))).run(stage)
    np.testing.assert_allclose(cells[PREDICTED], project.read(targets)[PREDICTED], rtol=1e-9)


def write_tiff(path, bands, transform, crs, names=None, scales=None, offsets=None, **options):
    bands = np.asarray(bands)
    count, rows, cols = bands.shape
    with rasterio.open(
        path, "w", "GTiff", cols, rows, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
        for key, values in {"descriptions": names, "scales": scales, "offsets": offsets}.items():
            if values:
                setattr(file, key, values)


def degree_grid(step=0.01):
    lon, lat = np.arange(7.5, 9.5, step) + step / 2, np.arange(47.5, 45.5, -step) - step / 2
    return *np.meshgrid(lon, lat), from_origin(7.5, 47.5, step, step)


def sampled(path, band, places):
    with rasterio.open(path) as file:
        x, y = Transformer.from_crs(4326, file.crs, always_xy=True).transform(
            places.lon, places.lat
        )
        return np.ravel(list(file.sample(zip(x, y, strict=True), band))).astype(float)


def test_a_packed_projected_geotiff_shows_the_mountains(fitted, project, monkeypatch):
    monkeypatch.setattr(rasters, "_WINDOW_SIDE", 64)
    transform = from_origin(370_000, 5_270_000, 400, 400) * Affine.rotation(2)
    x, y = transform * tuple(np.meshgrid(np.arange(500) + 0.5, np.arange(560) + 0.5))
    lon, lat = TO_UTM.transform(x, y, direction="INVERSE")
    bands = np.int16([cover(lon, lat), np.round((height(lon, lat) - 100) * 2)])
    path = project.folder / "terrain.tif"
    write_tiff(path, bands, transform, UTM, ["Cover", "height"], [1, 0.5], [0, 100])
    given(project, "terrain.tif").run()
    assert project.ran == ["predict", "forecast"]
    assert "average" not in project.log
    for dataset in ("maps", "forecast_maps"):
        assert [attrs(each, dataset)["covariates"] for each in (fitted, project)] == [
            "average",
            "given",
        ]
        flat, cells = fitted.read(dataset), project.read(dataset)
        assert list(cells) == list(flat)
        assert len(cells) == len(flat)
        truth = temperature(cells.x, cells.y)
        assert (cells["mean"] - truth).abs().mean() < 0.6 < 2 < (flat["mean"] - truth).abs().mean()

    def pixels(places):
        return {"cover": sampled(path, 1, places), "height": sampled(path, 2, places) / 2 + 100}

    assert_as_at_targets(project, pixels)
    assert_as_at_targets(project, pixels, "forecast")

    write_tiff(path, bands, transform, UTM, ["cover", "height"], [1, 0.5], [0, 200])
    assert project.run().ran == ["predict", "forecast"]
    assert project.run().ran == []


def test_cells_without_a_value_are_left_out_and_a_lacking_covariate_is_held(fitted, project):
    lon, lat, transform = degree_grid()
    band = np.where(lat > 46.8, -9999, height(lon, lat))[:, :120]
    write_tiff(project.folder / "dem.tif", [band], transform, None, nodata=-9999)
    given(project, {"height": "dem.tif"}).run("predict")
    every, cells = fitted.read("maps"), project.read("maps")
    kept = every[(every.x < 8.7) & (every.y < 46.8)]
    np.testing.assert_array_equal(cells[["row", "col", "x"]], kept[["row", "col", "x"]])
    log = told(project.log)
    assert f"{(len(every) - len(kept)) // 2} of the map's {len(every) // 2} cells are left" in log
    assert "lacks cover, which is held at its commonest category, '2'" in log
    assert "dem.tif has no coordinate system" in log

    def pixels(at):
        row, col = rasterio.transform.rowcol(transform, at.lon, at.lat)
        return {"height": band[row, col], "cover": 2}

    assert_as_at_targets(project, pixels)


def test_unknown_categories_and_undeclared_nodata_are_mentioned(project):
    lon, lat, transform = degree_grid()
    bands = [np.where(lat > 46.8, -9999, height(lon, lat)), np.where(lon > 8.7, 9, cover(lon, lat))]
    write_tiff(project.folder / "both.tif", bands, transform * Affine.translation(36000, 0), 4326)
    log = told(given(project, "both.tif").run("predict").log)
    assert "band 1 as height, band 2 as cover" in log
    assert "no site has, which count as no value: '9'" in log
    assert "height as far out as -9999" in log
    assert 8.6 < project.read("maps").x.max() < 8.7


def test_a_yearly_netcdf_grid_in_kilometres(project, monkeypatch):
    monkeypatch.setattr(rasters, "_WINDOW_SIDE", 64)
    x, y = np.arange(380, 560.0), np.arange(5050, 5260.0)
    lon, lat = TO_UTM.transform(
        *np.meshgrid(1000 * x, 1000 * y, indexing="ij"), direction="INVERSE"
    )
    mapped = {"grid_mapping": "crs"}
    grid = xr.Dataset(
        {
            "dem": (("time", "x", "y"), [height(lon, lat), height(lon, lat) - 300], mapped),
            "cover": (("y", "x"), cover(lon, lat).T, mapped),
            "crs": ((), 0, CRS(UTM).to_cf()),
        },
        {
            "x": ("x", x, {"units": "km"}),
            "y": ("y", y, {"units": "km"}),
            "time": pd.to_datetime(["2011-07-01", "2012-07-01"]),
            "lon": (("x", "y"), lon, {"units": "degrees_east"}),
            "lat": (("x", "y"), lat, {"units": "degrees_north"}),
        },
    )
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 1000.0, "_FillValue": -32768}
    grid.to_netcdf(project.folder / "grid.nc", encoding={"dem": packing})
    given(project, {"height": {"path": "grid.nc", "band": "dem"}, "cover": "grid.nc"}).run()
    assert "lacks height for some years, so 2013 takes 2012" in told(project.log)
    stored = xr.load_dataset(project.folder / "grid.nc")

    def pixels(places):
        east, north = (
            xr.DataArray(each / 1000) for each in TO_UTM.transform(places.lon, places.lat)
        )
        found = stored.sel(x=east, y=north, method="nearest")
        found = found.isel(time=xr.DataArray((places.year > 2011).to_numpy(int)))
        return {"height": found.dem.values, "cover": found.cover.values}

    assert_as_at_targets(project, pixels)
    assert_as_at_targets(project, pixels, "forecast")


def test_a_yearly_table_with_gaps(fitted, project, monkeypatch):
    monkeypatch.setattr(tables, "_ROWS_HELD", 0)
    lon, lat, _ = degree_grid(0.02)
    rows = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()}).query("lon < 8.6")
    rows["height"] = height(rows.lon, rows.lat).where(rows.lat < 46.8)
    rows = pd.concat([rows.assign(year=2005, cover=1), rows.assign(year=2012, cover=3)])
    rows.to_csv(project.folder / "places.csv", index=False, sep=";", decimal=",")
    assert given(project, "places.csv").run("predict").ran == ["predict"]
    every, cells = fitted.read("maps"), project.read("maps")
    assert len(cells) >= ((every.x < 8.6) & (every.y < 46.79)).sum()
    assert cells.x.max() < 8.66
    assert cells.y.max() < 46.81

    def nearest(places):
        lon, lat = (np.floor(places[axis] / 0.02) * 0.02 + 0.01 for axis in ("lon", "lat"))
        return {
            "height": height(lon.clip(upper=8.59), lat),
            "cover": np.where(places.year > 2011, 3, 1),
        }

    assert_as_at_targets(project, nearest)


def test_files_that_cannot_serve_are_refused_by_name(project):
    lon, lat, transform = degree_grid(0.1)
    folder, band = project.folder, height(lon, lat)
    write_tiff(folder / "far.tif", [band], from_origin(100, 10, 0.1, 0.1), 4326, ["height"])
    write_tiff(folder / "other.tif", [band, band], transform, 4326, ["slope", "aspect"])
    (folder / "text.tif").write_text("no raster")
    (folder / "twice.csv").write_text("lon,lat,height\n8.5,46.5,1\n8.6,46.5,1\n8.5,46.5,2\n")
    (folder / "word.csv").write_text("lon,lat,height\n8.5,46.5,1\n8.6,46.5,high\n")
    with netCDF4.Dataset(folder / "levels.nc", "w") as file:
        for name, values in {"level": [1, 2], "lat": lat[:, 0], "lon": lon[0]}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        file.createVariable("height", "f8", ("level", "lat", "lon"))[:] = [band, band]
    for files, message in [
        ("far.tif", "no usable height near the sites"),
        ("other.tif", "other.tif has no band, variable or column 'height' or 'cover'"),
        ({"height": {"path": "other.tif", "band": 3}}, "has no band, variable or column 3"),
        ("text.tif", "text.tif cannot be read as GeoTIFF"),
        ("twice.csv", "different covariates, in rows 1 and 3"),
        ("word.csv", "word.csv, line 3: height"),
        ("levels.nc", "height has several layers along level"),
        ("absent.tif", "Cannot read"),
        ({"slope": "other.tif"}, "'slope' is under map_covariates"),
    ]:
        assert message in refusal(given(project, files))
    given(project, None).configure(predict={"map_covariates": "far.tif"})
    assert "map_covariates belongs under 'source'" in refusal(project)
