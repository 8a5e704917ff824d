"""An outline holds the same places in the model's plane as on the globe."""

import json
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer
from shapely import Polygon, box

from stages.areas.polygons import read_areas
from stages.areas.settings import AreaSettings
from stages.contract import InputError
from stages.facts.source import read_source
from stages.outlines import DEGREES
from tests.stages.ingest_project import Project


class Survey:
    """Sites on a grid of degrees, stored in the system `crs`."""

    def __init__(self, folder, lon, lat, crs="EPSG:4326", to_360=False):
        self.lon, self.lat = (each.ravel() for each in np.meshgrid(lon, lat))
        wrapped = self.lon % 360 if to_360 else (self.lon + 180) % 360 - 180
        self.x, self.y = Transformer.from_crs(4326, crs, True).transform(wrapped, self.lat)
        rows = pd.DataFrame({"x": self.x, "y": self.y, "year": 2020, "price": 1.0})
        project = Project(folder).put("p.csv", rows.assign(site=rows.index))
        self.folder, self.attrs = folder, project.ingest(path="p.csv", crs=crs).attrs

    def read(self, shape, crs=4326, edges=None):
        path = self.folder / "a.parquet"
        geopandas.GeoDataFrame({"name": ["a"]}, geometry=[shape], crs=crs).to_parquet(path)
        if edges:
            table = pq.read_table(path)
            geo = json.loads(table.schema.metadata[b"geo"])
            geo["columns"]["geometry"]["edges"] = edges
            pq.write_table(pa.table(table).replace_schema_metadata({"geo": json.dumps(geo)}), path)
        self.notices = []
        self.context = SimpleNamespace(
            folder=self.folder,
            inputs={"screened": SimpleNamespace(attrs=self.attrs)},
            task_bytes=10**7,
            notice=self.notices.append,
        )
        return read_areas(AreaSettings(path=path.name, id="name"), self.context)

    def assert_holds(self, expected, *arguments, **options):
        assert 0 < expected.sum() < len(expected)
        areas = self.read(*arguments, **options)
        assert shapely.is_valid([areas.planar, areas.shapes]).all()
        planar = read_source(self.context).to_plane.forward(self.x, self.y)
        np.testing.assert_equal(shapely.intersects_xy(areas.planar[0], *planar), expected)
        np.testing.assert_equal(shapely.intersects_xy(areas.shapes[0], self.x, self.y), expected)


@pytest.fixture(
    scope="module",
    params=[("EPSG:4326", False), ("EPSG:4326", True), ("EPSG:3857", False), ("EPSG:32660", False)],
    ids=["to 180", "to 360", "Mercator", "UTM"],
)
def strait(request, tmp_path_factory):
    lon, lat = np.arange(177.0, 183.5), np.arange(60.0, 65)
    return Survey(tmp_path_factory.mktemp("strait"), lon, lat, *request.param)


@pytest.fixture(scope="module", params=[1, -1], ids=["north", "south"])
def polar(request, tmp_path_factory):
    lat = request.param * np.array([72.0, 77, 82, 88])
    survey = Survey(tmp_path_factory.mktemp("polar"), np.arange(-180.0, 180, 30), lat)
    survey.side = request.param
    return survey


def in_system(shape, crs):
    move = Transformer.from_crs(4326, crs, always_xy=True).transform
    return shapely.transform(shape, move, interleaved=False)


ACROSS = Polygon([(178.5, 60.5), (-177.5, 60.5), (-177.5, 63.5), (178.5, 63.5)])
ON_THE_SEAM = [(178.5, 60.5), (180, 60.5), (-180, 60.5), (-177.5, 60.5), (-177.5, 63.5)]


@pytest.mark.parametrize(
    ("shape", "crs"),
    [
        pytest.param(ACROSS, 4326, id="the short way"),
        pytest.param(ACROSS.reverse(), 4326, id="clockwise"),
        pytest.param(box(178.5, 60.5, 182.5, 63.5), 4326, id="past 180"),
        pytest.param(box(-181.5, 60.5, -177.5, 63.5), 4326, id="before -180"),
        pytest.param(box(178.5, 60.5, 180, 63.5) | box(-180, 60.5, -177.5, 63.5), 4326, id="cut"),
        pytest.param(
            Polygon([*ON_THE_SEAM, (-180, 63.5), (180, 63.5), (178.5, 63.5)]), 4326, id="corners"
        ),
        pytest.param(in_system(ACROSS, 3832), 3832, id="Pacific Mercator"),
        pytest.param(in_system(ACROSS, 3857), 3857, id="across Mercator's own seam"),
        pytest.param(in_system(ACROSS, 3995), 3995, id="polar stereographic"),
    ],
)
def test_an_outline_across_the_antimeridian(strait, shape, crs):
    strait.assert_holds((abs(strait.lon - 180.5) < 2) & (abs(strait.lat - 62) < 1.5), shape, crs)


