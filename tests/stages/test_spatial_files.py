"""Files with a geometry give the same points as the plain table."""

import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import CRS

from stages.contract import InputError
from tests.runs import project as runs
from tests.stages.ingest_project import COLUMNS, Project, panel

ROWS = panel(sites=30)
PLANE = "EPSG:6677"
KEPT = ["site", "year", "x", "y", "value"]


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def spatial(rows=ROWS, crs="EPSG:4326"):
    points = gpd.points_from_xy(rows.x, rows.y, crs="EPSG:4326")
    return gpd.GeoDataFrame(rows.drop(columns=["x", "y"]), geometry=points).to_crs(crs)


def save(frame, path, **options):
    if path.suffix == ".zip":
        save(frame, inner := path.with_name("inner.shp"), **options)
        with zipfile.ZipFile(path, "w") as archive:
            for part in path.parent.glob("inner.*"):
                archive.write(part, f"folder/{part.name}")
                archive.writestr(f"__MACOSX/folder/._{part.name}", "")
        inner.unlink()
    elif "parquet" in path.suffix:
        frame.to_parquet(path, **options)
    else:
        frame.to_file(path, **options)


def assert_points(project, rows=ROWS):
    found = project.read()[KEPT].sort_values(KEPT[:2], ignore_index=True)
    expected = rows.rename(columns={"price": "value"})[KEPT]
    expected = expected.sort_values(KEPT[:2], ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9)
    assert project.read("rejected").empty


@pytest.mark.parametrize("name", ["p.geojson", "p.gpkg", "p.shp", "p.zip", "p.parquet"])
@pytest.mark.parametrize("own", ["EPSG:4326", PLANE])
def test_the_files_own_system_is_honoured(project, name, own):
    save(frame := spatial(crs=own), project.folder / name)
    project.ingest(path=name, columns={"value": "price", "year": "year", "site": "site"})
    assert project.attrs["crs"] == own
    assert_points(project, ROWS.assign(x=frame.geometry.x, y=frame.geometry.y))
    assert_points(project.ingest(path=name, crs="EPSG:4326", task_bytes=20_000))


@pytest.mark.parametrize("name", ["p.geojson", "p.gpkg", "p.shp", "p.zip"])
def test_a_folder_with_an_awkward_name(tmp_path, name):
    (plain := tmp_path / "plain").mkdir()
    save(spatial(), plain / name)
    assert_points(Project(plain.rename(tmp_path / "new! é #1")).ingest(path=name))


def test_geoarrow_points_and_stale_columns(project):
    frame = spatial().assign(X=0.0, y="stale")
    save(frame, project.folder / "p.geoparquet", geometry_encoding="geoarrow")
    assert_points(project.ingest())


def test_a_row_without_a_point_is_rejected_and_areas_are_refused(project):
    frame = spatial(crs=PLANE)
    frame.loc[2, "geometry"] = None
    save(frame, project.folder / "p.gpkg")
    assert project.ingest(path="p.gpkg", crs="EPSG:4326").reasons() == {3: "x is missing"}
    areas = spatial(crs=PLANE)
    areas.geometry = areas.buffer(10)
    save(areas, project.folder / "areas.gpkg")
    with pytest.raises(InputError, match=r"areas\.gpkg holds lines, areas"):
        project.ingest(path="areas.gpkg")
    save(areas.assign(x=ROWS.x, y=ROWS.y), project.folder / "centres.gpkg")
    assert_points(project.ingest(path="centres.gpkg", crs="EPSG:4326"))


def test_geojson_whose_numbers_are_mixed_with_words(project):
    frame = spatial().astype({"price": object})
    frame.loc[0, "price"], frame.loc[1, "price"] = "NA", "12.5"
    project.put("p.geojson", frame.to_json()).ingest()
    assert project.reasons() == {1: "price is missing"}
    assert sorted(project.read().value) == pytest.approx(sorted([12.5, *ROWS.price[2:]]))


def test_files_in_different_systems_need_the_catalog_to_choose(project):
    save(spatial(ROWS[ROWS.year < 2003], PLANE), project.folder / "early.gpkg")
    project.put("late.csv", ROWS[ROWS.year >= 2003])
    with pytest.raises(InputError, match=r"early\.gpkg has EPSG:6677, late\.csv has none.*\.crs"):
        project.ingest()
    assert_points(project.ingest(crs="EPSG:4326"))


def test_several_layers_need_one_to_be_named(project):
    save(spatial(ROWS[:5]), project.folder / "p.gpkg", layer="few")
    save(spatial(), project.folder / "p.gpkg", layer="all")
    with pytest.raises(InputError, match=r"few, all.*source\.layer"):
        project.ingest()
    assert_points(project.ingest(layer="all"))


def test_a_changed_companion_file_is_read_again(project, tmp_path_factory):
    save(spatial(), project.folder / "p.shp")
    project.ingest(path="p.*")
    doubled, other = ROWS.assign(price=2 * ROWS.price), tmp_path_factory.mktemp("other")
    save(spatial(doubled), other / "p.shp")
    shutil.copy(other / "p.dbf", project.folder)
    assert_points(project.ingest(path="p.*"), doubled)


