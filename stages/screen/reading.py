"""Reading the points in a box with their numbers, and an even sample of all of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from haarcast.arrays import Ints
from haarcast.quadtree.tiles import EVERYWHERE, Box
from stages.contract import Context, StoredFile
from stages.scratch.chunks import FILE_ROWS
from stages.storage import ROW_GROUP_ROWS, SpatialIndex, open_parquet
from stages.tasks import run_tasks

_SAMPLED = ["x", "y", "east", "north", "value"]


@dataclass(frozen=True)
class PointReader:
    """The rows in a box, in stored order, with their `year` and `point`."""

    index: SpatialIndex
    numbers: Mapping[Path, int]
    box: Box = EVERYWHERE
    skipped: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def groups(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        for part in self.index.by_file():
            with open_parquet(part.paths[0]) as file:
                for group, year in zip(part.group.tolist(), part.year.tolist(), strict=True):
                    table = file.read_row_group(group, columns, use_threads=False)
                    first = self.numbers[part.paths[0]] * FILE_ROWS + group * ROW_GROUP_ROWS
                    point = np.arange(first, first + len(table))
                    table = table.append_column("_point", pa.array(point))
                    table = table.append_column("year", pa.array(np.full(len(table), year)))
                    wanted = self.box.holds(table["east"].to_numpy(), table["north"].to_numpy())
                    if len(self.skipped):
                        wanted &= ~np.isin(point, self.skipped)
                    yield table if wanted.all() else table.filter(wanted)

    def pieces(self, columns: Sequence[str], size: float) -> Iterator[pa.Table]:
        """Tables of `size` rows, but for the last."""
        held: list[pa.Table] = []
        for table in self.groups(columns):
            held.append(table)
            if sum(map(len, held)) >= size:
                joined = pa.concat_tables(held)
                held = [joined.slice(int(size))]
                yield joined.slice(0, int(size))
        if sum(map(len, held)):
            yield pa.concat_tables(held)


def sample_of_files(files: Sequence[StoredFile], stride: int, context: Context) -> pd.DataFrame:
    """Take every so many rows of some files: their places, values and years."""
    samples = (partial(_sample, file, stride) for file in files)
    return pa.concat_tables(run_tasks(context, "sample places", samples)).to_pandas()


def _sample(stored: StoredFile, stride: int) -> pa.Table:
    with open_parquet(stored.path) as file:
        table = file.read(_SAMPLED, use_threads=False)
    table = table.take(np.arange(0, len(table), stride))
    return table.append_column("year", pa.array(np.full(len(table), stored.year or 0)))
