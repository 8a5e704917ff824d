import pickle

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod, Transformer

from stages.contract import InputError
from stages.facts.source import SourceDescription
from tests.stages.ingest_project import COLUMNS, Project


def scattered(west, south, east, north):
    x, y = np.random.default_rng(1).uniform([west, south], [east, north], (200, 2)).T
    return pd.DataFrame({"site": range(200), "year": 2001, "x": x, "y": y, "price": 1.0})


def distance_error(points, lon, lat):
    """The worst relative error of planar distances between rows half the table apart."""
    here, there = slice(None, 100), slice(100, None)
    east, north, lon, lat = map(np.asarray, (points.east, points.north, lon, lat))
    true = Geod(ellps="WGS84").inv(lon[here], lat[here], lon[there], lat[there])[2]
    return np.abs(np.hypot(east[here] - east[there], north[here] - north[there]) / true - 1).max()


@pytest.mark.parametrize(
    ("box", "least_longitude", "tolerance"),
    [
        pytest.param((18, 69, 24, 71), -180, 5e-4, id="70 north"),
        pytest.param((179, -18, 181, -16), -180, 5e-4, id="antimeridian"),
        pytest.param((179, -18, 181, -16), 0, 5e-4, id="antimeridian, 0 to 360"),
        pytest.param((-1, 50, 1, 52), 0, 5e-4, id="Greenwich, 0 to 360"),
        pytest.param((-180, -90, 180, -80), -180, 1e-2, id="pole"),
        pytest.param((122.9, 20.4, 154, 45.6), -180, 3e-2, id="Japan with islands"),
    ],
)
def test_degrees_give_true_distances_and_invert(tmp_path, box, least_longitude, tolerance):
    rows = scattered(*box)
    rows["x"] = (rows.x - least_longitude) % 360 + least_longitude
    project = Project(tmp_path).put("p.csv", rows).ingest(crs="EPSG:4326")
    points = project.read()
    assert distance_error(points, points.x, points.y) < tolerance
    projection = pickle.loads(pickle.dumps(SourceDescription(**project.attrs).to_plane))
    x, y = projection.inverse(points.east, points.north)
    np.testing.assert_allclose([x, y], [points.x, points.y], atol=1e-8, rtol=0)
    east, north = projection.forward(points.x[:1], points.y[:1])
    assert (east.tolist(), north.tolist()) == ([points.east[0]], [points.north[0]])


def test_web_mercator_is_replaced_by_a_local_plane(tmp_path):
    mercator = Transformer.from_crs(4326, 3857, always_xy=True)
    rows = scattered(10, 59, 12, 61)
    rows["x"], rows["y"] = mercator.transform(rows.x, rows.y)
    points = Project(tmp_path).put("p.csv", rows).ingest(crs="EPSG:3857").read()
    lon, lat = mercator.transform(points.x, points.y, direction="INVERSE")
    assert distance_error(points, lon, lat) < 5e-4


@pytest.mark.parametrize(
    ("crs", "box", "units"),
    [
        ("EPSG:2834", (484e3, 195e3, 538e3, 230e3), "metres"),
        ("EPSG:2263", (92e4, 12e4, 106e4, 27e4), "US survey foot"),
        (None, (-5, 0, 500, 400), ""),
    ],
)
def test_good_planar_coordinates_are_used_as_they_are(tmp_path, crs, box, units):
    project = Project(tmp_path).put("p.csv", scattered(*box)).ingest(crs=crs)
    points, attrs = project.read(), project.attrs
    assert (attrs["projection"], attrs["coordinate_units"]) == (None, units)
    assert attrs["extent"] == [points.x.min(), points.y.min(), points.x.max(), points.y.max()]
    np.testing.assert_array_equal(
        SourceDescription(**attrs).to_plane.inverse(points.east, points.north), [points.x, points.y]
    )


@pytest.mark.parametrize(
    ("crs", "box", "message"),
    [
        ("EPSG:4326", (-120, -40, 140, 60), "limited to 4,000 km"),
        ("EPSG:4326", (484e3, 195e3, 538e3, 230e3), r"p\.csv, line 2: .* metres"),
        ("EPSG:4326", (35, 139, 36, 140), r"p\.csv, line 2: .* swapped"),
        ("EPSG:32654", (1e12, 1e12, 2e12, 2e12), "outside EPSG:32654"),
        ("EPSG:99999", (0, 0, 1, 1), "not a known"),
    ],
)
def test_impossible_geometry_is_refused(tmp_path, crs, box, message):
    with pytest.raises(InputError, match=message):
        Project(tmp_path).put("p.csv", scattered(*box)).ingest(crs=crs)


def test_a_longitude_without_a_system_gets_a_notice(tmp_path):
    rows = scattered(139, 35, 140, 36).rename(columns={"x": "lon"})
    project = Project(tmp_path).put("p.csv", rows).ingest(columns=COLUMNS | {"x": "lon"})
    assert "EPSG:4326" in project.notices
