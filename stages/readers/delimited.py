"""Text tables. Plain UTF-8 is split into byte ranges; any other text is one stream."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from stages.contract import InputError
from stages.readers.decimals import EVIDENCE_BYTES, find_decimals, numeric_columns
from stages.readers.layout import MAX_ROW_BYTES, Dialect, find_layout, without_padding
from stages.readers.reading import Reading
from stages.readers.stacking import NO_END, Section
from stages.readers.table import Batch, Decimals, Piece, TableFile
from stages.readers.text import Text, open_text

_POINTS = Decimals(".")

# Atomic groups, because Python before 3.11.5 mismatches a possessive repeat of a group.
_QUOTED = rb'"(?>(?:[^"]++|"")*)"'


@dataclass(frozen=True)
class _Layout:
    dialect: Dialect
    sections: tuple[Section, ...]

    @property
    def first_line(self) -> int:
        return self.sections[0].first_line

    def within(self, first_line: int, last_line: int) -> "_Layout":
        """With only the sections that have some of these lines."""
        start = bisect_right(self.sections, first_line, key=lambda each: each.end_line)
        stop = bisect_right(self.sections, last_line, key=lambda each: each.first_line)
        return replace(self, sections=self.sections[start:stop])


@dataclass(frozen=True)
class _Block:
    """Whole rows, and the sections that they reach into."""

    rows: bytes
    first_line: int
    layout: _Layout

    def stretches(self) -> Iterator[tuple[bytes, int, Section]]:
        """The rows of each section that has any here, with their first line."""
        for section in self.layout.sections:
            rows, line = self.rows, max(section.first_line, self.first_line)
            if line > self.first_line or section.end_line != NO_END:
                bounds = (line - self.first_line, section.end_line - self.first_line)
                start, stop = self.line_starts.take(bounds, mode="clip")
                rows = rows[start:stop]
            if rows.lstrip(f"{self.layout.dialect.delimiter} \t\r\n".encode()):
                yield rows, line, section

    @cached_property
    def line_starts(self) -> NDArray[np.int64]:
        return np.concatenate([[0], np.flatnonzero(_line_ends(self.rows)) + 1, [len(self.rows)]])


@dataclass(frozen=True)
class _ByteRange:
    path: Path
    layout: _Layout
    start: int
    size: int
    first_line: int
    decimals: Decimals = _POINTS

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            rows = file.read(self.size)
        batch = _parse_block(_Block(rows, self.first_line, self.layout), columns)
        yield replace(batch, decimals=self.decimals)


@dataclass(frozen=True)
class _Stream:
    text: Text
    layout: _Layout
    size: int
    decimals: Decimals = _POINTS

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for block in self.blocks():
            yield replace(_parse_block(block, columns), decimals=self.decimals)

    def blocks(self) -> Iterator[_Block]:
        with self.text.decoded() as file:
            for _ in range(self.layout.first_line - 1):
                file.readline(MAX_ROW_BYTES)
            blocks = _cut_rows(
                lambda size: file.read(size).encode(), self.size, self.layout, self.text.name
            )
            yield from (block for block in blocks if any(block.stretches()))


def open_delimited(
    path: Path, name: str, batch_bytes: int, reading: Reading, wanted: Sequence[str]
) -> TableFile:
    """Find the file's dialect, then the places to cut it and their line numbers."""
    text = open_text(path, name, reading)
    dialect, stack = find_layout(text, reading, wanted)
    layout, columns = _Layout(dialect, stack.sections), stack.columns
    stream = _Stream(text, layout, EVIDENCE_BYTES)
    parts: Sequence[_ByteRange | _Stream]
    if text.plain:
        parts, quoted = _byte_ranges(text, layout, batch_bytes)
    else:
        parts, quoted = [replace(stream, size=batch_bytes)] if any(stream.blocks()) else [], True
    commas = dialect.delimiter == ","
    evidence = stream.batches(numeric_columns(columns, wanted))
    if commas and not quoted:  # No cell can hold a comma, so a clean file is not parsed twice.
        evidence = islice(evidence, 1)
    decimals = find_decimals(evidence, name, reading, comma_separated=commas)
    pieces: tuple[Piece, ...] = tuple(replace(part, decimals=decimals) for part in parts)
    return TableFile(name, columns, pieces, typed=False, notes=stack.notes)


