"""Points and polygons in each encoding, whole and damaged."""

import json
import struct
from contextlib import suppress

import geopandas
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyogrio.raw import write
from pyproj import CRS

from stages.contract import InputError
from stages.readers.formats import open_table
from stages.readers.geometry import placed
from stages.readers.shapes import read_shapes
from stages.readers.table import Batch, Geometry, TableFile

SEEDED = settings(deadline=None, derandomize=True, max_examples=100)
RING = shapely.box(0, 0, 9, 9) - shapely.box(1, 1, 2, 2)


class Cells:
    def __init__(self, column):
        self.column = column

    def batches(self, columns):
        yield Batch(pa.table({"g": self.column}), np.arange(1, len(self.column) + 1))


def points_in(table):
    batches = [b for piece in placed(table, ("x", "y"), None).pieces for b in piece.batches("xy")]
    return np.concatenate([np.c_[batch.cells["x"], batch.cells["y"]] for batch in batches])


def points_of(column):
    return points_in(TableFile("p", ("g",), (Cells(column),), True, Geometry("g", None)))


def shapes_in(path, batch_bytes=10**6):
    table = open_table(path, path.name, batch_bytes)
    column, encoding = table.geometry.column, table.geometry.encoding
    batches = (batch for piece in table.pieces for batch in piece.batches([column]))
    return [each for b in batches for each in read_shapes(b.cells[column], encoding, path.name)]


@pytest.mark.parametrize(
    "options", [{}, {"byte_order": 0}, {"flavor": "iso"}, {"include_srid": True}]
)
@pytest.mark.parametrize(
    "last", ["POINT (3 4)", "POINT Z (3 4 5)", "POINT ZM (3 4 5 6)", "MULTIPOINT (3 4)"]
)
def test_every_spelling_of_a_point(options, last):
    shapes = shapely.from_wkt(["POINT (1 2)", "POINT EMPTY", last, None, last])
    column = pa.array(shapely.to_wkb(shapely.set_srid(shapes, 4326), **options))
    expected = [[1, 2], [np.nan] * 2, [3, 4], [np.nan] * 2, [3, 4]]
    for start in (0, 2, 4):  # Mixed, alike with a null, and alike.
        np.testing.assert_equal(points_of(column[start:]), expected[start:])


@pytest.mark.parametrize("other", ["MULTIPOINT (1 2, 3 4)", "LINESTRING (0 0, 1 1)"])
def test_a_shape_that_is_no_point_is_refused_by_its_row(other):
    with pytest.raises(InputError, match="row 2, holds lines"):
        points_of(pa.array(shapely.to_wkb(shapely.from_wkt(["POINT (1 2)", other]))))


@st.composite
def damaged(draw, shapes):
    content = bytearray(draw(st.sampled_from(shapes)).wkb)
    for _ in range(draw(st.integers(0, 2))):
        content[draw(st.integers(0, len(content) - 1))] = draw(st.integers(0, 255))
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])


@SEEDED
@given(
    st.lists(damaged([shapely.Point(1, 2), shapely.Point(3, 4, 5), RING]), min_size=1, max_size=3)
)
def test_damaged_binary_is_refused_or_read_as_shapely_reads_it(cells):
    try:
        found = points_of(pa.array(cells, pa.binary()))
    except InputError:
        return
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkb(cells, on_invalid="fix")
    for point, shape in zip(found, shapes, strict=True):
        corners = shapely.get_coordinates(shape)
        np.testing.assert_equal(point, corners[0] if len(corners) else [np.nan] * 2)


@SEEDED
@given(
    st.sampled_from(["point", "multipoint", "multilinestring", "polygon", "multipolygon", "wkb"]),
    st.integers(0, 3),
    st.data(),
)
def test_lists_of_any_depth_are_refused_or_give_a_shape_for_each_row(encoding, depth, data):
    kind = pa.struct({"x": pa.float64(), "y": pa.float64()})
    cell = st.fixed_dictionaries(dict.fromkeys("xy", st.sampled_from([0.0, 1.0, np.nan, None])))
    for _ in range(depth):
        kind, cell = pa.list_(kind), st.none() | st.lists(cell, max_size=4)
    rows = data.draw(st.lists(cell, min_size=1, max_size=3))
    with suppress(InputError):
        assert len(read_shapes(pa.chunked_array([rows], kind), encoding, "p")) == len(rows)


