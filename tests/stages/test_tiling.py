"""Tiles follow both the rows and the distinct places."""

from types import SimpleNamespace

import dask
import numpy as np
import pyarrow as pa
import pytest

from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import Tile
from stages.storage import SpatialIndex, write_table
from stages.tiling.tiles import plan_tiles


@pytest.mark.parametrize("seed", range(3))
def test_repeated_places_get_larger_tiles_and_no_tile_is_overfull(tmp_path, seed):
    rng, capacity, share = np.random.default_rng(seed), 8000, 0.2
    steady = rng.random((6000, 2)) * [0.5, 1]
    years = [np.vstack([steady, rng.random((6000, 2)) * [0.5, 1] + [0.5, 0]]) for _ in range(8)]
    files = [(tmp_path / f"{year}.parquet", year) for year in range(len(years))]
    for (path, _), places in zip(files, years, strict=True):
        write_table(pa.table(list(places.T), ["east", "north"]), path)
    context = SimpleNamespace(compute=lambda _, tasks: dask.compute(*tasks))
    whole, index = Tile.at(Domain(0.0, 0.0, 1.0)), SpatialIndex.of(files)
    rows, counts = np.vstack(years), [0, 0]
    for tile in plan_tiles(context, [whole], [index], capacity, repeat_share=share):
        if len(own := rows[tile.owned.holds(*rows.T)]):
            assert share * len(own) + (1 - share) * len(np.unique(own, axis=0)) < 1.2 * capacity
            counts[int(own[0, 0] > 0.5)] += 1
    assert counts == [2, 8]
