"""A NetCDF export places its cells for a reader that knows CF and no WKT."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from pyproj import CRS, Transformer

from pipeline import cube
from pipeline.export import netcdf
from tests.pipeline.toy_grids import publish_grid

ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +o_lon_p=0 +datum=WGS84"


def exported(project, crs, place, shape=(2, 3), **options):
    corner = Transformer.from_crs(4326, crs, always_xy=True).transform(*place)
    publish_grid(project, shape, crs, corner, 0.01 if CRS(crs).is_geographic else 900.0, **options)
    result = project.command("export", "totals", str(project.folder / "a.nc"))
    assert result.exit_code == 0, result.stderr
    return xr.load_dataset(project.folder / "a.nc")


@pytest.mark.parametrize(
    ("crs", "place"),
    [
        pytest.param("EPSG:27573", (3, 44), id="parameters in grads"),
        pytest.param("EPSG:4807", (3, 44), id="axes in grads"),
        pytest.param("EPSG:3857", (10, 50), id="web Mercator"),
        pytest.param("EPSG:28992", (5, 52), id="oblique stereographic"),
        pytest.param("EPSG:5514", (15, 50), id="Krovak"),
        pytest.param("EPSG:2056", (8, 47), id="a rotation that CF lacks"),
        pytest.param("EPSG:2062", (-2, 41), id="a scale that CF lacks"),
    ],
)
def test_a_system_that_cf_cannot_state_gets_degrees_for_each_cell(project, crs, place):
    grid = exported(project, crs, place)
    assert list(grid.crs.attrs) == ["crs_wkt"]
    assert (grid.v.lon.units, grid.v.lat.units) == ("degrees_east", "degrees_north")
    assert "degree" not in grid.x.units
    found = Transformer.from_crs(4326, crs, always_xy=True).transform(grid.lon, grid.lat)
    np.testing.assert_allclose(found, np.meshgrid(grid.x, grid.y), rtol=1e-7)
    xr.testing.assert_equal(cube("totals", project.catalog).v.drop_vars("crs").compute(), grid.v)
    with rasterio.open(f"netcdf:{project.folder / 'a.nc'}:v") as file:
        assert CRS(file.crs.to_wkt()).name == CRS(crs).name


@pytest.mark.parametrize(
    ("crs", "place", "name", "axis"),
    [
        ("EPSG:4326", (179.99, 5), "latitude_longitude", "longitude"),
        ("EPSG:27700", (-2, 53), "transverse_mercator", "projection_x_coordinate"),
        ("EPSG:2263", (-74, 41), "lambert_conformal_conic", "projection_x_coordinate"),
        ("EPSG:3031", (20, -80), "polar_stereographic", "projection_x_coordinate"),
        (ROTATED, (10, 50), "rotated_latitude_longitude", "grid_longitude"),
    ],
)
def test_a_system_that_cf_can_state_needs_none(project, crs, place, name, axis):
    grid = exported(project, crs, place)
    assert (grid.crs.grid_mapping_name, grid.x.standard_name) == (name, axis)
    assert set(grid.coords) == {"year", "y", "x"}


def test_a_vast_grid_has_degrees_where_it_has_cells_and_keeps_a_column_named_lon(
    project, monkeypatch
):
    monkeypatch.setattr(netcdf, "_MOST_CELLS_ALL_PLACED", 0)
    grid = exported(project, "EPSG:3857", (10, 50), (2, 130), name="lon")
    assert grid.lon.dims == ("year", "y", "x")
    np.testing.assert_allclose(grid.cell_lon[1], np.degrees(grid.x / 6378137))
