"""The covariance over the years of each area's weighted sum, from the method's joint law."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from dask.delayed import delayed

from haarcast.arrays import Floats, Ints
from haarcast.joint_law import JointLaw, Nodes, Sent, Terms
from haarcast.quadtree.tiles import Tile
from stages.contract import Context
from stages.files import written_aside
from stages.models.tilings import SHARE_FOR_ROWS, Tiling
from stages.storage import SpatialIndex
from stages.tiling.tiles import plan_tiles

_NODE_COLUMNS = ("_east", "_north", "area", "weight", "size", "spacing")
_BYTES_PER_NODE = 300
_BYTES_PER_NODE_AND_YEAR = 80


def sum_covariances(
    law: JointLaw, tiling: Tiling, nodes: SpatialIndex, areas: int, context: Context
) -> Floats:
    """Shape (areas, years, years). What tiles leave to the coarse levels passes through files."""
    needs = tiling.group.method.footprint
    node_bytes = _BYTES_PER_NODE + _BYTES_PER_NODE_AND_YEAR * len(law.years)
    most = int((1 - SHARE_FOR_ROWS) * context.task_bytes / node_bytes)
    tiles = plan_tiles(context, tiling.tiles, [nodes], most, needs.margin, needs.smallest_tile)
    tiling = replace(tiling, tiles=tuple(tiles))
    paths = [context.scratch / f"terms-{tile.path}.npz" for tile in tiles]
    tasks = [
        delayed(partial(_send, law, tiling))(tile, nodes, path)
        for tile, path in zip(tiles, paths, strict=True)
    ]
    covariances = np.zeros((areas, len(law.years), len(law.years)))
    for own, found in context.compute("joint law", tasks):
        covariances[own] += found
    finish = partial(_finish, law, paths, tiling.tiles, areas)
    tasks = [delayed(finish)(frame) for frame in range(len(law.frames))]
    return np.asarray(covariances + sum(context.compute("joint law, coarse levels", tasks)))


def _send(
    law: JointLaw, tiling: Tiling, tile: Tile, index: SpatialIndex, path: Path
) -> tuple[Ints, Floats]:
    margin = tiling.group.method.footprint.margin
    table = index.read(tile.with_margin(margin), _NODE_COLUMNS).sort_by("area")
    nodes = Nodes._make(table[name].to_numpy().copy() for name in _NODE_COLUMNS)
    areas, area = np.unique(nodes.area, return_inverse=True)
    rows = law.merged(tiling.rows(tile).batches(margin))
    covariances, frames = law.send(rows, nodes._replace(area=area), tile, tiling.tiles)
    arrays = [
        array
        for cells, information, terms in frames
        for array in (cells, information, areas[terms.area], terms.at, terms.weight)
    ]
    with written_aside(path) as aside, aside.open("wb") as file:
        np.savez(file, *arrays, allow_pickle=False)
    return areas, covariances


def _finish(
    law: JointLaw, paths: Sequence[Path], tiles: tuple[Tile, ...], areas: int, frame: int
) -> Floats:
    sent = []
    for path in paths:
        with np.load(path) as arrays:
            cells, information, *terms = (arrays[f"arr_{5 * frame + i}"] for i in range(5))
        sent.append(Sent(cells, information, Terms(*terms)))
    return law.finish(frame, sent, tiles, areas)