@pytest.mark.parametrize("encoding", ["utf-8", "cp932"])
def test_a_shapefile_that_does_not_name_its_encoding(project, encoding):
    rows = ROWS.assign(site="東京" + ROWS.site)
    save(spatial(rows), project.folder / "p.shp", encoding=encoding)
    (project.folder / "p.cpg").unlink()
    if encoding == "utf-8":
        assert_points(project.ingest(), rows)
        return
    with pytest.raises(InputError, match=r"source\.encoding"):
        project.ingest()
    assert_points(project.ingest(encoding=encoding), rows)


@pytest.mark.parametrize("name", ["p.geojson", "p.gpkg", "p.shp", "p.dbf", "p.zip", "p.nc"])
def test_a_truncated_file_is_named(project, name):
    path = project.folder / name.replace("dbf", "shp")
    stations().to_netcdf(path) if name == "p.nc" else save(spatial(), path)
    cut = project.folder / name
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 2])
    with pytest.raises(InputError, match=rf"{path.name}.*truncated"):
        project.ingest(path=path.name)


def test_a_truncated_classic_netcdf_file_is_not_read_as_zeros(project):
    stations().to_netcdf(path := project.folder / "p.nc", format="NETCDF3_CLASSIC")
    assert_points(project.ingest())
    path.write_bytes(path.read_bytes()[:-800])
    with pytest.raises(InputError, match=r"p\.nc.*truncated"):
        project.ingest()


def test_geojson_in_metres_that_names_no_system(project):
    frame = spatial(crs=PLANE)
    project.put("p.geojson", frame.set_crs(None, allow_override=True).to_json())
    with pytest.raises(InputError, match=r"source\.crs must name their projected system"):
        project.ingest()
    assert_points(project.ingest(crs=PLANE), ROWS.assign(x=frame.geometry.x, y=frame.geometry.y))


def stations():
    """CF's orthogonal layout: a price for each station and time, filled where there is none."""
    prices, places = ROWS.pivot(index="site", columns="year", values="price"), ROWS.groupby("site")
    return xr.Dataset(
        {"price": (("station", "year"), prices.to_numpy())},
        {
            "site": ("station", prices.index.to_numpy().astype("S")),
            "year": pd.to_datetime(prices.columns.astype(str)),
            "lon": ("station", places.x.first().to_numpy(), {"units": "degrees_east"}),
            "lat": ("station", places.y.first().to_numpy(), {"standard_name": "latitude"}),
        },
    )


def ragged(by_counts):
    rows = ROWS.sort_values("site") if by_counts else ROWS
    data = stations().drop_dims("year")
    data = data.assign({name: ("obs", rows[name].to_numpy()) for name in ("price", "year")})
    index = pd.factorize(rows.site, sort=True)[0]
    if by_counts:
        return data.assign(size=("station", np.bincount(index), {"sample_dimension": "obs"}))
    return data.assign(index=("obs", index, {"instance_dimension": "station"}))


def projected():
    points = spatial(crs=PLANE).geometry
    rows = ROWS.assign(x=points.x, y=points.y).astype({"site": object})
    return xr.Dataset.from_dataframe(rows).assign(crs=((), 0, CRS(PLANE).to_cf()))


def other_calendar():
    return stations().assign_coords(
        year=("year", 360 * np.arange(4), {"units": "days since 2001-01-01", "calendar": "360_day"})
    )


@pytest.mark.parametrize(
    "layout", [stations, other_calendar, projected, lambda: ragged(True), lambda: ragged(False)]
)
def test_netcdf_layouts(project, layout):
    layout().to_netcdf(project.folder / "p.nc")
    assert project.ingest().attrs["crs"] == (PLANE if layout is projected else "EPSG:4326")
    assert_points(project.ingest(crs="EPSG:4326", task_bytes=20_000, workers=2))


def test_netcdf_without_attributes_is_a_plain_table(project):
    xr.Dataset.from_dataframe(ROWS.astype({"site": object})).to_netcdf(project.folder / "p.nc")
    assert_points(project.ingest(columns=COLUMNS))
    assert project.attrs["crs"] is None


def test_targets_in_another_system_get_the_same_answers(tmp_path):
    places = pd.DataFrame({"name": ["a", "b"], "x": [10.2, 10.5], "y": [50.2, 50.4]})
    project = runs.Project(tmp_path, runs.prices(60, 3), {"fit": {"method": "paper"}})
    project.targets("predict", places.rename(columns={"x": "lon", "y": "lat"}))
    plain = project.run("predict").read("predictions")
    save(spatial(places, "EPSG:25832"), tmp_path / "places.shp")
    project.configure(predict={"targets": "places.shp"})
    found = project.run("predict").read("predictions")
    pd.testing.assert_frame_equal(found, plain, rtol=1e-6)
