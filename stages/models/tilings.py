"""Cutting each window's points into tiles, and sending the tiles' messages up the trees."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from haarcast.methods.interface import Messages, TileRows, YearGroup
from haarcast.observations import Observations
from haarcast.quadtree.tiles import Box, Tile
from haarcast.trend.covariates import Covariate
from stages.contract import Context, Destination, Stored
from stages.facts.messages import MessageFacts, WindowFacts
from stages.files import link, written_aside
from stages.models.stored import StoredModel
from stages.storage import SpatialIndex, open_parquet, write_table
from stages.tasks import run_largest_first, run_tasks
from stages.tiling.points import as_observations, observation_columns
from stages.tiling.tiles import index_of, plan_tiles

SHARE_FOR_ROWS = 0.75
"""Of a task's memory. The rest is for the targets of later stages."""
_MOST_ROWS = 2_000_000
"""Larger tiles are no faster, and fewer leave workers idle."""

MESSAGE_SCHEMA = pa.schema(
    [
        ("first_year", pa.int32()),
        ("tree", pa.int32()),
        ("cell", pa.int64()),
        ("sums", pa.list_(pa.float64())),
    ]
)


@dataclass(frozen=True)
class Tiling:
    """The points of the years that one window uses, cut into tiles."""

    group: YearGroup
    covariates: tuple[Covariate, ...]
    points: SpatialIndex
    tiles: tuple[Tile, ...]
    files: tuple[Path, ...] = ()
    """For each tree, the sum of the tiles' messages."""

    def rows(self, tile: Tile) -> TileRows:
        return TileRows(tile, self.tiles, self.group.used, self._read)

    def rows_near(self, box: Box) -> int:
        """Count the rows in the row groups that touch a box."""
        return int(self.points.within(box).rows.sum())

    def _read(self, box: Box) -> Iterator[Observations]:
        covariates = self.covariates
        tables = self.points.batches(box, observation_columns(covariates, self.points.schema.names))
        return (as_observations(table, covariates) for table in tables)

    def for_averages(self) -> "Tiling":
        method = self.group.method.for_averages()
        return replace(
            self,
            group=self.group._replace(method=method),
            files=self.files[: method.footprint.trees],
        )

    def sums(self, tree: int) -> Messages:
        table = open_parquet(self.files[tree]).read(["cell", "sums"]).combine_chunks()
        numbers = table["sums"].chunk(0).flatten().to_numpy()
        return Messages(table["cell"].to_numpy(), numbers.reshape(len(table), -1))


def read_tilings(
    fitted: StoredModel, groups: Iterable[YearGroup], context: Context
) -> list[Tiling]:
    """Give the tilings that `filter` stored, or new ones if the memory limit has since fallen."""
    stored, points = context.inputs["messages"], index_of(context.inputs["screened"].files)
    facts = MessageFacts.of(stored)
    windows = {(each.outlook, each.years): each for each in facts.windows}
    tilings = [
        stored_tiling(fitted, group, points, stored, windows[group.by_forecaster, group.used])
        for group in groups
    ]
    if context.task_bytes < facts.task_bytes:
        smaller = [plan_tiling(fitted, each.group, points, context) for each in tilings]
        if [each.tiles for each in smaller] != [each.tiles for each in tilings]:
            return filter_tilings(smaller, Destination(context.scratch), context)
    return tilings


def stored_tiling(
    fitted: StoredModel, group: YearGroup, points: SpatialIndex, stored: Stored, window: WindowFacts
) -> Tiling:
    paths = {file.path.name: file.path for file in stored.files}
    tiles = tuple(Tile.at(fitted.domain, path) for path in window.tiles)
    files = tuple(paths[name] for name in window.files)
    return Tiling(group, fitted.covariates, points.for_years(group.used), tiles, files)


def plan_tiling(
    fitted: StoredModel, group: YearGroup, points: SpatialIndex, context: Context
) -> Tiling:
    needs, years, points = group.method.footprint, group.used, points.for_years(group.used)
    row_bytes = needs.bytes_per_row(len(years), len(years))
    capacity, whole = int(SHARE_FOR_ROWS * context.task_bytes / row_bytes), Tile.at(fitted.domain)
    share = min(max(needs.bytes_per_repeat / row_bytes, capacity / _MOST_ROWS), 1.0)
    limits = capacity, needs.margin, needs.smallest_tile, share
    tiles = plan_tiles(context, [whole], [points], *limits)
    return Tiling(group, fitted.covariates, points, tuple(tiles))


def filter_tilings(tilings: Sequence[Tiling], out: Destination, context: Context) -> list[Tiling]:
    """Give each tiling a file for each tree. One that has its files only gives them new names."""
    stale = [number for number, each in enumerate(tilings) if not each.files]
    summing = dict(zip(stale, _send_all([tilings[n] for n in stale], context), strict=True))
    filtered: list[Tiling] = []
    calls: list[partial[None]] = []
    for number, each in enumerate(tilings):
        writers = summing.get(number, [partial(link, file) for file in each.files])
        files = tuple(out.file(len(calls) + tree) for tree in range(len(writers)))
        calls += [partial(write, file) for write, file in zip(writers, files, strict=True)]
        filtered.append(replace(each, files=files))
    run_tasks(context, "add up messages", calls)
    return filtered


def _send_all(tilings: Sequence[Tiling], context: Context) -> list[list[partial[None]]]:
    """Filter every tile into scratch. For each tiling and tree, give a call that writes the sum."""
    sent = [
        {tile: context.scratch / f"sent-{number}-{tile.path}.npz" for tile in each.tiles}
        for number, each in enumerate(tilings)
    ]
    jobs = [(number, each, tile) for number, each in enumerate(tilings) for tile in each.tiles]
    calls = [partial(_send, each, tile, sent[number][tile]) for number, each, tile in jobs]
    sizes = [each.rows_near(tile.owned) for _, each, tile in jobs]
    trees = [0] * len(tilings)
    for (number, *_), count in zip(
        jobs, run_largest_first(context, "filter", calls, sizes), strict=True
    ):
        trees[number] = max(trees[number], count)
    return [
        [partial(_add_up, list(paths.values()), each.group.used[0], tree) for tree in range(count)]
        for each, paths, count in zip(tilings, sent, trees, strict=True)
    ]


def _send(tiling: Tiling, tile: Tile, path: Path) -> int:
    """Filter one tile and save its messages. Returns the number of trees."""
    trees = tiling.group.method.filter(tiling.rows(tile))
    with written_aside(path) as aside, aside.open("wb") as file:
        np.savez(file, *(array for messages in trees for array in messages), allow_pickle=False)
    return len(trees)


def _add_up(sent: Sequence[Path], first_year: int, tree: int, path: Path) -> None:
    parts = []
    for each in sent:
        with np.load(each) as arrays:
            parts.append((arrays[f"arr_{2 * tree}"], arrays[f"arr_{2 * tree + 1}"]))
    cells = np.unique(np.concatenate([cell for cell, _ in parts]))
    sums = np.zeros((len(cells), parts[0][1].shape[1]))
    for cell, numbers in parts:
        np.add.at(sums, np.searchsorted(cells, cell), numbers)
    lists = pa.FixedSizeListArray.from_arrays(sums.ravel(), sums.shape[1])
    columns = [np.full(len(cells), first_year), np.full(len(cells), tree), cells, lists]
    write_table(pa.table(columns, MESSAGE_SCHEMA.names).cast(MESSAGE_SCHEMA), path)
