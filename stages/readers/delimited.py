"""Comma-separated UTF-8 text, split into byte ranges that start and end between rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from stages.contract import InputError
from stages.readers.table import Batch, TableFile

MAX_ROW_BYTES = 2**20

# As in Arrow's parser, a quote opens a quoted cell only at the start of a cell.
_WHOLE_ROWS = re.compile(rb'(?:(?:[^"\n]++|(?<![^,\n])"(?:[^"]++|"")*+"|(?<=[^,\n])")*+\n)*+')


@dataclass(frozen=True)
class _ByteRange:
    path: Path
    name: str
    header: tuple[str, ...]
    start: int
    size: int
    first_line: int

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            text = file.read(self.size)
        self._require_utf8(text)
        cells, ragged = _parse(text, self.header)
        lines, ragged_lines = _line_offsets(cells, ragged, quoted=b'"' in text)
        filled = _filled_rows(cells)
        cells = cells.select(columns)
        if not filled.all():
            cells, lines = cells.filter(filled), lines[filled]
        yield Batch(cells, lines + self.first_line, ragged_lines + self.first_line)

    def _require_utf8(self, text: bytes) -> None:
        try:
            text.decode()
        except UnicodeDecodeError as error:
            raise _not_utf8(
                self.name, self.first_line + text.count(b"\n", 0, error.start)
            ) from None


def open_csv(path: Path, name: str, batch_bytes: int) -> TableFile:
    """Read the header, then scan the file once for places to cut and their line numbers."""
    with path.open("rb") as file:
        header, line = _read_header(file, name)
        pieces = []
        while rows := _next_rows(file, batch_bytes, f"{name}, line {line}"):
            if rows.strip(b",\r\n"):
                start = file.tell() - len(rows)
                pieces.append(_ByteRange(path, name, header, start, len(rows), line))
            line += rows.count(b"\n")
    return TableFile(name, header, tuple(pieces), typed=False)


def _read_header(file: BinaryIO, name: str) -> tuple[tuple[str, ...], int]:
    """The column names and the number of the line after them."""
    lines = iter(lambda: file.readline(MAX_ROW_BYTES), b"")
    reader = csv.reader(line.decode("utf-8-sig") for line in lines)
    try:
        return tuple(next(row for row in reader if row)), reader.line_num + 1
    except StopIteration:
        raise InputError(f"{name} is empty. Fill it or leave it out.") from None
    except UnicodeDecodeError:
        raise _not_utf8(name, reader.line_num + 1) from None
    except csv.Error as error:
        raise InputError(f"{name} does not start with a CSV header: {error}") from None


def _next_rows(file: BinaryIO, size: int, place: str) -> bytes:
    """Whole rows of about `size` bytes in all. The file is left just after them."""
    start = file.tell()
    for length in (size, MAX_ROW_BYTES):
        block = file.read(length)
        ended = block + b"\n" if len(block) < length else block
        if end := _end_of_rows(ended):
            file.seek(start + min(end, len(block)))
            return block[:end]
        file.seek(start)
    raise InputError(
        f"{place}: a quote is never closed, or the row is over the limit of "
        f"{MAX_ROW_BYTES:,} bytes. Correct that row."
    )


def _end_of_rows(block: bytes) -> int:
    rows = _WHOLE_ROWS.match(block) if b'"' in block else None
    return rows.end() if rows else block.rfind(b"\n") + 1


def _parse(text: bytes, header: tuple[str, ...]) -> tuple[pa.Table, dict[int, str]]:
    """The cells as text, and the rows that do not fit the header by their position."""
    ragged = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    cells = arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(column_names=header, use_threads=False, block_size=len(text) + 1),
        arrow_csv.ParseOptions(
            newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(header, pa.string()), check_utf8=False),
    )
    return cells, ragged


def _line_offsets(
    cells: pa.Table, ragged: dict[int, str], quoted: bool
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The line on which each parsed row and each ragged row starts, counted from 0."""
    parsed = np.ones(len(cells) + len(ragged), bool)
    parsed[list(ragged)] = False
    heights = np.ones(len(parsed), np.int64)
    if quoted:  # Only a quoted cell can span lines.
        heights[parsed] += sum(pc.count_substring(each, "\n").to_numpy() for each in cells.columns)
        heights[~parsed] += np.array([text.count("\n") for text in ragged.values()], np.int64)
    offsets = np.cumsum(heights) - heights
    blank = np.array([not text.strip(", \t") for text in ragged.values()], bool)
    return offsets[parsed], offsets[~parsed][~blank]


def _filled_rows(cells: pa.Table) -> NDArray[np.bool_]:
    filled = np.zeros(len(cells), bool)
    for column in cells.columns:
        if not filled.all():
            filled |= pc.binary_length(column).to_numpy() > 0
    return filled


def _not_utf8(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: the text is not UTF-8. Save the file as UTF-8 CSV.")