@pytest.mark.parametrize("with_z", [False, True])
@pytest.mark.parametrize("second", [shapely.box(5, 5, 6, 7), RING | shapely.box(20, 0, 21, 1)])
def test_geoparquet_native_polygons(tmp_path, second, with_z):
    shapes = [RING, None, second]
    frame = geopandas.GeoDataFrame(geometry=shapely.force_3d(shapes) if with_z else shapes)
    frame.to_parquet(tmp_path / "a.parquet", geometry_encoding="geoarrow")
    for batch_bytes in (1, 10**6):
        found = shapes_in(tmp_path / "a.parquet", batch_bytes)
        assert shapely.equals(found, shapes).tolist() == [True, False, True]


def test_geoparquet_native_sets_of_one_point(tmp_path):
    frame = geopandas.GeoDataFrame(geometry=shapely.multipoints([[[1, 2]], [[3, 4]]]))
    frame.to_parquet(tmp_path / "a.parquet", geometry_encoding="geoarrow")
    assert points_in(open_table(tmp_path / "a.parquet", "a", 99)).tolist() == [[1, 2], [3, 4]]


class Wkb(pa.ExtensionType):
    """Arrow stores a column of this type as Parquet's GEOMETRY or GEOGRAPHY."""

    def __init__(self, facts):
        self.facts = facts
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps(self.facts).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, serialized):
        return cls(json.loads(serialized))


@pytest.mark.parametrize(
    ("facts", "crs", "edges"),
    [
        ({"crs": "OGC:CRS84"}, "EPSG:4326", "planar"),
        ({"crs": "OGC:CRS84", "edges": "spherical"}, "EPSG:4326", "spherical"),
        ({"crs": CRS(3035).to_json_dict()}, "EPSG:3035", "planar"),
        ({"crs": "3035", "crs_type": "srid"}, "EPSG:3035", "planar"),
    ],
)
def test_parquets_own_geometry_types(tmp_path, facts, crs, edges):
    column = Wkb(facts).wrap_array(pa.array([RING.wkb]))
    pq.write_table(pa.table({"g": column}), tmp_path / "a.parquet", store_schema=False)
    geometry = open_table(tmp_path / "a.parquet", "a", 99).geometry
    assert (geometry.crs, geometry.edges) == (crs, edges)
    assert shapes_in(tmp_path / "a.parquet") == [RING]


def line(kind, *corners):
    return struct.pack("<BII", 1, kind, len(corners)) + np.array(corners, "<f8").tobytes()


def group(kind, *parts):
    return struct.pack("<BII", 1, kind, len(parts)) + b"".join(parts)


CIRCLE = group(10, line(8, (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)))
HALF = group(10, group(9, line(8, (1, 0), (0, 1), (-1, 0)), line(2, (-1, 0), (1, 0))))
CURVED = [RING.wkb, CIRCLE, HALF, group(12, CIRCLE), group(12, RING.wkb)]


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("batch_bytes", [150, 10**6])
def test_curves_and_multi_surfaces_become_polygons(tmp_path, batch_bytes):
    write(tmp_path / "a.gpkg", np.array(CURVED, object), [], [], geometry_type="Unknown")
    areas = shapely.area(shapes_in(tmp_path / "a.gpkg", batch_bytes))
    np.testing.assert_allclose(areas, [80, np.pi, np.pi / 2, np.pi, 80], rtol=1e-3)


@pytest.mark.parametrize("shape", [CIRCLE, group(7, group(7, HALF))])
def test_curves_that_gdal_has_not_straightened_are_refused(shape):
    with pytest.raises(InputError, match="Convert them to straight segments"):
        read_shapes(pa.chunked_array([[shape]]), "WKB", "a.parquet")
