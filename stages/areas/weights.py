"""Weights from a file: each node takes those of the places that are nearest to it in its area."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import shapely
from scipy.spatial import KDTree

from haarcast.arrays import Bools, Floats
from stages.areas.pixels import Pixels, pixels_across
from stages.areas.polygons import Areas
from stages.areas.settings import WeightFile
from stages.areas.weight_files import Places, WeightRaster, WeightTable, open_weights
from stages.contract import Context, InputError
from stages.polygons.reading import some_of
from stages.readers.shapes import Shapes
from stages.tasks import run_tasks

_TASKS = 16
_SLIGHTLY_BEYOND, _MOSTLY_BEYOND = 0.01, 0.5


class Weighted(NamedTuple):
    nodes: pa.Table
    pixels: Pixels
    is_empty: Bools
    """The areas whose weights are all zero. They keep their weights by area."""


class _OfArea(NamedTuple):
    """What a file has for one area."""

    nodes: pa.Table
    pixels: Pixels
    least: float
    """The least weight, which is infinite if there is none."""
    is_empty: bool
    share_beyond: float


def with_weights(nodes: pa.Table, areas: Areas, file: WeightFile, context: Context) -> Weighted:
    """Give the nodes a file's weights, and move each to its weights' centre of mass."""
    weights, across = open_weights(file, context), pixels_across(len(nodes))
    nodes, binary = nodes.sort_by("area"), shapely.to_wkb(areas.planar)
    starts, calls = np.searchsorted(nodes["area"].to_numpy(), np.arange(len(binary) + 1)), []
    for own in np.array_split(np.arange(len(binary)), min(len(binary), _TASKS)):
        tables = [nodes.take(np.arange(starts[area], starts[area + 1])) for area in own]
        calls.append(partial(_weigh_all, weights, binary[own], tables, across))
    found = [each for some in run_tasks(context, "weights", calls) for each in some]
    _check(found, areas.names, file, context)
    firsts = np.cumsum([0, *(len(each.nodes) for each in found[:-1])])
    pixels = [
        each.pixels._replace(node=each.pixels.node + first)
        for each, first in zip(found, firsts, strict=True)
    ]
    return Weighted(
        pa.concat_tables([each.nodes for each in found]),
        Pixels._make(map(np.concatenate, zip(*pixels, strict=True))),
        np.array([each.is_empty for each in found]),
    )


def _check(
    found: Sequence[_OfArea], names: Sequence[str], file: WeightFile, context: Context
) -> None:
    least, beyond = np.array([(each.least, each.share_beyond) for each in found]).T
    if (negative := least < 0).any():
        raise InputError(
            f"{file.path} has a negative weight, {least.min():g}, in {some_of(names, negative)}. "
            "Correct it, or declare it as the file's nodata if it stands for no value."
        )
    if (missed := np.isinf(least) | (beyond > _MOSTLY_BEYOND)).any():
        raise InputError(
            f"{file.block}: {file.path} has no weights for all or most of "
            f"{some_of(names, missed)}. Check its extent and coordinate system. If such an area "
            "is truly empty, give it a weight of 0, or remove it."
        )
    if (partly := beyond > _SLIGHTLY_BEYOND).any():
        context.notice(
            f"{file.path} ends inside {some_of(names, partly)}. Up to {beyond.max():.0%} of such "
            "an area lies beyond its edge, and has no weight in the means and totals."
        )
    if any(empty := [each.is_empty for each in found]):
        context.notice(
            f"Averaged by area, with a total of 0, for want of weight: {some_of(names, empty)}."
        )


def _weigh_all(
    weights: WeightRaster | WeightTable, binary: Shapes, nodes: Sequence[pa.Table], across: int
) -> list[_OfArea]:
    shapely.prepare(shapes := shapely.from_wkb(binary))
    return [_weigh(weights, *each, across) for each in zip(shapes, nodes, strict=True)]


def _weigh(
    weights: WeightRaster | WeightTable, shape: Any, nodes: pa.Table, across: int
) -> _OfArea:
    by_area = Places(*(nodes[name].to_numpy() for name in ("_east", "_north", "weight")))
    centres, size = np.column_stack(by_area[:2]), nodes["size"].to_numpy()
    tree, least, sums = KDTree(centres), np.inf, np.zeros((5, len(nodes) * across**2))
    for places in weights.places_in(shape):
        least = min(least, places.weight.min(initial=np.inf))
        at, weight = (
            np.column_stack(places[:2])[places.weight > 0],
            places.weight[places.weight > 0],
        )
        node = tree.query(at)[1]
        offset = at - centres[node]
        steps = (offset / np.where(size > 0, size, np.inf)[node, None] + 0.5) * across
        pixel = node * across**2 + steps.clip(0, across - 1).astype(np.int64) @ [across, 1]
        moments = np.ones(len(node)), weight, *(weight * offset.T), weight * (offset**2).sum(axis=1)
        for total, each in zip(sums, moments, strict=True):
            np.add.at(total, pixel, each)
    beyond = weights.share_beyond(by_area)
    if not sums.any():
        pixels = Pixels(np.arange(len(nodes)), *by_area, np.zeros(len(nodes)))
        return _OfArea(nodes, pixels, least, True, beyond)
    return _OfArea(*_gathered(nodes, centres, sums, across), least, False, beyond)


def _gathered(
    nodes: pa.Table, centres: Floats, sums: Floats, across: int
) -> tuple[pa.Table, Pixels]:
    """Make the nodes and pixels that have weight, from each pixel's moments about its node."""
    pixel = np.flatnonzero(sums[0])
    kept, node = np.unique(pixel // across**2, return_inverse=True)
    places, weight, *offset, _ = sums[:, pixel]
    half = (places > 1) * (1.0 - 2 * (np.add(*np.divmod(pixel % across**2, across)) % 2))
    east, north = centres[kept[node]].T + offset / weight
    pixels = Pixels(node, east, north, weight, half)
    _, weight, east, north, squares = (np.bincount(node, each[pixel]) for each in sums)
    east, north = east / weight, north / weight
    # A square of this side has the same spread about its centre.
    size = np.sqrt(6 * (squares / weight - east**2 - north**2).clip(0))
    moved = {"_east": centres[kept, 0] + east, "_north": centres[kept, 1] + north}
    moved |= {"weight": weight, "size": size * (np.bincount(node, places) > 1)}
    return pa.table({name: nodes[name].take(kept) for name in nodes.column_names} | moved), pixels
