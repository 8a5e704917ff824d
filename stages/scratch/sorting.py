"""An external sort into files of a fixed number of rows.

Tasks sort their share of the rows into runs and report every so-many-th row, a pivot. The order
of the pivots bounds the rank of every stretch between them, which tells each file's task what to
read from each run. Dividing by rank, not by key, keeps tasks small however the keys cluster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import delayed
from numpy.typing import NDArray

from stages.contract import Context
from stages.scratch.chunks import FILE_ROWS, Chunk, count_rows, load, spill
from stages.storage import write_table
from stages.tasks import run_tasks

KEY = "_key"
"""The uint64 column to sort by. It is not written."""

_LEAST_STRIDE = 128


def _after_all(writers: list[Any]) -> Any:
    return delayed(len)(writers)


@dataclass(frozen=True)
class SortJob:
    """Rows to sort into one series of files."""

    shares: Sequence[Callable[[], pa.Table]]
    """Each gives one task's rows, with `KEY`."""
    ties: Sequence[str]
    """The columns that order rows with equal keys. Rows equal in these must be identical."""
    file: Callable[[int], Path]
    """The path of each part."""
    finish: Callable[[list[Any]], Any] = _after_all
    """Gives one task that follows those that write the parts."""
    write: Callable[[pa.Table, Path], None] = write_table

    @property
    def stride(self) -> int:
        """Rows between pivots. A file's task reads up to three strides too many from each run."""
        return max(FILE_ROWS // (8 * len(self.shares)), _LEAST_STRIDE)


@dataclass(frozen=True)
class _SortedRun:
    chunk: Chunk
    pivots: pa.Table


def write_sorted(context: Context, what: str, sortings: Sequence[SortJob], scratch: Path) -> None:
    """Carry out several sorts together. One that has no rows writes no file."""
    sorts = [
        partial(_sort_run, share, sorting.ties, sorting.stride, scratch / f"run-{job}-{number}")
        for job, sorting in enumerate(sortings)
        for number, share in enumerate(sorting.shares)
    ]
    results = iter(run_tasks(context, f"sort {what}", sorts))
    tasks = []
    for sorting in sortings:
        runs = [run for run in islice(results, len(sorting.shares)) if run.chunk.rows]
        merges = []
        for part, (chunks, skip) in enumerate(_plan_files(runs, sorting) if runs else []):
            merges.append(
                partial(_merge, chunks, skip, sorting.ties, sorting.write, sorting.file(part))
            )
        tasks.append(sorting.finish([delayed(merge)() for merge in merges]))
    context.compute(f"write {what}", tasks)


def _order(table: pa.Table, ties: Sequence[str]) -> NDArray[np.intp]:
    """A stable order. Comparing many columns is slow, so only rows that share a key pay for it."""
    keys = table[KEY].to_numpy()
    order = np.argsort(keys)
    repeats = np.diff(keys[order]) == 0
    if repeats.any():
        tied = np.append(repeats, False) | np.insert(repeats, 0, False)
        rows, columns = np.sort(order[tied]), [KEY, *ties]
        among = pc.sort_indices(
            table.select(columns).take(rows), [(c, "ascending") for c in columns]
        )
        order[tied] = rows[among.to_numpy()]
    return order


def _sort_run(
    share: Callable[[], pa.Table], ties: Sequence[str], stride: int, stem: Path
) -> _SortedRun:
    table = share()
    table = table.take(_order(table, ties))
    pivots = table.select([KEY, *ties]).take(np.arange(0, len(table), stride))
    return _SortedRun(spill(table, stem), pivots)


def _plan_files(runs: list[_SortedRun], sorting: SortJob) -> list[tuple[list[Chunk], int]]:
    """For each file, the stretches of the runs that cover it and how many rows to pass over."""
    stride = sorting.stride
    starts = np.arange(0, count_rows(run.chunk for run in runs), FILE_ROWS)
    chunks: list[list[Chunk]] = [[] for _ in starts]
    skips = starts.copy()
    for run, ranks in zip(runs, _greatest_ranks(runs, sorting), strict=True):
        # A stretch comes before a file if the pivot that closes it does. It comes after if its
        # own pivot does, and a pivot's rank is overstated by at most one stretch of each run.
        firsts = stride * np.searchsorted(ranks[1:], starts, side="right")
        stops = stride * np.searchsorted(ranks - stride * len(runs), starts + FILE_ROWS)
        skips -= firsts
        for part in np.flatnonzero(stops > firsts):
            chunks[part].append(run.chunk.part(int(firsts[part]), int(stops[part])))
    return list(zip(chunks, skips.tolist(), strict=True))


def _greatest_ranks(runs: list[_SortedRun], sorting: SortJob) -> list[NDArray[np.int64]]:
    """For each pivot of each run, the rows in all stretches that open before it."""
    stride = sorting.stride
    sizes = [np.minimum(np.arange(run.chunk.rows, 0, -stride), stride) for run in runs]
    order = _order(pa.concat_tables([run.pivots for run in runs]), sorting.ties)
    in_order = np.concatenate(sizes)[order]
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.cumsum(in_order) - in_order
    return np.split(ranks, np.cumsum([len(each) for each in sizes])[:-1])


def _merge(
    chunks: list[Chunk],
    skip: int,
    ties: Sequence[str],
    write: Callable[[pa.Table, Path], None],
    path: Path,
) -> None:
    table = load(chunks)
    if len(chunks) > 1:
        table = table.take(_order(table, ties)[skip : skip + FILE_ROWS])
    else:
        table = table.slice(skip, FILE_ROWS)
    write(table.drop_columns(KEY), path)
