"""Trees laid out for the sweeps: nodes that share a prior go into batches of LANES."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from haarcast._kernels.compiling import kernel
from haarcast._kernels.lanes import LANES
from haarcast.arrays import Bools, Ints
from haarcast.quadtree.domain import DEPTH
from haarcast.quadtree.tree import NONE, Tree

LEVELS = DEPTH + 1
_SENDS, _WANTED, _LONE, _EMPTY = range(4)


class Forest(NamedTuple):
    """Leaves come first, and children before parents.

    Every other node has a message, the sum of what its children send up: node `leaves + i` has
    message i. After those comes one for each root, which it sends to all that lies above it.
    A node adds the offsets of levels `first` to `last` to its parent's value.
    """

    leaves: int
    roots: int
    first: Ints
    last: Ints
    parent: Ints
    """For each node, the position of its parent's message."""
    batches: Ints
    """Shape (batches, LANES), finest first: nodes with equal `first` and `last`, then NONE."""
    wanted: Ints
    """The batches that lie above a target. The others only send information up."""
    lone: Ints
    """Leaves that are no target and have one year's data, so that a number does for a matrix."""
    empty: Ints
    """Leaves without data. Each hangs from the nearest node that has some, and adds its prior."""

    @property
    def messages(self) -> int:
        return len(self.parent) - self.leaves + self.roots


def plant(tree: Tree, top_level: Ints, years_seen: Ints, is_target: Bools) -> Forest:
    """Lay out a tree or forest whose roots start at their leaves' `top_level`.

    The last three arguments describe the leaves. Roots are in the order of the leaves.
    """
    leaves = len(top_level)
    roots, first, parent = _link(tree.level, tree.parent, leaves, top_level)
    role = _roles(first, parent, years_seen, is_target)
    batches, wanted = _batches(first, tree.level, role, years_seen)
    lone, empty = (np.flatnonzero(role[:leaves] == each) for each in (_LONE, _EMPTY))
    return Forest(leaves, roots, first, tree.level, parent, batches, wanted, lone, empty)


def with_batches(leaves: int, roots: int, first: Ints, last: Ints, parent: Ints) -> Forest:
    """A forest in which every node is wanted."""
    batches, wanted = _batches(first, last, np.full(len(first), _WANTED), first[:0])
    return Forest(leaves, roots, first, last, parent, batches, wanted, wanted[:0], wanted[:0])


@kernel
def _roles(first: Ints, parent: Ints, years_seen: Ints, is_target: Bools) -> Ints:
    """Also hangs each node without data from the nearest that has some."""
    leaves, nodes = len(is_target), len(first)
    has_data, wanted = np.zeros(nodes + leaves, np.bool_), np.zeros(nodes + leaves, np.bool_)
    for leaf in range(leaves):
        has_data[leaf], wanted[leaf] = years_seen[leaf] > 0, is_target[leaf]
    for node in range(nodes):
        # A root of the whole tree carries the yearly mean, which only the full algebra knows.
        has_data[node] |= first[node] == 0
        has_data[leaves + parent[node]] |= has_data[node]
        wanted[leaves + parent[node]] |= wanted[node]
    role = np.empty(nodes, np.int64)
    for node in range(nodes - 1, -1, -1):
        above = leaves + parent[node]
        if above < nodes and not has_data[above]:
            first[node], parent[node] = first[above], parent[above]
        if not has_data[node]:
            role[node] = _EMPTY
        elif wanted[node]:
            role[node] = _WANTED
        else:
            is_lone = node < leaves and years_seen[node] == 1 and first[node] > 0
            role[node] = _LONE if is_lone else _SENDS
    return role


@kernel
def _link(level: Ints, above: Ints, leaves: int, top_level: Ints) -> tuple[int, Ints, Ints]:
    first, parent = np.empty(len(level), np.int64), np.empty(len(level), np.int64)
    some_leaf, root_at = np.empty(len(level), np.int64), np.full(leaves, NONE)
    for node in range(len(level)):
        if node < leaves:
            some_leaf[node] = node
        if above[node] == NONE:
            root_at[some_leaf[node]] = node
        else:
            some_leaf[above[node]] = some_leaf[node]
            first[node], parent[node] = level[above[node]] + 1, above[node] - leaves
    roots = 0
    for leaf in range(leaves):
        if root_at[leaf] != NONE:
            first[root_at[leaf]] = top_level[leaf]
            parent[root_at[leaf]] = len(level) - leaves + roots
            roots += 1
    return roots, first, parent


def _batches(first: Ints, last: Ints, role: Ints, years_seen: Ints) -> tuple[Ints, Ints]:
    lanes = _fill_lanes(first, last, role, years_seen, years_seen.max(initial=0))
    return lanes.reshape(-1, LANES), np.flatnonzero(role[lanes[::LANES]] == _WANTED)


@kernel
def _fill_lanes(first: Ints, last: Ints, role: Ints, years_seen: Ints, most: int) -> Ints:
    """Leaves seen in the most years come first in their group, since they can share work."""
    half, cursor = np.empty(len(role), np.int64), np.zeros(4 * LEVELS * LEVELS, np.int64)
    for node in range(len(role)):
        if role[node] <= _WANTED:
            group = ((DEPTH - last[node]) * LEVELS + first[node]) * 2 + role[node]
            half[node] = 2 * group + (node < len(years_seen) and years_seen[node] < most)
            cursor[half[node]] += 1
    end = 0
    for each in range(len(cursor)):
        cursor[each], end = end, end + cursor[each]
        end += each % 2 * (-end % LANES)
    lanes = np.full(end, NONE)
    for node in range(len(role)):
        if role[node] <= _WANTED:
            lanes[cursor[half[node]]] = node
            cursor[half[node]] += 1
    return lanes


def join_forests(forests: Sequence[Forest]) -> Forest:
    """One forest, whose leaves are those of the parts in order. Fuller batches make it faster."""
    leaves = sum(forest.leaves for forest in forests)
    inner = sum(len(forest.parent) for forest in forests) - leaves
    tips, rest, inner_so_far, roots = [], [], 0, 0
    for forest in forests:
        own = len(forest.parent) - forest.leaves
        shift = np.where(forest.parent < own, inner_so_far, inner + roots - own)
        columns = np.array([forest.first, forest.last, forest.parent + shift])
        tips.append(columns[:, : forest.leaves])
        rest.append(columns[:, forest.leaves :])
        inner_so_far, roots = inner_so_far + own, roots + forest.roots
    return with_batches(leaves, roots, *np.concatenate(tips + rest, axis=1))
