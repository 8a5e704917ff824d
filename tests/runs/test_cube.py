"""Cubes of real runs and of released outputs, against their Parquet files read by pandas."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from matplotlib.figure import Figure

from pipeline import LoadError, cube
from tests.runs.lattice_project import lattice_project
from tests.runs.project import Project, prices

RELEASES = sorted((Path(__file__).parents[1] / "released").glob("*.zip"))
GRID, SITES = ("year", "y", "x"), ("year", "site")
DIMENSIONS = {
    **dict.fromkeys(["maps", "forecast_maps", "lattice", "filled"], GRID),
    **dict.fromkeys(["points", "readings", "predictions", "forecasts"], SITES),
    "surfaces": ("y", "x"),
    "spectra": ("year", "method", "freq_y", "freq_x"),
}


def assert_holds(found, rows, dimensions):
    """Every stored row is found by its labels, and there is no other."""
    assert all(each.chunks and each.dims == dimensions for each in found.values())
    assert set(found) == set(rows) - {*dimensions, "row", "col"}
    found = found.compute()
    labels = {name: xr.DataArray(rows[name].to_numpy(), dims="at") for name in dimensions}
    places = {name: labels.pop(name) for name in ("x", "y") if name in labels}
    picked = found.sel(labels).sel(places, method="nearest", tolerance=1e-6)
    for name in found:
        np.testing.assert_array_equal(picked[name], rows[name].to_numpy())
        assert found[name].count() == rows[name].count()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "out"


@pytest.fixture(scope="module")
def pacific(tmp_path_factory):
    """Prices on both sides of the antimeridian, whose site column is `id`."""
    table = prices(100, 3).rename(columns={"site": "id"})
    table["lon"] = (table.lon - table.lon.median()) % 360 - 180
    columns = {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "id"}
    folder = tmp_path_factory.mktemp("pacific")
    return Project(folder, table, {"fit": {"method": "paper"}}, columns=columns)


@pytest.mark.parametrize("dataset", DIMENSIONS)
def test_a_cube_holds_the_stored_rows(released, dataset):
    assert_holds(cube(dataset), pd.read_parquet(released / dataset), DIMENSIONS[dataset])


def test_one_year_is_drawn_from_its_own_files_alone(released):
    maps, stored = cube("maps"), pd.read_parquet(released / "maps/year=2012")
    for year in (2013, 2014):
        shutil.rmtree(released / f"maps/year={year}")
    mesh = maps["mean"].sel(year=2012).plot(ax=Figure().subplots())
    assert sorted(mesh.get_array().compressed()) == sorted(stored["mean"])
    with pytest.raises(LoadError):
        maps["mean"].sel(year=2013).compute()


def test_opening_a_grid_reads_no_rows(released, monkeypatch):
    monkeypatch.delattr("pyarrow.parquet.ParquetFile.iter_batches")
    monkeypatch.delattr("pyarrow.parquet.ParquetFile.read")
    years = len(list(released.glob("lattice/year=*")))
    assert cube("lattice").sizes == {"year": years, "y": 9, "x": 9}


def test_rioxarray_finds_the_system_and_the_bounds(released):
    lattice = cube("lattice")
    for each in (lattice, lattice["value"].sel(year=2012), cube("maps"), cube("surfaces")):
        assert each.rio.crs == "EPSG:4326"
    np.testing.assert_allclose(lattice.rio.bounds(), [10.0, 50.0, 10.9, 50.56])
    lattice["value"].sel(year=2012).rio.to_raster("lattice.tif")
    with rioxarray.open_rasterio("lattice.tif") as raster:
        assert raster.rio.crs == "EPSG:4326"
        np.testing.assert_array_equal(raster[0], lattice["value"].sel(year=2012))


@pytest.mark.parametrize("dataset", ["maps", "lattice"])
def test_a_grid_is_unbroken_across_the_antimeridian_and_equals_its_export(pacific, dataset):
    pacific.run("predict", "grid")
    grid, rows = cube(dataset, pacific.folder / "catalog.yaml"), pacific.read(dataset)
    assert 178 < grid.x[0] < 180 < grid.x[-1] < 182
    assert_holds(grid, rows.assign(x=rows.x % 360), GRID)
    assert pacific.command("export", dataset, str(pacific.folder / "grid.nc")).exit_code == 0
    exported = xr.load_dataset(pacific.folder / "grid.nc")
    xr.testing.assert_equal(grid.drop_vars("crs").compute(), exported.drop_vars("crs"))
    assert all(grid[name].attrs == exported[name].attrs for name in [*grid, *GRID])


def test_an_unknown_system_stays_unknown(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 5))
    lattice_project(tmp_path, [values]).run("grid")
    lattice = cube("lattice", tmp_path / "catalog.yaml")
    np.testing.assert_allclose(lattice["value"].sel(year=2001), values)
    assert lattice.rio.crs is None


@pytest.mark.parametrize(
    ("extra", "labels"),
    [
        ({}, [0, 1, 2]),
        ({"id": ["c", "a", "b"]}, ["c", "a", "b"]),
        ({"id": ["c", "", "b"], "site": ["p", "q", "r"]}, [0, 1, 2]),
        ({"id": ["a", "a", "b"], "year": [2012, 2013, 2013]}, ["a", "a", "b"]),
    ],
)
def test_targets_are_labelled_by_their_ids_or_else_by_their_rows(pacific, extra, labels):
    targets = pd.DataFrame({"lon": [179.9, -179.9, 179.8], "lat": 50.2} | extra)
    rows = pacific.targets("predict", targets).run("predict").read("predictions")
    found = cube("predictions", pacific.folder / "catalog.yaml")
    assert found.site.values.tolist() == sorted(set(labels))
    for row in rows.itertuples():
        assert found["mean"].sel(year=row.year, site=labels[row.target_row]) == row.mean
    assert found["mean"].count() == len(rows)
    if "site" in extra:
        assert found.source_site.isel(year=0).values.tolist() == extra["site"]
