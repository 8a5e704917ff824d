"""The multiscale model on data cut into tiles, with the same results as on all of it at once.

In each frame, the few cells that are too large for a tile's margin are the *coarse levels* of
the tree. Below them hang *subtrees*, each of which a tile sees whole through its margin. Tiles
send their subtrees' messages up, the coarse levels are solved once, and tiles bring the result
down to their targets.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Bools, Floats, Ints
from haarcast.multiscale.forest import with_batches
from haarcast.multiscale.layout import OUTER_LEVELS, FramedPanel, Panel, lay_out_subtrees
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import Pass, Totals, over_whole
from haarcast.multiscale.priors import WindowPasses
from haarcast.observations import Observations
from haarcast.quadtree.domain import DEPTH
from haarcast.quadtree.frames import Frame, cell_keys, cell_levels, unit_codes
from haarcast.quadtree.tiles import Tile

MARGIN = 0.125
"""The share of its side that a tile must see beyond its edges."""

_PLACES_PER_SWEEP = 4096
"""Few enough for a sweep's arrays to stay in the cache."""


def smallest_tile(model: MultiscaleModel) -> float:
    """Give the side below which a margin could not hold even a leaf."""
    return math.sqrt(2) * model.domain.side * 2.0 ** (OUTER_LEVELS - model.profile.depth) / MARGIN


@lru_cache(maxsize=4)
def coarse_cells(frames: tuple[Frame, ...], tiles: tuple[Tile, ...]) -> list[Ints]:
    """List the sorted keys of each frame's coarse cells. Every tile asks, hence the cache."""
    return [_coarse_cells(frame, tiles) for frame in frames]


def _coarse_cells(frame: Frame, tiles: Sequence[Tile]) -> Ints:
    lowest = []
    for west, south, side in ((tile.square.west, tile.square.south, tile.side) for tile in tiles):
        level = math.ceil(math.log2(math.sqrt(2) * frame.width / (MARGIN * side))) - 1
        corners = frame.to_unit(
            west + side * np.array([0, 0, 1, 1]), south + side * np.array([0, 1, 0, 1])
        )
        cols, rows = (
            (np.arange(int(unit.min() * 2**level), int(unit.max() * 2**level) + 1) + 0.5) / 2**level
            for unit in corners
        )
        lowest.append(
            cell_keys(unit_codes(np.tile(cols, len(rows)), rows.repeat(len(cols))), level)
        )
    layers = [np.unique(np.concatenate(lowest))]
    while layers[-1][-1] > 1:
        layers.append(np.unique(np.maximum(layers[-1] >> 2, 1)))
    return np.unique(np.concatenate(layers))