def test_a_hole_beyond_the_antimeridian(strait):
    shape = Polygon(ACROSS.exterior, [box(-179.5, 61.5, -178.5, 62.5).exterior])
    inside = (abs(strait.lon - 180.5) < 2) & (abs(strait.lat - 62) < 1.5)
    strait.assert_holds(inside & ((strait.lon != 181) | (strait.lat != 62)), shape)
    assert "the short way" in strait.notices[0]


def parallel(lat, lon=range(-170, 180, 20)):
    return [(each, lat) for each in lon]


@pytest.mark.parametrize(
    "cap",
    [
        pytest.param(lambda s: (Polygon(parallel(80 * s)), 4326), id="a ring"),
        pytest.param(lambda s: (Polygon(parallel(80 * s, (30.1, -90, 150))), 4326), id="westward"),
        pytest.param(lambda s: (Polygon(parallel(80 * s, range(0, 361, 90))), 4326), id="to 360"),
        pytest.param(lambda s: (box(-180, 80 * s, 180, 90 * s), 4326), id="a box"),
        pytest.param(
            lambda s: (shapely.Point(0, 0).buffer(1.1e6), 3995 if s > 0 else 3031), id="m"
        ),
    ],
)
def test_an_outline_round_a_pole(polar, cap):
    polar.assert_holds(abs(polar.lat) > 80, *cap(polar.side))


def test_a_belt_round_a_pole(polar):
    low, high, inside = 75 * polar.side, 85 * polar.side, abs(abs(polar.lat) - 80) < 5
    polar.assert_holds(inside, box(-180, low, 180, high))
    polar.assert_holds(inside, Polygon(parallel(low), [parallel(high)]))


@pytest.mark.parametrize("edges", ["spherical", "karney"])
def test_edges_on_the_globe_bend_towards_the_pole(polar, edges):
    """Midway between corners at 70°, a quarter of a turn apart, the edge reaches 75.6°."""
    square = Polygon(parallel(70 * polar.side, (-135, -45, 45, 135)))
    polar.assert_holds(abs(polar.lat) > 75, square, edges=edges)
    wedge = Polygon(parallel(70 * polar.side, (-45, 45)) + parallel(89 * polar.side, (45, -45)))
    polar.assert_holds((abs(polar.lon) < 45) & (abs(polar.lat) > 75), wedge, edges=edges)
    polar.assert_holds(abs(polar.lon) < 45, wedge, edges="planar")


def test_an_outline_on_another_datum_is_shifted_to_the_sources(tmp_path):
    """The datums differ by about 100 m."""
    survey = Survey(tmp_path, np.arange(-1, -0.99, 0.001), np.arange(52, 52.01, 0.001))
    inside = (abs(survey.lon + 0.995) < 0.0025) & (abs(survey.lat - 52.005) < 0.0025)
    survey.assert_holds(inside, in_system(box(-0.9975, 52.0025, -0.9925, 52.0075), 27700), 27700)


@pytest.mark.parametrize("shape", [box(-180, -90, 180, 90), box(-60, -60, 60, 60)])
def test_an_outline_round_the_far_side_of_the_globe_is_refused(tmp_path, shape):
    survey = Survey(tmp_path, np.arange(177.0, 183), np.arange(-20.0, -15))
    with pytest.raises(InputError, match=r"'a' .* far side of the globe"):
        survey.read(shape)


@settings(deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([-180, -179, -60, 0, 90, 170, 180, 360]), st.integers(-90, 90)),
        min_size=3,
        max_size=7,
    )
)
def test_any_ring_that_is_redrawn_is_valid_and_in_range(corners):
    (shape,), (redrawn,) = DEGREES.rejoined(np.array([Polygon(corners)]))
    if redrawn:
        assert shape.is_valid
        assert not (np.abs(shape.bounds) > 180).any()
    else:
        assert shape == Polygon(corners)
