"""However a NetCDF grid says where it lies, each place gets the pixel under it."""

from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS, Transformer

from stages.contract import InputError
from stages.covariates import netcdf_grids
from stages.covariates.rasters import RasterQuery
from stages.readers.grid_mappings import mappings_named, system_of
from tests.stages.ingest_project import Project

UTM = CRS(32617)
X, Y = 400_000 + 5000.0 * np.arange(7), 4_400_000 - 5000.0 * np.arange(5)
HEIGHTS = np.arange(35.0).reshape(5, 7)
LON, LAT = Transformer.from_crs(UTM, 4326, always_xy=True).transform(*np.meshgrid(X, Y))
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
DEGREES = {"lon": (("j", "i"), LON, EAST), "lat": (("j", "i"), LAT, NORTH)}
MAPPING = {"utm": ((), 0, UTM.to_cf())}
WGS84 = {"wgs": ((), 0, CRS(4326).to_cf())}


def axes(x="x", y="y", across=None, up=None, values=(X, Y)):
    return {x: ("i", values[0], across or {}), y: ("j", values[1], up or {})}


METRES = axes(across={"units": "m"}, up={"units": "m"})
COUNTS = axes(values=(np.arange(7), np.arange(5)))


def write(folder, variables, mapping=None, heights=(("j", "i"), HEIGHTS)):
    attrs = {"grid_mapping": mapping} if mapping else {}
    xr.Dataset({"h": (*heights, attrs), **variables}).to_netcdf(folder / "g.nc")
    return folder / "g.nc"


def layers(path, x, y, crs="EPSG:4326"):
    query = RasterQuery(path, path.name, x, y, crs, lambda _: None)
    return netcdf_grids.netcdf_layers(query, {"h": "h"}, True)["h"]


def assert_in_place(path, year=None, expected=HEIGHTS):
    """Places 2 km from each centre, and one 10 km outside."""
    x, y = (np.append(each, each[0, 0] - 10_000) + 2000 for each in np.meshgrid(X, Y))
    found = layers(path, *Transformer.from_crs(UTM, 4326, always_xy=True).transform(x, y))
    assert found.read(year).to_pylist() == [*expected.ravel(), None]


@pytest.mark.parametrize(
    ("variables", "mapping"),
    [
        pytest.param(axes("easting", "northing") | MAPPING, "utm", id="easting"),
        pytest.param(axes("X", "Y") | MAPPING, None, id="capitals"),
        pytest.param(axes("e", "n", {"axis": "X"}, {"axis": "Y"}) | MAPPING, "utm", id="axis"),
        pytest.param(
            axes("e", "n", {"_CoordinateAxisType": "GeoX"}, {"_CoordinateAxisType": "GeoY"})
            | MAPPING,
            "utm",
            id="Unidata's axis types",
        ),
        pytest.param(WGS84 | MAPPING | axes(), "wgs: lat lon utm: x y", id="extended"),
        pytest.param(WGS84 | MAPPING | axes() | DEGREES, "utm:y x wgs:lon lat", id="extended too"),
        pytest.param(WGS84 | MAPPING | METRES, None, id="two mappings, unnamed"),
        pytest.param(
            axes() | MAPPING | {"lon": ((), -82.0, EAST), "lat": ((), 39.0, NORTH)},
            "utm",
            id="the degrees of the centre",
        ),
        pytest.param(DEGREES, None, id="no axes"),
        pytest.param(COUNTS | DEGREES, None, id="index axes"),
        pytest.param(COUNTS | DEGREES | MAPPING, "utm", id="index axes and a projection"),
        pytest.param(COUNTS | DEGREES | WGS84, "wgs", id="index axes and a datum"),
        pytest.param(METRES | DEGREES, None, id="metres in no system"),
        pytest.param(
            COUNTS | {"Longitude": (("i", "j"), LON.T + 360), "Latitude": (("i", "j"), LAT.T)},
            None,
            id="bare names, transposed, to 360",
        ),
        pytest.param(
            METRES | DEGREES | {"m": ((), 0, {"grid_mapping_name": "unheard_of"})},
            "m",
            id="an unknown projection",
        ),
    ],
)
def test_each_way_to_place_a_grid(tmp_path, monkeypatch, variables, mapping):
    monkeypatch.setattr(netcdf_grids, "_CELLS_AT_ONCE", 14)
    assert_in_place(write(tmp_path, variables, mapping))


def test_axes_that_agree_with_the_degrees_spare_the_search(tmp_path, monkeypatch):
    monkeypatch.delattr(netcdf_grids, "_nearest_cells")
    assert_in_place(write(tmp_path, WGS84 | MAPPING | axes() | DEGREES, "wgs: lat lon utm: x y"))


def test_a_curvilinear_grid_has_years_and_gaps(tmp_path):
    later = np.where(HEIGHTS == 9, np.nan, HEIGHTS + 100)
    time = {"time": ("time", [0, 366], {"units": "days since 2020-01-01"})}
    path = write(tmp_path, DEGREES | time, heights=(("time", "j", "i"), [HEIGHTS, later]))
    assert_in_place(path, 2021, np.where(np.isnan(later), None, later))


