"""Cutting UTF-8 text between rows, and parsing the rows into cells with their line numbers."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from stages.contract import InputError
from stages.readers.layout import MAX_ROW_BYTES, Layout
from stages.readers.table import Batch

_QUOTED = rb'"(?:[^"]++|"")*+"'


def cut_rows(
    read: Callable[[int], bytes], size: int, layout: Layout, name: str
) -> Iterator[tuple[bytes, int]]:
    """What follows the header, as blocks of whole rows of about `size` with their first lines."""
    line, rest = layout.first_line, b""
    while True:
        more = read(size - len(rest) if len(rest) < size else len(rest))
        if not (block := rest + more):
            return
        end = _end_of_rows(block if more else block + b"\n", layout.delimiter)
        if not end and (not more or len(block) > MAX_ROW_BYTES):
            raise InputError(
                f"{name}, line {line}: a quote is never closed, or the row is over the limit of "
                f"{MAX_ROW_BYTES:,} bytes. Correct that row."
            )
        if end:
            yield block[:end], line
        line, rest = line + block.count(b"\n", 0, end), block[end:]


def has_cells(rows: bytes, layout: Layout) -> bool:
    return bool(rows.lstrip(f"{layout.delimiter} \t\r\n".encode()))


def parse_rows(rows: bytes, first_line: int, layout: Layout, columns: Sequence[str]) -> Batch:
    """The cells of some columns as text. Empty rows are left out."""
    quoted = b'"' in rows
    cells, ragged = _parse(_unpadded(rows, layout.delimiter) if quoted else rows, layout)
    lines, ragged_lines = _line_offsets(cells, ragged, quoted, layout.delimiter)
    overlong = _filled_rows(cells.columns[len(layout.names) :], len(cells))
    kept = _filled_rows(cells.columns, len(cells)) & ~overlong
    ragged_lines = np.union1d(ragged_lines, lines[overlong])
    cells = cells.select([layout.names.index(name) for name in columns]).rename_columns(columns)
    if not kept.all():
        cells, lines = cells.filter(kept), lines[kept]
    return Batch(cells, lines + first_line, ragged_lines + first_line)


def _end_of_rows(block: bytes, delimiter: str) -> int:
    if b'"' not in block:
        return block.rfind(b"\n") + 1
    # A quote opens a quoted cell only at the start of a cell, or one space after a delimiter.
    sign = re.escape(delimiter).encode()
    opening = rb"(?:(?<![^%b\n])|(?<=%b ))" % (sign, sign)
    pattern = rb'(?:(?:[^"\n]++|%b%b|(?!%b)")*+\n)*+' % (opening, _QUOTED, opening)
    rows = re.match(pattern, block)
    return rows.end() if rows else 0


def _unpadded(rows: bytes, delimiter: str) -> bytes:
    """Arrow would take the quotes in `1, "a"` for part of the cell."""
    if f'{delimiter} "'.encode() not in rows:
        return rows
    sign = re.escape(delimiter).encode()
    return re.sub(rb"(?:(?<![^%b\n])|(?<=%b) )(%b)" % (sign, sign, _QUOTED), rb"\1", rows)


def _parse(rows: bytes, layout: Layout) -> tuple[pa.Table, dict[int, str]]:
    """The cells as text, and the rows of another width by their position."""
    ragged, names = {}, [str(position) for position in range(layout.width)]

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    cells = arrow_csv.read_csv(
        pa.BufferReader(rows),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(rows) + 1),
        arrow_csv.ParseOptions(
            delimiter=layout.delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return cells, ragged


def _line_offsets(
    cells: pa.Table, ragged: dict[int, str], quoted: bool, delimiter: str
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The line on which each parsed row and each ragged row starts, counted from 0."""
    parsed = np.ones(len(cells) + len(ragged), bool)
    parsed[list(ragged)] = False
    heights = np.ones(len(parsed), np.int64)
    if quoted:  # Only a quoted cell can span lines.
        heights[parsed] += sum(pc.count_substring(each, "\n").to_numpy() for each in cells.columns)
        heights[~parsed] += np.array([text.count("\n") for text in ragged.values()], np.int64)
    offsets = np.cumsum(heights) - heights
    blank = np.array([not text.strip(f"{delimiter} \t") for text in ragged.values()], bool)
    return offsets[parsed], offsets[~parsed][~blank]


def _filled_rows(columns: Sequence[pa.ChunkedArray], rows: int) -> NDArray[np.bool_]:
    filled = np.zeros(rows, bool)
    for column in columns:
        if not filled.all():
            filled |= pc.binary_length(pc.ascii_trim(column, " \t")).to_numpy() > 0
    return filled
