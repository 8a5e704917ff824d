"""Rows parked on disk between tasks, and the arithmetic of dividing them among tasks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stages.contract import Context, StoredFile
from stages.files import written_aside
from stages.storage import ROW_GROUP_ROWS, open_parquet

FILE_ROWS = 8 * ROW_GROUP_ROWS
"""The rows in each written file but the last. Fixed, so that files never depend on task sizes."""

_COPIES = 6  # A task holds its rows several times over while it checks, joins or sorts them.
_MOST_BYTES = 400_000_000  # Larger tasks are no faster, and fewer leave workers idle.


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a scratch Arrow file or of a Parquet file that this stage wrote."""

    path: Path
    start: int
    rows: int

    @classmethod
    def of(cls, file: StoredFile) -> "Chunk":
        return cls(file.path, 0, file.rows)

    def part(self, start: int, stop: int) -> "Chunk":
        return replace(self, start=self.start + start, rows=min(stop, self.rows) - start)

    def load(self, columns: Sequence[str] | None = None) -> pa.Table:
        if self.path.suffix == ".parquet":
            return self._load_row_groups(columns)
        with pa.memory_map(str(self.path)) as source:
            batch = pa.ipc.open_file(source).get_batch(0).slice(self.start, self.rows)
            batch = batch.select(columns) if columns else batch
            # Copying lets the mapping go, so its pages stop counting as this process's memory.
            copies = [pa.concat_arrays([column]) for column in batch.columns]
            return pa.table(copies, schema=batch.schema)

    def _load_row_groups(self, columns: Sequence[str] | None) -> pa.Table:
        first, skip = divmod(self.start, ROW_GROUP_ROWS)
        groups = list(range(first, (self.start + self.rows - 1) // ROW_GROUP_ROWS + 1))
        with open_parquet(self.path) as file:
            return file.read_row_groups(groups, columns, use_threads=False).slice(skip, self.rows)


def load(chunks: Sequence[Chunk], columns: Sequence[str] | None = None) -> pa.Table:
    """One or more chunks as one table."""
    return pa.concat_tables([chunk.load(columns) for chunk in chunks]).combine_chunks()


def spill(table: pa.Table, stem: Path) -> Chunk:
    """Park a table. A retried task replaces its file whole, even while another reads it."""
    path = stem.with_name(f"{stem.name}.arrow")
    if table.num_rows:
        with written_aside(path) as aside, pa.ipc.new_file(str(aside), table.schema) as writer:
            writer.write_table(table.combine_chunks())
    return Chunk(path, 0, table.num_rows)


def spill_groups(table: pa.Table, labels: NDArray[np.uint16], stem: Path) -> dict[int, Chunk]:
    """Park a table in one file, as a chunk for each label. Rows keep their order within one."""
    sizes = np.bincount(labels)
    present = np.flatnonzero(sizes).tolist()
    if len(present) > 1:
        table = table.take(np.argsort(labels, kind="stable"))
    whole, ends = spill(table, stem), np.cumsum(sizes).tolist()
    return {label: whole.part(ends[label] - int(sizes[label]), ends[label]) for label in present}


def discard(scratch: Path, prefix: str) -> None:
    """Free the disk that a step's parked rows take, once no later step reads them."""
    for path in scratch.glob(f"{prefix}-*.arrow"):
        path.unlink()


def count_rows(chunks: Iterable[Chunk]) -> int:
    return sum(chunk.rows for chunk in chunks)


def divide(chunks: Iterable[Chunk], sizes: Iterable[int]) -> Iterator[list[Chunk]]:
    """The same rows in the same order, in groups of the given sizes, until either runs out."""
    waiting = [chunk for chunk in chunks if chunk.rows][::-1]
    for size in sizes:
        if not waiting:
            return
        group, room = [], size
        while waiting and room:
            chunk = waiting.pop()
            if chunk.rows > room:
                waiting.append(chunk.part(room, chunk.rows))
            group.append(chunk.part(0, room))
            room -= group[-1].rows
        yield group


def batches_of(chunks: Iterable[Chunk], rows: int) -> list[list[Chunk]]:
    """The same rows in groups of `rows`; the last may be smaller."""
    return list(divide(chunks, repeat(rows)))


def batch_bytes(context: Context) -> int:
    """How much of a user's file one task may take in at a time. Checking widens it."""
    return max(min(context.task_bytes, _MOST_BYTES) // (3 * _COPIES), 1)


def task_rows(context: Context, row_bytes: int) -> int:
    """How many rows of some width one task may work on at a time."""
    return max(min(context.task_bytes, _MOST_BYTES) // (_COPIES * row_bytes), 1)
