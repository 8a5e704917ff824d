"""Parquet and GeoParquet files, split between row groups and streamed within them."""

import json
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stages.contract import InputError
from stages.readers.systems import system_name
from stages.readers.table import Batch, Geometry, TableFile, text_columns

_BUFFER_BYTES = 2**20  # Without a buffer, Arrow reads each column of a row group whole.
_CELL_BYTES = 12
_PERIOD = "pandas.period"
# What pandas called its frequencies before 2.2.
_OLD_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_POINT_CODES = (1, 4)  # Well-known binary's points and multipoints.
_PANDAS_INDEX = "__index_level_"


@dataclass(frozen=True)
class _RowGroups:
    path: Path
    name: str
    groups: range
    first_row: int
    batch_rows: int

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        row = self.first_row
        with _opened(self.path, self.name) as file:
            for cells in file.iter_batches(
                self.batch_rows, list(self.groups), list(columns), use_threads=False
            ):
                table = pa.table(list(map(_plain, cells.schema, cells.columns)), cells.schema.names)
                yield Batch(table, np.arange(row, row + len(table)))
                row += len(table)


def open_parquet(path: Path, name: str, batch_bytes: int) -> TableFile:
    """Read the footer and gather the row groups into pieces."""
    with _opened(path, name) as file:
        footer, schema = file.metadata, file.schema_arrow
    names = schema.names
    groups = [footer.row_group(position) for position in range(footer.num_row_groups)]
    # The encoded size understates the decoded one where values repeat.
    encoded = sum(group.total_byte_size for group in groups) // max(footer.num_rows, 1)
    batch_rows = max(batch_bytes // max(encoded, _CELL_BYTES * len(names), 1), 1)
    spans = _spans([group.num_rows for group in groups], batch_rows)
    pieces = tuple(_RowGroups(path, name, span, row, batch_rows) for span, row in spans)
    columns = tuple(column for column in names if not column.startswith(_PANDAS_INDEX))
    geometry = _geoparquet_geometry(schema, name) or _typed_geometry(footer, name)
    return TableFile(name, columns, pieces, True, geometry, text_columns=text_columns(schema))


def _plain(field: pa.Field, column: pa.Array) -> pa.Array:
    """Periods and UUIDs as text. Their stored numbers and bytes mean nothing by themselves."""
    metadata = field.metadata or {}
    # Arrow gives a period its own type only once pandas has registered that.
    if getattr(field.type, "extension_name", None) == _PERIOD:
        return _periods(column.storage, field.type.__arrow_ext_serialize__())
    if metadata.get(b"ARROW:extension:name") == _PERIOD.encode():
        return _periods(column, metadata[b"ARROW:extension:metadata"])
    if (stored := getattr(column, "storage", column)).type == pa.binary(16):
        coded = stored.dictionary_encode()
        spelled = [str(uuid.UUID(bytes=each)) for each in coded.dictionary.to_pylist()]
        return pa.array(spelled, pa.string()).take(coded.indices)
    if pa.types.is_string_view(column.type):  # Few of Arrow's functions take these.
        return column.cast(pa.string())
    return column


def _periods(ordinals: pa.Array, facts: bytes) -> pa.Array:
    """Each period as pandas prints it, and a week as its last day, whose year pandas gives it."""
    import pandas as pd

    frequency = re.sub(
        r"(?<![A-Za-z-])[A-Z]\b",
        lambda old: _OLD_FREQUENCIES.get(old[0], old[0]),
        json.loads(facts)["freq"],
    )
    coded = ordinals.dictionary_encode()
    periods = pd.PeriodIndex.from_ordinals(coded.dictionary.to_numpy(), freq=frequency)
    spelled = [str(period).rpartition("/")[2] for period in periods]
    return pa.array(spelled, pa.string()).take(coded.indices)


def _spans(sizes: list[int], limit: int) -> Iterator[tuple[range, int]]:
    """Runs of row groups with at most `limit` rows, or of one group, and their first rows."""
    start, row, held = 0, 1, 0
    for position, size in enumerate(sizes):
        if held and size and held + size > limit:
            yield range(start, position), row
            start, row, held = position, row + held, 0
        held += size
    if held:
        yield range(start, len(sizes)), row


@contextmanager
def _opened(path: Path, name: str) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
            yield file
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(
            f"{name} cannot be read as Parquet; it may be truncated or damaged. "
            f"Copy or export it again. ({str(error).strip()})"
        ) from error


def _geoparquet_geometry(schema: pa.Schema, name: str) -> Geometry | None:
    if (text := (schema.metadata or {}).get(b"geo")) is None:
        return None
    try:
        facts = json.loads(text)
        column = facts["primary_column"]
        own = facts["columns"][column]
        crs = own.get("crs", "OGC:CRS84")  # An absent key means degrees, and null means unknown.
        encoding, edges = own["encoding"].lower(), (own.get("edges") or "planar").lower()
        kinds = own.get("geometry_types") or ["Point" if encoding == "wkb" else encoding]
        points = any("point" in kind.lower() for kind in kinds)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{name} has damaged GeoParquet metadata. Export it again.") from None
    if column not in schema.names:  # Tools that drop a column often keep the metadata.
        return None
    definition = json.dumps(crs) if isinstance(crs, dict) else crs
    return Geometry(column, system_name(definition, name), points, encoding=encoding, edges=edges)


def _typed_geometry(footer: pq.FileMetaData, name: str) -> Geometry | None:
    """The first column of Parquet's own type GEOMETRY or GEOGRAPHY, which needs no metadata."""
    for column in map(footer.schema.column, range(footer.num_columns)):
        if column.physical_type != "BYTE_ARRAY" or column.path != column.name:
            continue
        if not str(column.logical_type).startswith(("Geometry", "Geography")):
            continue
        facts = json.loads(column.logical_type.to_json())
        edges = facts.get("algorithm", "spherical") if facts["Type"] == "Geography" else "planar"
        crs = facts.get("crs") or "OGC:CRS84"
        if isinstance(crs, dict):
            crs = json.dumps(crs)
        elif crs.startswith("projjson:"):
            key = crs.removeprefix("projjson:").encode()
            crs = (footer.metadata or {}).get(key, b"").decode(errors="replace")
        crs = None if crs == "srid:0" else re.sub("^srid:", "EPSG:", crs)
        return Geometry(
            column.name, system_name(crs, name), _has_points(footer, column), edges=edges
        )
    return None


def _has_points(footer: pq.FileMetaData, column: pq.ColumnSchema) -> bool:
    """Whether the statistics of a column of geometries list points, or list no types at all."""
    index = [footer.schema.column(i).path for i in range(footer.num_columns)].index(column.path)
    groups = (
        footer.row_group(i).column(index).geo_statistics for i in range(footer.num_row_groups)
    )
    codes = [code for each in groups if each for code in each.geospatial_types or ()]
    return not codes or any(code % 1000 in _POINT_CODES for code in codes)
