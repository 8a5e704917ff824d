"""GeoParquet 1.1, with a WKB point for each row."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyproj import CRS

from haarcast.arrays import Floats
from pipeline.export.rows import Position, Rows
from stages.contract import InputError

_GEOMETRY = "geometry"
_WKB_POINT = np.dtype([("little_endian", "u1"), ("type", "<u4"), ("x", "<f8"), ("y", "<f8")])


def write_geoparquet(rows: Rows, path: Path) -> None:
    if (position := rows.position) is None:
        raise InputError(f"{rows.name!r} has no coordinates for GeoParquet. Export it as .csv.")
    fields = map(pa.Field.with_name, rows.schema, rows.names_beside(_GEOMETRY))
    metadata = {"geo": json.dumps(_describe(position))}
    schema = pa.schema([*fields, pa.field(_GEOMETRY, pa.binary())], metadata)
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for table in rows.tables():
            writer.write_table(pa.table([*table.columns, _points(table, position)], schema=schema))


def _describe(position: Position) -> dict[str, object]:
    # Null says that the system is unknown. No key at all would mean longitude and latitude.
    crs = CRS(position.crs).to_json_dict() if position.crs else None
    column = {"encoding": "WKB", "geometry_types": ["Point"], "crs": crs}
    return {"version": "1.1.0", "primary_column": _GEOMETRY, "columns": {_GEOMETRY: column}}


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
