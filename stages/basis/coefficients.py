"""The `coefficients` dataset: each year's transform, tile by tile."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed, delayed

from haarcast.arrays import Floats, Ints
from haarcast.haar.basis import Cells, haar_transform, kept_masks
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.frames import Frame
from haarcast.quadtree.tiles import Tile
from stages.contract import Context, Destination
from stages.facts.source import read_source
from stages.models.coefficients import cell_columns, contrast_columns
from stages.storage import SpatialIndex, write_table
from stages.tiling.tiles import index_of, plan_tiles

_BYTES_PER_POINT = 500


class _Groups(NamedTuple):
    """Groups of points, each standing as one point in a transform."""

    codes: Ints
    values: Floats
    counts: Ints


def build_coefficients(context: Context) -> None:
    points = context.inputs["screened"]
    domain = read_source(context).domain
    keys = {
        year: repr(domain) + "".join(file.sha256 for file in points.of_year(year))
        for year in points.years
    }
    stale = context.stale_years("coefficients", keys)
    tasks = [context.finish_year("coefficients", y, _year_graph(context, domain, y)) for y in stale]
    context.compute("transform", tasks)


def _year_graph(context: Context, domain: Domain, year: int) -> Delayed:
    """Cells inside a tile come from its points, and coarser cells from the tiles' means."""
    index = index_of(context.inputs["screened"].of_year(year))
    tiles = plan_tiles(context, [Tile.at(domain)], [index], context.task_bytes // _BYTES_PER_POINT)
    frame, out = Frame.of(domain), context.destination("coefficients")
    totals = [
        delayed(_transform_tile)(index.within(tile.owned), tile, frame, out, part, year)
        for part, tile in enumerate(tiles)
    ]
    return delayed(_transform_top)(totals, frame, out.file(len(tiles), year))  # type: ignore[no-any-return]


def _transform_tile(
    index: SpatialIndex, tile: Tile, frame: Frame, out: Destination, part: int, year: int
) -> _Groups | None:
    batches = [
        _merge_repeats(frame.codes(t["east"].to_numpy(), t["north"].to_numpy()), t["value"])
        for t in index.batches(tile.owned, ["east", "north", "value"])
    ]
    if not batches:
        return None
    codes, values, counts = _joined(batches)
    write_table(_as_table(haar_transform(codes, values, counts), frame), out.file(part, year))
    mean = values[0] + np.average(values - values[0], weights=counts)
    return _Groups(codes[:1].copy(), np.array([mean]), np.array([counts.sum()]))


def _merge_repeats(codes: Ints, column: pa.ChunkedArray) -> _Groups:
    """Merging neighbours at one place keeps a task small when most rows share it."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    counts = np.diff(starts, append=len(codes))
    return _Groups(codes[starts], np.add.reduceat(column.to_numpy(), starts) / counts, counts)


def _joined(parts: list[_Groups]) -> _Groups:
    return _Groups(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _transform_top(totals: list[_Groups | None], frame: Frame, path: Path) -> None:
    cells = haar_transform(*_joined([total for total in totals if total is not None]))
    if len(cells.key):
        write_table(_as_table(cells, frame), path)


def _as_table(cells: Cells, frame: Frame) -> pa.Table:
    values = contrast_columns("", cells.coefficients, kept_masks(cells.counts))
    return pa.table(cell_columns(cells.key, cells.counts, frame) | values)
