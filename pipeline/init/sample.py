"""A bounded number of rows from all over a file, read as ingest would read them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stages.ingest.selection import rows_where
from stages.parsing.cells import Floats, as_labels
from stages.parsing.codes import NO_DATA_WORDS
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
    points: tuple[str, ...] = ()
    """The names under which the batches have a geometry's coordinates, beside `columns`."""
    units: dict[str, str] = field(default_factory=dict)
    """Of the columns read so far."""

    @classmethod
    def of(
        cls,
        table: TableFile,
        columns: Sequence[str],
        most_batches: int,
        reading: Reading,
        where: Mapping[str, Sequence[str]] | None = None,
    ) -> "Sample":
        """With `where`, only the rows that it keeps, and no batch if there are none."""
        where = where or {}
        names = list(dict.fromkeys([*columns, *where]))
        pieces = spread(table.pieces, most_batches)
        batches: list[Batch] = []
        whole = len(pieces) == len(table.pieces)
        for piece in pieces:
            rest = _kept(piece.batches(names), where)
            batches += islice(rest, most_batches // len(pieces))
            whole &= next(rest, None) is None
        if not batches and not whole:  # The rows may be sorted by a column under `where`.
            every = (batch for piece in table.pieces for batch in piece.batches(names))
            batches = list(islice(_kept(every, where), most_batches))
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

    def has_fractions(self, name: str) -> bool:
        return self.is_doubtful(name) or bool(np.mean(self.numbers(name) % 1 > 0) > 0.5)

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
        readers = [CellReader(batch, self.declared, NO_DATA_WORDS) for batch in self.batches]
        census = Census()
        parts = [read(each) for each in readers]
        for each in readers:
            census.add(each.census)
        if (notation := census.settle(self.declared, self.file)) != self.declared:
            parts = [read(CellReader(batch, notation, NO_DATA_WORDS)) for batch in self.batches]
        self.units.update(notation.units)
        # Whatever brackets mean, what is in them is a number.
        missing = [each.missing | each.faults.get(BRACKETED, False) for each in parts]
        return Parsed(np.concatenate([each.numbers for each in parts]), np.concatenate(missing))


def _kept(batches: Iterable[Batch], where: Mapping[str, Sequence[str]]) -> Iterator[Batch]:
    for batch in batches:
        kept = np.ones(len(batch.lines), bool)
        for name, wanted in where.items():
            kept &= rows_where(batch, name, wanted)[0]
        if kept.any() or not where:
            yield batch.only(kept)


def _is_mostly_read(parsed: Parsed) -> bool:
    return bool(2 * np.isfinite(parsed.numbers).sum() > (~parsed.missing).sum())