def test_without_any_system_the_axes_are_the_sources_unless_they_count_cells(tmp_path):
    found = layers(write(tmp_path, axes() | DEGREES), X[:2], Y[:2], crs=None)
    assert found.read(None).to_pylist() == [0, 8]
    with pytest.raises(InputError, match=r"Set source\.crs"):
        layers(write(tmp_path, COUNTS | DEGREES), X[:2], Y[:2], crs=None)


def test_metres_in_no_system_are_not_taken_for_degrees(tmp_path):
    with pytest.raises(InputError, match="no grid mapping"):
        layers(write(tmp_path, METRES), LON[0], LAT[0])


@pytest.mark.parametrize(
    ("variables", "mapping"),
    [
        (axes("easting", "northing") | MAPPING, "utm"),
        (WGS84 | MAPPING | axes(), "wgs: lat lon utm: x y"),
        (COUNTS | DEGREES, None),
    ],
)
def test_such_a_grid_as_the_source(tmp_path, variables, mapping):
    write(tmp_path, variables | {"year": ((), 2020)}, mapping)
    project = Project(tmp_path).ingest(columns={"value": "h", "year": "year"}, crs="EPSG:4326")
    points = project.read().sort_values("value")
    np.testing.assert_allclose([points.x, points.y], [LON.ravel(), LAT.ravel()])


CONE = {"longitude_of_central_meridian": 25, "latitude_of_projection_origin": 42}
LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", **CONE}
ONE_PARALLEL = "+lat_1=38 +lat_2=38 +lat_0=42 +lon_0=25"


@pytest.mark.parametrize(
    ("attrs", "proj"),
    [
        (LAMBERT | {"standard_parallel": np.float32(38)}, f"lcc {ONE_PARALLEL}"),
        (LAMBERT | {"standard_parallel": np.array([38])}, f"lcc {ONE_PARALLEL}"),
        (LAMBERT | {"standard_parallel": "38"}, f"lcc {ONE_PARALLEL}"),
        (LAMBERT | {"standard_parallel": "30 60"}, "lcc +lat_1=30 +lat_2=60 +lat_0=42 +lon_0=25"),
        (
            {"grid_mapping_name": "albers_conical_equal_area", "standard_parallel": 38, **CONE},
            f"aea {ONE_PARALLEL}",
        ),
        (
            {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 38}
            | {"longitude_of_projection_origin": 25},
            "lcc +lat_1=38 +lat_0=38 +lon_0=25",
        ),
        (
            {"grid_mapping_name": "sinusoidal", "longitude_of_central_meridian": 25},
            "sinu +lon_0=25",
        ),
        (
            {"grid_mapping_name": "polar_stereographic", "standard_parallel": 60}
            | {"longitude_of_projection_origin": 25},
            "stere +lat_0=90 +lat_ts=60 +lon_0=25",
        ),
        (
            {"grid_mapping_name": "mercator", "standard_parallel": 38}
            | {"scale_factor_at_projection_origin": 1},
            "merc +lat_ts=38",
        ),
    ],
)
def test_grid_mappings_that_pyproj_alone_misreads(attrs, proj):
    found = system_of(attrs, 1.0, "a.nc")
    places = [
        Transformer.from_crs(4326, each, always_xy=True).transform(27, 45)
        for each in (found, f"+proj={proj} +datum=WGS84")
    ]
    np.testing.assert_allclose(*places, atol=0.01, rtol=0)


def test_a_major_axis_alone_is_a_sphere():
    system = system_of({"grid_mapping_name": "sinusoidal", "semi_major_axis": 6_370_000}, 1.0, "a")
    assert system.ellipsoid.semi_minor_metre == 6_370_000


@settings(deadline=None, derandomize=True)
@given(st.text("ab :,\t", max_size=12))
def test_any_grid_mapping_attribute_names_only_its_own_words(text):
    named = mappings_named({"grid_mapping": text})
    words = text.replace(":", " ").replace(",", " ").split()
    assert {*named, *(axis for each in named.values() for axis in each)} == {*words}


@settings(deadline=None, derandomize=True, max_examples=60)
@given(
    st.dictionaries(
        st.sampled_from([*LAMBERT, "standard_parallel", "false_easting", "towgs84", "epsg"]),
        st.sampled_from(["", "x", "1, 2", "mercator", 7, np.nan, np.array([]), np.arange(3.0)]),
        max_size=3,
    )
)
def test_damaged_parameters_give_a_system_or_a_refusal(damage):
    with suppress(InputError):
        assert isinstance(system_of(LAMBERT | {"standard_parallel": 38} | damage, 1.0, "a"), CRS)


@pytest.mark.parametrize("unit", ["Degree", "degrees", "Decimal_Degree", "Degree (supplier)"])
def test_degrees_are_known_by_their_size(tmp_path, unit):
    crs = (
        'GEOGCS["Local",DATUM["Local",SPHEROID["Local",6378000,299]],PRIMEM["Greenwich",0],'
        f'UNIT["{unit}",0.0174532925199433]]'
    )
    project = Project(tmp_path).put(
        "p.csv", "x,y,year,price,site\n179.9,1,2020,1,a\n-179.9,2,2020,2,b"
    )
    assert project.ingest(path="p.csv", crs=crs).attrs["coordinate_units"] == "degrees"