def _byte_ranges(text: Text, layout: _Layout, size: int) -> tuple[list[_ByteRange], bool]:
    """The ranges, and whether any holds a quote."""
    ranges, quoted = [], False
    with text.raw() as file:
        start = sum(len(file.readline()) for _ in range(layout.first_line - 1))
        for block in _cut_rows(file.read, size, layout, text.name):
            rows = block.rows
            if any(block.stretches()):
                ranges.append(
                    _ByteRange(text.path, block.layout, start, len(rows), block.first_line)
                )
            start, quoted = start + len(rows), quoted or b'"' in rows
    return ranges, quoted


def _cut_rows(
    read: Callable[[int], bytes], size: int, layout: _Layout, name: str
) -> Iterator[_Block]:
    """What follows the header, as blocks of about `size` bytes."""
    line, rest = layout.first_line, b""
    while True:
        more = read(size - len(rest) if len(rest) < size else len(rest))
        if not (block := rest + more):
            return
        end = _end_of_rows(block if more else block + b"\n", layout.dialect.delimiter)
        if not end and (not more or len(block) > MAX_ROW_BYTES):
            raise InputError(
                f"{name}, line {line}: a quote is never closed, or the row is over the limit of "
                f"{MAX_ROW_BYTES:,} bytes. Correct that row."
            )
        rows, rest = block[:end], block[end:]
        next_line = line + int(np.count_nonzero(_line_ends(rows)))
        if rows:
            yield _Block(rows, line, layout.within(line, next_line))
        if (line := next_line) >= layout.sections[-1].end_line:
            return


def _line_ends(rows: bytes) -> NDArray[np.bool_]:
    return np.asarray(np.frombuffer(rows, np.uint8) == ord("\n"))


def _parse_block(block: _Block, columns: Sequence[str]) -> Batch:
    parts = [_parse_rows(*each, block.layout.dialect, columns) for each in block.stretches()]
    if len(parts) == 1:
        return parts[0]
    return Batch(
        pa.concat_tables(part.cells for part in parts).combine_chunks(),
        np.concatenate([part.lines for part in parts]),
        np.concatenate([part.ragged for part in parts]),
    )


def _parse_rows(
    rows: bytes, first_line: int, section: Section, dialect: Dialect, columns: Sequence[str]
) -> Batch:
    """The cells of some columns as text. Empty rows are left out."""
    quoted, delimiter = b'"' in rows, dialect.delimiter
    if dialect.is_aligned:
        rows = without_padding(rows)
    elif quoted:
        rows = _unpadded(rows, delimiter)
    cells, ragged = _parse(rows, delimiter, section.width)
    lines, ragged_lines = _line_offsets(cells, ragged, quoted, delimiter)
    overlong = _filled_rows(cells.columns[len(section.names) :], len(cells))
    kept = _filled_rows(cells.columns, len(cells)) & ~overlong
    ragged_lines = np.union1d(ragged_lines, lines[overlong])
    positions = map(section.position, columns)
    chosen = [pa.repeat("", len(cells)) if at is None else cells.column(at) for at in positions]
    cells = pa.table(chosen, list(columns))
    if columns and not kept.all():
        cells = cells.filter(kept)
    return Batch(cells, lines[kept] + first_line, ragged_lines + first_line)


def _end_of_rows(block: bytes, delimiter: str) -> int:
    if b'"' not in block:
        return block.rfind(b"\n") + 1
    # A quote opens a quoted cell only at the start of a cell, or one space after a delimiter.
    sign = re.escape(delimiter).encode()
    opening = rb"(?:(?<![^%b\n])|(?<=%b ))" % (sign, sign)
    pattern = rb'(?:(?>(?:[^"\n]++|%b%b|(?!%b)")*)\n)*' % (opening, _QUOTED, opening)
    rows = re.match(pattern, block)
    return rows.end() if rows else 0


def _unpadded(rows: bytes, delimiter: str) -> bytes:
    """Arrow would take the quotes in `1, "a"` for part of the cell."""
    if f'{delimiter} "'.encode() not in rows:
        return rows
    sign = re.escape(delimiter).encode()
    return re.sub(rb"(?:(?<![^%b\n])|(?<=%b) )(%b)" % (sign, sign, _QUOTED), rb"\1", rows)


def _parse(rows: bytes, delimiter: str, width: int) -> tuple[pa.Table, dict[int, str]]:
    """The cells as text, and the rows of another width by their position."""
    ragged, names = {}, [str(position) for position in range(width)]

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    cells = arrow_csv.read_csv(
        pa.BufferReader(rows),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(rows) + 1),
        arrow_csv.ParseOptions(
            delimiter=delimiter,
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
