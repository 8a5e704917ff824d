"""Text tables. Plain UTF-8 is split into byte ranges; any other text is one stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from stages.readers.decimals import EVIDENCE_BYTES, find_decimals, numeric_columns
from stages.readers.layout import MAX_ROW_BYTES, Layout, find_layout
from stages.readers.reading import Reading
from stages.readers.rows import cut_rows, has_cells, parse_rows
from stages.readers.table import Batch, Decimals, Piece, TableFile
from stages.readers.text import Text, open_text

_POINTS = Decimals(".")


@dataclass(frozen=True)
class _ByteRange:
    path: Path
    layout: Layout
    start: int
    size: int
    first_line: int
    decimals: Decimals = _POINTS

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            rows = file.read(self.size)
        batch = parse_rows(rows, self.first_line, self.layout, columns)
        yield replace(batch, decimals=self.decimals)


@dataclass(frozen=True)
class _Stream:
    text: Text
    layout: Layout
    size: int
    decimals: Decimals = _POINTS

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for rows, line in self.blocks():
            yield replace(parse_rows(rows, line, self.layout, columns), decimals=self.decimals)

    def blocks(self) -> Iterator[tuple[bytes, int]]:
        with self.text.decoded() as file:
            for _ in range(self.layout.first_line - 1):
                file.readline(MAX_ROW_BYTES)
            blocks = cut_rows(
                lambda size: file.read(size).encode(), self.size, self.layout, self.text.name
            )
            yield from (block for block in blocks if has_cells(block[0], self.layout))


def open_delimited(
    path: Path, name: str, batch_bytes: int, reading: Reading, wanted: Sequence[str]
) -> TableFile:
    """Find the file's dialect, then the places to cut it and their line numbers."""
    text = open_text(path, name, reading)
    layout = find_layout(text, reading, wanted)
    columns = tuple(filter(None, layout.names))
    stream = _Stream(text, layout, EVIDENCE_BYTES)
    parts: Sequence[_ByteRange | _Stream]
    if text.plain:
        parts, quoted = _byte_ranges(text, layout, batch_bytes)
    else:
        parts, quoted = [replace(stream, size=batch_bytes)] if any(stream.blocks()) else [], True
    commas = layout.delimiter == ","
    evidence = stream.batches(numeric_columns(columns, wanted))
    if commas and not quoted:  # No cell can hold a comma, so a clean file is not parsed twice.
        evidence = islice(evidence, 1)
    decimals = find_decimals(evidence, name, reading, comma_separated=commas)
    pieces: tuple[Piece, ...] = tuple(replace(part, decimals=decimals) for part in parts)
    return TableFile(name, columns, pieces, typed=False)


def _byte_ranges(text: Text, layout: Layout, size: int) -> tuple[list[_ByteRange], bool]:
    """The ranges, and whether any holds a quote."""
    ranges, quoted = [], False
    with text.raw() as file:
        start = sum(len(file.readline()) for _ in range(layout.first_line - 1))
        for rows, line in cut_rows(file.read, size, layout, text.name):
            if has_cells(rows, layout):
                ranges.append(_ByteRange(text.path, layout, start, len(rows), line))
            start, quoted = start + len(rows), quoted or b'"' in rows
    return ranges, quoted
