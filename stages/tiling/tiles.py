"""Finding stored points by place, and planning tiles from an even sample of them."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from dask.delayed import delayed

from haarcast.arrays import Floats
from haarcast.quadtree.tiles import EVERYWHERE, Tile
from haarcast.sampling import uniform_hash
from stages.contract import Context, StoredFile
from stages.storage import SpatialIndex

_SAMPLES_PER_TILE = 400


def index_of(files: Iterable[StoredFile]) -> SpatialIndex:
    return SpatialIndex.of((file.path, file.year) for file in files)


def plan_tiles(
    context: Context,
    tiles: Sequence[Tile],
    indexes: Sequence[SpatialIndex],
    capacity: int,
    margin: float = 0.0,
    smallest: float = 0.0,
    repeat_share: float = 1.0,
) -> list[Tile]:
    """Split some tiles until each holds at most about `capacity` rows, its margin included.

    A row at a place that another row has too counts as `repeat_share` of one.
    """
    if sum(index.rows.sum() for index in indexes) <= capacity:
        return list(tiles)
    rows_each = max(capacity // _SAMPLES_PER_TILE, 1)
    stride = max(int(rows_each / repeat_share), 1)
    rows, places = _sample_files(context, indexes, stride, (), (1 - repeat_share) / rows_each)
    sample, most = np.vstack([rows, np.unique(places, axis=0)]), capacity // rows_each
    return [part for tile in tiles for part in tile.split(sample, most, margin, smallest)]


def sample_places(
    context: Context, indexes: Sequence[SpatialIndex], stride: int, axes: Sequence[str] = ()
) -> Floats:
    """Shape (n, 2): one row in `stride`, evenly along each file's order. Planar by default."""
    return _sample_files(context, indexes, stride, axes, 0.0)[0]


def _sample_files(
    context: Context, indexes: Sequence[SpatialIndex], stride: int, axes: Sequence[str], lot: float
) -> tuple[Floats, Floats]:
    """Also the share `lot` of the places, each once for every file that has it."""
    parts = (part for index in indexes for part in index.by_file())
    tasks = [delayed(partial(_sample, part, stride, axes or part.axes, lot))() for part in parts]
    found = [(np.empty((0, 2)),) * 2, *context.compute("sample places", tasks)]
    rows, places = map(np.concatenate, zip(*found, strict=True))
    return rows, places


def _sample(
    index: SpatialIndex, stride: int, axes: Sequence[str], lot: float
) -> tuple[Floats, Floats]:
    rows, places, skip = [], [np.empty((0, 2))], 0
    for table in index.batches(EVERYWHERE, axes):
        x, y = (table[axis].to_numpy() for axis in axes)
        rows.append(np.column_stack([x[skip::stride], y[skip::stride]]))
        skip = (skip - len(table)) % stride
        if lot:
            drawn = uniform_hash(3 * x.view(np.int64) + y.view(np.int64)) < lot
            places.append(np.unique(np.column_stack([x[drawn], y[drawn]]), axis=0))
    return np.concatenate(rows), np.concatenate(places)
