"""The covariance over the years of each area's weighted sum, from the method's joint law."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from dask.delayed import delayed

from haarcast.arrays import Floats, Ints
from haarcast.joint_law import JointLaw, Nodes, Sent, Terms
from haarcast.quadtree.tiles import Box, Tile
from stages.areas.nodes import NODE_COLUMNS, sloped_column
from stages.contract import Context
from stages.files import written_aside
from stages.models.tilings import SHARE_FOR_ROWS, Tiling
from stages.storage import SpatialIndex
from stages.tiling.tiles import plan_tiles

_BYTES_PER_NODE = 300
_BYTES_PER_NODE_AND_YEAR = 120


def sum_covariances(
    law: JointLaw, tiling: Tiling, nodes: SpatialIndex, areas: int, context: Context
) -> Floats:
    """Give the covariances for the plain weights, and then for the sloped ones if nodes have those.

    The shape is (weightings, areas, years, years). Both go up the trees together, as areas of their
    own. What tiles leave to the coarse levels passes through files.
    """
    weightings = 1 + (sloped_column(law.predicted[0]) in nodes.schema.names)
    needs = tiling.group.method.footprint
    node_bytes = weightings * (_BYTES_PER_NODE + _BYTES_PER_NODE_AND_YEAR * len(law.years))
    most = int((1 - SHARE_FOR_ROWS) * context.task_bytes / node_bytes)
    tiles = plan_tiles(context, tiling.tiles, [nodes], most, needs.margin, needs.smallest_tile)
    tiling = replace(tiling, tiles=tuple(tiles))
    paths = [context.scratch / f"terms-{tile.path}.npz" for tile in tiles]
    tasks = [
        delayed(partial(_send, law, tiling, areas))(tile, nodes, path)
        for tile, path in zip(tiles, paths, strict=True)
    ]
    covariances = np.zeros((weightings * areas, len(law.years), len(law.years)))
    for own, found in context.compute("joint law", tasks):
        covariances[own] += found
    finish = partial(_finish, law, paths, tiling.tiles, len(covariances))
    tasks = [delayed(finish)(frame) for frame in range(len(law.frames))]
    covariances += sum(context.compute("joint law, coarse levels", tasks))
    return covariances.reshape(weightings, areas, *covariances.shape[1:])


def nearest_predicted(law: JointLaw) -> Ints:
    """Give the year whose weights each of the law's years takes: its own, if that is predicted."""
    apart = np.abs(np.subtract.outer(law.years, law.predicted))
    return np.asarray(np.array(law.predicted)[apart.argmin(axis=1)])


def _read_nodes(law: JointLaw, areas: int, index: SpatialIndex, box: Box) -> Nodes:
    table = index.read(box).sort_by("area")
    plain = Nodes._make(table[name].to_numpy().copy() for name in NODE_COLUMNS)
    if sloped_column(law.predicted[0]) not in table.column_names:
        return plain
    weight = np.column_stack([table[sloped_column(year)] for year in nearest_predicted(law)])
    sloped = plain._replace(area=plain.area + areas, weight=weight)
    plain = plain._replace(weight=np.broadcast_to(plain.weight[:, None], weight.shape))
    return Nodes._make(map(np.concatenate, zip(plain, sloped, strict=True)))


def _send(
    law: JointLaw, tiling: Tiling, count: int, tile: Tile, index: SpatialIndex, path: Path
) -> tuple[Ints, Floats]:
    margin = tiling.group.method.footprint.margin
    nodes = _read_nodes(law, count, index, tile.with_margin(margin))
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
