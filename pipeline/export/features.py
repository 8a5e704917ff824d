"""A dataset's rows with their points or polygons, as GeoParquet 1.1 or GeoPackage."""

import json
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely
from pyproj import CRS

from haarcast.arrays import Floats
from pipeline.export.tables import as_text, names_beside
from pipeline.loading.layout import decoded
from pipeline.loading.published import Position, Published
from stages.contract import InputError
from stages.outlines import DEGREES, polygons_of

_AREA, _SHAPES = "area", "area_shapes"
_BATCH_BYTES = 16_000_000
_GEOMETRY = "geometry"
_WKB_POINT = np.dtype([("little_endian", "u1"), ("type", "<u4"), ("x", "<f8"), ("y", "<f8")])


@dataclass(frozen=True)
class _Features:
    """The tables have the schema, whose last column is the geometry as WKB."""

    schema: pa.Schema
    tables: Iterator[pa.Table]
    kind: str
    crs: str | None


def write_geoparquet(data: Published, path: Path) -> None:
    features = _features(data, "GeoParquet")
    # Null says that the system is unknown. No key at all would mean longitude and latitude.
    crs = CRS(features.crs).to_json_dict() if features.crs else None
    column = {"encoding": "WKB", "geometry_types": [features.kind], "crs": crs}
    geo = {"version": "1.1.0", "primary_column": _GEOMETRY, "columns": {_GEOMETRY: column}}
    schema = features.schema.with_metadata({"geo": json.dumps(geo)})
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for table in features.tables:
            writer.write_table(table)


def write_geopackage(data: Published, path: Path) -> None:
    from pyogrio.raw import write_arrow

    features = _features(data, "GeoPackage")
    schema = _for_sqlite(features.schema.empty_table()).schema
    names = [name.lower() for name in schema.names]
    if twins := [name for name in schema.names if names.count(name.lower()) > 1]:
        raise InputError(
            f"GeoPackage cannot tell the columns {' and '.join(map(repr, twins))} apart. "
            "Rename one, or export as .parquet."
        )
    key = "fid"
    while key in names:
        key += "_"
    faults: list[Exception] = []

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            for table in features.tables:
                yield from _for_sqlite(table).to_batches()
        except Exception as error:  # GDAL would replace it with a message of its own.
            faults.append(error)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        write_arrow(
            pa.RecordBatchReader.from_batches(schema, batches()),
            path,
            layer=data.name,
            driver="GPKG",
            geometry_name=_GEOMETRY,
            geometry_type=features.kind,
            crs=CRS(features.crs).to_wkt() if features.crs else None,
            dataset_options={"VERSION": "1.2"},  # Older readers warn of a later one.
            layer_options={
                "FID": key,
                "GEOMETRY_NAME": _GEOMETRY,
                "DESCRIPTION": data.record.summary,
            },
        )
    if faults:
        raise faults[0]
    _require_complete(path, data.name, data.record.rows)


def _require_complete(path: Path, layer: str, rows: int) -> None:
    """Check the rows and their spatial index, which GDAL writes as it closes, with no error."""
    # GDAL adds the triggers that maintain the index last.
    triggers = "select count(*) from sqlite_master where type = 'trigger' and name like 'rtree%'"
    try:
        with closing(sqlite3.connect(path)) as database:
            (written,) = database.execute(f'select count(*) from "{layer}"').fetchone()
            (is_indexed,) = database.execute(triggers).fetchone()
    except sqlite3.Error as error:
        raise OSError(f"The file cannot be read back ({error})") from error
    if written != rows or not is_indexed:
        raise OSError("The file was left without some of its rows or its spatial index")


def _for_sqlite(table: pa.Table) -> pa.Table:
    """GeoPackage has no type for lists, records, times of day or durations, so they are text."""

    def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
        kind, types = column.type, pa.types
        if any(
            test(kind)
            for test in (types.is_nested, types.is_time, types.is_duration, types.is_null)
        ):
            return pa.array(map(as_text, column.to_pylist()), pa.string())
        return column

    return pa.table([plain(decoded(each)) for each in table.columns], names=table.column_names)


def _features(data: Published, form: str) -> _Features:
    geometry = pa.field(_GEOMETRY, pa.binary())
    if position := data.position:
        fields = map(pa.Field.with_name, data.schema, names_beside(data, _GEOMETRY))
        schema = pa.schema([*fields, geometry])
        tables = (
            pa.table([*table.columns, _points(table, position)], schema=schema)
            for table in data.tables()
        )
        return _Features(schema, tables, "Point", position.crs)
    if not data.declares(_AREA):
        raise InputError(f"{data.name!r} has no coordinates for {form}. Export it as .csv.")
    schema = pa.schema([*(each for each in data.schema if each.name != _GEOMETRY), geometry])
    shapes = _shapes(Published(_SHAPES, data.store))
    return _Features(schema, _with_shapes(data, shapes, schema), "MultiPolygon", data.system[0])


def _shapes(data: Published) -> pa.Table:
    """Each area once. They are all of one type, as a layer's must be."""
    tables = []
    for table in data.tables([_AREA, _GEOMETRY]):
        shapes = shapely.from_wkb(table[_GEOMETRY].to_numpy())
        if data.system[1]:
            shapes = [DEGREES.cut(shape) for shape in shapes]
        wkb = [shapely.MultiPolygon(polygons_of(shape)).wkb for shape in shapes]
        columns = {_AREA: decoded(table[_AREA]), _GEOMETRY: pa.array(wkb, pa.large_binary())}
        tables.append(pa.table(columns))
    return pa.concat_tables(tables).combine_chunks()


def _with_shapes(data: Published, shapes: pa.Table, schema: pa.Schema) -> Iterator[pa.Table]:
    """A polygon is repeated for each year, so the tables are cut by their polygons' size."""
    sizes = pc.binary_length(shapes[_GEOMETRY]).to_numpy()
    for table in data.tables():
        rows = pc.index_in(decoded(table[_AREA]), shapes[_AREA]).to_numpy()
        starts = np.flatnonzero(np.diff(np.cumsum(sizes[rows]) // _BATCH_BYTES)) + 1
        for some in np.split(np.arange(len(table)), starts):
            own = table.select(schema.names[:-1]).take(some).columns
            yield pa.table([*own, shapes[_GEOMETRY].take(rows[some])], schema=schema)


def _points(table: pa.Table, position: Position) -> pa.Array:
    x, y = _numbers(table, position.x), _numbers(table, position.y)
    points = np.ones(len(table), _WKB_POINT)
    points["x"] = np.where(x > 180, x - 360, x) if position.degrees else x
    points["y"] = y
    kind, buffers = pa.binary(_WKB_POINT.itemsize), [None, pa.py_buffer(points.tobytes())]
    return pa.Array.from_buffers(kind, len(table), buffers).cast(pa.binary())


def _numbers(table: pa.Table, name: str) -> Floats:
    """Targets keep their own types, so a coordinate may be a decimal or even text."""
    try:
        return np.asarray(table[name].cast(pa.float64(), safe=False))
    except (KeyError, pa.ArrowInvalid):
        raise InputError(
            f"The targets' column {name!r} does not hold plain numbers. Correct the targets if "
            "need be and run `haarcast run`, or export as .csv."
        ) from None
