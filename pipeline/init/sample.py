"""A bounded number of rows from all over a file, read as ingest would read them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stages.parsing.cells import Floats, as_labels
from stages.parsing.notation import BRACKETED, CellReader, Census, Notation, Parsed
from stages.readers.reading import Reading
from stages.readers.table import Batch, TableFile

Item = TypeVar("Item")


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many, evenly from the first to the last."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[i] for i in np.unique(positions.round().astype(int))]


@dataclass(frozen=True)
class Sample:
    file: str
    columns: tuple[str, ...]
    batches: list[Batch]
    whole: bool
    declared: Notation
    units: dict[str, str] = field(default_factory=dict)
    """Of the columns read so far."""

    @classmethod
    def of(
        cls, table: TableFile, columns: Sequence[str], most_batches: int, reading: Reading
    ) -> "Sample":
        pieces = spread(table.pieces, most_batches)
        batches: list[Batch] = []
        whole = len(pieces) == len(table.pieces)
        for piece in pieces:
            rest = piece.batches(columns)
            batches += islice(rest, most_batches // len(pieces))
            whole &= next(rest, None) is None
        return cls(table.name, tuple(columns), batches, whole, Notation.declared(reading))

    def numbers(self, name: str) -> Floats:
        return self._read(lambda cells: cells.values(name)[0]).numbers

    def coordinates(self, name: str) -> Floats:
        return self._read(lambda cells: cells.degrees(name, "NSEW")).numbers

    def years(self, name: str) -> Floats:
        return self._read(lambda cells: cells.years(name)).numbers

    def labels(self, name: str) -> pa.ChunkedArray:
        chunks = [chunk for batch in self.batches for chunk in as_labels(batch.cells[name]).chunks]
        return pa.chunked_array(chunks, pa.string())

    def count_distinct(self, name: str) -> int:
        return int(pc.count_distinct(self.labels(name)).as_py())

    def is_doubtful(self, name: str) -> bool:
        """Whether it holds numbers whose decimal mark is open."""
        return any(name in batch.decimals.doubts for batch in self.batches)

    def holds_numbers(self, name: str) -> bool:
        return self.is_doubtful(name) or _is_mostly_read(self._read(lambda c: c.values(name)[0]))

    def holds_coordinates(self, name: str) -> bool:
        if self.is_doubtful(name):
            return True
        return _is_mostly_read(self._read(lambda cells: cells.degrees(name, "NSEW")))

    def holds_full_dates(self, name: str) -> bool:
        """Whether most cells state a year, under no convention."""
        parts = [CellReader(batch).years(name).numbers for batch in self.batches]
        return bool(np.mean((years := np.concatenate(parts)) == np.clip(years, 1800, 2099)) > 0.5)

    def _read(self, read: Callable[[CellReader], Parsed]) -> Parsed:
        readers, census = [CellReader(batch, self.declared) for batch in self.batches], Census()
        parts = [read(each) for each in readers]
        for each in readers:
            census.add(each.census)
        if (notation := census.settle(self.declared, self.file)) != self.declared:
            parts = [read(CellReader(batch, notation)) for batch in self.batches]
        self.units.update(notation.units)
        # Whatever brackets mean, what is in them is a number.
        missing = [each.missing | each.faults.get(BRACKETED, False) for each in parts]
        return Parsed(np.concatenate([each.numbers for each in parts]), np.concatenate(missing))


def _is_mostly_read(parsed: Parsed) -> bool:
    return bool(2 * np.isfinite(parsed.numbers).sum() > (~parsed.missing).sum())
