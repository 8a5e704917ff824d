"""CSV that is safe to open in a spreadsheet."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv
from pyproj import CRS

from pipeline.export.rows import Rows

_CRS = "crs"
_FORMULA = r"^([\t\r]|\s*[=+\-@])"
_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def write_csv(rows: Rows, path: Path) -> None:
    crs = _short_name(rows.position.crs) if rows.position and rows.position.crs else None
    names = [*rows.names_beside(_CRS), _CRS] if crs else rows.schema.names
    header = _defused(pa.array(names)).to_pylist()

    def cells(table: pa.Table) -> pa.Table:
        columns = [*table.columns, pa.repeat(crs, len(table))] if crs else table.columns
        return pa.table([_printable(column) for column in columns], names=header)

    with path.open("wb") as file:
        csv.write_csv(cells(rows.schema.empty_table()), file)
        for table in rows.tables():
            csv.write_csv(cells(table), file, csv.WriteOptions(include_header=False))


def _short_name(crs: str) -> str:
    """The system's code if it has one. A PROJ string loses the sign that starts a formula."""
    code = CRS(crs).to_authority(min_confidence=100)
    return ":".join(code) if code else " ".join(crs.split()).removeprefix("+")


def _printable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return _printable(column.cast(kind.value_type))
    if types.is_string(kind) or types.is_large_string(kind):
        return _defused(column.cast(pa.string()))
    if types.is_primitive(kind) or types.is_decimal(kind):
        return column
    return _defused(pa.array(map(_as_text, column.to_pylist()), pa.string()))


def _as_text(value: object) -> str | None:
    if isinstance(value, list | dict):
        return json.dumps(value, default=_as_text, ensure_ascii=False)
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else str(value)


def _defused(text: pa.Array) -> pa.Array:
    """Put an apostrophe before whatever a spreadsheet would run.

    >>> _defused(pa.array(["=1+1", "-1.5", "-1+2", "a=b", None])).to_pylist()
    ["'=1+1", '-1.5', "'-1+2", 'a=b', None]
    """
    formula, number = (pc.match_substring_regex(text, each) for each in (_FORMULA, _NUMBER))
    return pc.if_else(pc.and_not(formula, number), pc.binary_join_element_wise("'", text, ""), text)
