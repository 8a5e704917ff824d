"""Trees laid out for the sweeps: nodes that share a prior go into batches of LANES."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Ints
from haarcast.compiled import kernel
from haarcast.ensemble.lanes import LANES
from haarcast.wavelet.frames import DEPTH
from haarcast.wavelet.tree import NONE, Tree

LEVELS = DEPTH + 1


class Forest(NamedTuple):
    """Leaves come first, and children before parents.

    Every other node has a slot for what its children say: node `leaves + i` has slot i. After
    those come the anchors, a slot for each root, which stands for all that lies above it.
    A node adds the offsets of levels `first` to `last` to its parent's value.
    """

    leaves: int
    anchors: int
    first: Ints
    last: Ints
    parent: Ints
    """The slot of each node's parent."""
    batches: Ints
    """Shape (batches, LANES), finest first: nodes with equal `first` and `last`, then NONE."""

    @property
    def slots(self) -> int:
        return len(self.parent) - self.leaves + self.anchors


def plant(tree: Tree, leaves: int, top_level: Ints) -> Forest:
    """Lay out a tree or forest whose roots start at their leaves' `top_level`.

    Anchors are in the order of the leaves.
    """
    anchors, first, parent = _link(tree.level, tree.parent, leaves, top_level)
    return with_batches(leaves, anchors, first, tree.level, parent)


def with_batches(leaves: int, anchors: int, first: Ints, last: Ints, parent: Ints) -> Forest:
    return Forest(leaves, anchors, first, last, parent, _batches(first, last))


@kernel
def _link(level: Ints, above: Ints, leaves: int, top_level: Ints) -> tuple[int, Ints, Ints]:
    first, parent = np.empty(len(level), np.int64), np.empty(len(level), np.int64)
    some_leaf, root_at = np.arange(len(level)), np.full(leaves, NONE)
    for node in range(len(level)):
        if above[node] == NONE:
            root_at[some_leaf[node]] = node
        else:
            some_leaf[above[node]] = some_leaf[node]
            first[node], parent[node] = level[above[node]] + 1, above[node] - leaves
    anchors = 0
    for leaf, node in enumerate(root_at):
        if node != NONE:
            first[node], parent[node] = top_level[leaf], len(level) - leaves + anchors
            anchors += 1
    return anchors, first, parent


@kernel
def _batches(first: Ints, last: Ints) -> Ints:
    group = (DEPTH - last) * LEVELS + first
    sizes = np.zeros(LEVELS * LEVELS, np.int64)
    for each in group:
        sizes[each] += 1
    padded = (sizes + LANES - 1) // LANES * LANES
    cursor, lanes = np.cumsum(padded) - padded, np.full(padded.sum(), NONE)
    for node, each in enumerate(group):
        lanes[cursor[each]] = node
        cursor[each] += 1
    return lanes.reshape(-1, LANES)


def join_forests(forests: Sequence[Forest]) -> Forest:
    """One forest, whose leaves are those of the parts in order. Fuller batches make it faster."""
    leaves = sum(forest.leaves for forest in forests)
    inner = sum(len(forest.parent) for forest in forests) - leaves
    tips, rest, inner_so_far, anchors = [], [], 0, 0
    for forest in forests:
        own = len(forest.parent) - forest.leaves
        shift = np.where(forest.parent < own, inner_so_far, inner + anchors - own)
        columns = np.array([forest.first, forest.last, forest.parent + shift])
        tips.append(columns[:, : forest.leaves])
        rest.append(columns[:, forest.leaves :])
        inner_so_far, anchors = inner_so_far + own, anchors + forest.anchors
    return with_batches(leaves, anchors, *np.concatenate(tips + rest, axis=1))