class Subtrees(NamedTuple):
    """A panel's places in one frame, sorted into subtrees."""

    codes: Ints
    order: Ints
    starts: Ints
    """Where each subtree begins in `order`; then its length."""
    level: Ints
    parent: Ints
    """The position among the coarse cells of each subtree's parent."""

    @classmethod
    def of(cls, panel: Panel, frame: Frame, coarse: Ints) -> "Subtrees":
        codes = frame.codes(panel.x, panel.y)
        order = np.argsort(codes)
        return cls(codes, order, *_cut(codes[order], coarse))

    def led(self, panel: Panel, owned: Bools) -> Bools:
        """Say which subtrees are a tile's to send: those whose westernmost place it owns."""
        return owned[_westernmost(self.order, self.starts, panel.x, panel.y)]

    def layouts(
        self, panel: Panel, chosen: Bools, depth: int
    ) -> Iterator[tuple[FramedPanel, Ints, Ints]]:
        """Lay out some subtrees, a few at a time. Yields their layout, places and parents."""
        subtrees, sizes = np.flatnonzero(chosen), np.diff(self.starts)
        places = self.order[chosen.repeat(sizes)]
        ends = np.cumsum(sizes[subtrees])
        cuts = np.flatnonzero(np.diff(ends // _PLACES_PER_SWEEP)) + 1
        for some, own in zip(
            np.split(subtrees, cuts), np.split(places, ends[cuts - 1]), strict=True
        ):
            if len(some):
                top_level = self.level[some].repeat(sizes[some])
                layout = lay_out_subtrees(panel, self.codes[own], own, top_level, depth)
                yield layout, own, self.parent[some]


@kernel
def _cut(sorted_codes: Ints, coarse: Ints) -> tuple[Ints, Ints, Ints]:
    """Each subtree's start, level and parent. It is the first cell down that is not coarse."""
    most, count = len(sorted_codes) + 1, 0
    starts, levels, parents = (
        np.empty(most, np.int64),
        np.empty(most, np.int64),
        np.empty(most, np.int64),
    )
    starts[0] = 0
    while starts[count] < len(sorted_codes):
        code, level, parent = sorted_codes[starts[count]], 0, 0
        while True:
            key = (code | 1 << 2 * DEPTH) >> 2 * (DEPTH - level)
            found = _count_below(coarse, key)
            if found == len(coarse) or coarse[found] != key:
                break
            level, parent = level + 1, found
        shift, levels[count], parents[count] = 2 * (DEPTH - level), level, parent
        count += 1
        starts[count] = _count_below(sorted_codes, (code >> shift) + 1 << shift)
    return starts[: count + 1], levels[:count], parents[:count]


@subkernel
def _count_below(ordered: Ints, value: int) -> int:
    """Count the entries below a value, as `searchsorted` would, which is slow to compile."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < value else (low, middle)
    return low


@kernel
def _westernmost(order: Ints, starts: Ints, x: Floats, y: Floats) -> Ints:
    leaders = np.empty(len(starts) - 1, np.int64)
    for subtree in range(len(leaders)):
        leader = order[starts[subtree]]
        for place in order[starts[subtree] : starts[subtree + 1]]:
            if x[place] < x[leader] or (x[place] == x[leader] and y[place] < y[leader]):
                leader = place
        leaders[subtree] = leader
    return leaders


def filter_tile(
    passes: WindowPasses, data: Observations, tile: Tile, tiles: tuple[Tile, ...]
) -> Iterator[tuple[Ints, Floats]]:
    """Yield each frame's coarse cells that a tile's subtrees hang from, and their messages."""
    model, (panel, _) = passes.window.model, bin_rows(passes.window, data)
    owned = tile.owned.holds(panel.x, panel.y)
    for index, coarse in enumerate(coarse_cells(tuple(model.frames), tiles)):
        subtrees, own = Subtrees.of(panel, model.frames[index], coarse), passes.of_frame(index)
        parents, messages = _send_up(panel, owned, subtrees, own, model.profile.depth)
        yield coarse[parents], messages


def _send_up(
    panel: Panel, owned: Bools, subtrees: Subtrees, passes: Sequence[Pass], depth: int
) -> tuple[Ints, Floats]:
    """Pass up a tile's subtrees. Returns the coarse cells they reach, and a message for each."""
    chosen = subtrees.led(panel, owned)
    parents, row = np.unique(subtrees.parent[chosen], return_inverse=True)
    sent = [np.empty((0, sum(quantity.up_width for quantity in passes)))]
    for layout, _, some in subtrees.layouts(panel, chosen, depth):
        messages = [np.zeros((layout.forest.messages, quantity.up_width)) for quantity in passes]
        for quantity, own in zip(passes, messages, strict=True):
            quantity.up(layout, own)
        sent.append(np.hstack([own[-len(some) :] for own in messages]))
    totals = np.zeros((len(parents), sent[0].shape[1]))
    np.add.at(totals, row, np.concatenate(sent))
    return parents, totals


def coarse_layout(coarse: Ints, years: int) -> FramedPanel:
    """Lay out the coarse levels as a tree without leaves, whose nodes are the cells in reverse."""
    levels, size = cell_levels(coarse)[::-1].copy(), len(coarse)
    parent = size - 1 - np.searchsorted(coarse, coarse[::-1] >> 2)
    parent[-1] = size
    nothing = np.zeros((0, years))
    return FramedPanel(with_batches(0, 1, levels, levels, parent), parent[:0], nothing, nothing)


def smooth_coarse(
    passes: WindowPasses, frame: int, coarse: Ints, cells: Ints, sums: Floats
) -> Floats:
    """Solve one frame's coarse levels from the tiles' messages. Returns a row for each cell.

    The messages are about the window's years with data, so they serve any years to predict.
    """
    window, own = passes.window, passes.of_frame(frame)
    observed = np.searchsorted(window.columns.years, window.observed)
    layout, size = coarse_layout(coarse, len(window.noise)), len(coarse)
    positions = [quantity.positions_of(observed) for quantity in own]
    rows, results = size - 1 - np.searchsorted(coarse, cells), []
    parts = _split(sums, [len(each) for each in positions])
    for quantity, columns, part in zip(own, positions, parts, strict=True):
        messages = np.zeros((size + 1, quantity.up_width))
        messages[np.ix_(rows, columns)] = part
        results.append(np.zeros((size + 1, quantity.down_width)))
        quantity.down(layout.forest, quantity.up(layout, messages), results[-1])
    return np.hstack(results)[-2::-1]


def tile_totals(
    passes: WindowPasses,
    data: Observations,
    coarse: Sequence[tuple[Ints, Floats]],
    x: Floats,
    y: Floats,
) -> Totals:
    """Sum the frames' results at distinct targets, given what comes down from the coarse cells."""
    window = passes.window
    model, (panel, place) = window.model, bin_rows(window, data, x, y)
    target = np.full(len(panel.x), -1)
    target[place] = np.arange(len(place))
    totals = Totals.zeros(len(place), len(window.noise))
    for index, (cells, solved) in enumerate(coarse):
        subtrees, own = Subtrees.of(panel, model.frames[index], cells), passes.of_frame(index)
        _bring_down(panel, target, subtrees, solved, own, model.profile.depth, totals)
    return totals


def _bring_down(
    panel: Panel,
    target: Ints,
    subtrees: Subtrees,
    solved: Floats,
    passes: Sequence[Pass],
    depth: int,
    totals: Totals,
) -> None:
    """Add one frame to the totals. `target` gives each place's row in them, or -1."""
    chosen = np.maximum.reduceat(target[subtrees.order], subtrees.starts[:-1]) >= 0
    for layout, places, parents in subtrees.layouts(panel, chosen, depth):
        roots = _split(solved[parents], [quantity.down_width for quantity in passes])
        values = [over_whole(each, layout, own) for each, own in zip(passes, roots, strict=True)]
        wanted = target[places] >= 0
        totals.add(values, layout.leaf[wanted], target[places[wanted]])


def _split(rows: Floats, widths: list[int]) -> list[Floats]:
    return np.split(rows, np.cumsum(widths), axis=1)[:-1]
