"""The quadtree over sorted codes, keeping only the cells where it branches."""

from typing import NamedTuple

import numpy as np

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Ints
from haarcast.quadtree.domain import DEPTH

NONE = -1


class Tree(NamedTuple):
    """Nodes: first the leaves in code order, then the branching cells, children first."""

    level: Ints
    parent: Ints
    """NONE for a root."""


@kernel
def group_leaves(codes: Ints, depth: int) -> tuple[Ints, Ints]:
    """Merge sorted codes that share a cell at `depth`: each one's leaf, and each leaf's code."""
    leaf = np.empty(len(codes), np.int64)
    leaf_codes = np.empty(len(codes), np.int64)
    shift, count = 2 * (DEPTH - depth), 0
    for point in range(len(codes)):
        code = codes[point] >> shift << shift
        if count == 0 or code != leaf_codes[count - 1]:
            leaf_codes[count] = code
            count += 1
        leaf[point] = count - 1
    return leaf, leaf_codes[:count]


@subkernel
def _shared_level(first: int, second: int) -> int:
    """The level of the smallest cell that holds two different codes."""
    differing, level = first ^ second, DEPTH - 1
    for step in (16, 8, 4, 2, 1):
        if differing >> 2 * step:
            differing >>= 2 * step
            level -= step
    return level


@kernel
def grow_tree(codes: Ints, leaf_level: Ints, top_level: Ints) -> Tree:
    """Join distinct sorted codes. Leaves stay apart above their `top_level`, making a forest."""
    leaves = len(codes)
    level, parent = np.empty(2 * leaves, np.int64), np.full(2 * leaves, NONE)
    orphans = np.empty(4 * DEPTH + 4, np.int64)
    open_level, open_start = np.empty(DEPTH + 1, np.int64), np.empty(DEPTH + 1, np.int64)
    nodes, waiting, opened = leaves, 0, 0
    for leaf in range(leaves):
        level[leaf], orphans[waiting] = leaf_level[leaf], leaf
        waiting += 1
        join = _shared_level(codes[leaf], codes[leaf + 1]) if leaf + 1 < leaves else NONE
        if join < top_level[leaf]:
            join = NONE
        while opened and open_level[opened - 1] > join:
            opened -= 1
            for i in range(open_start[opened], waiting):
                parent[orphans[i]] = nodes
            level[nodes], orphans[open_start[opened]] = open_level[opened], nodes
            nodes, waiting = nodes + 1, open_start[opened] + 1
        if join == NONE:
            waiting = 0
        elif not opened or open_level[opened - 1] < join:
            open_level[opened], open_start[opened] = join, waiting - 1
            opened += 1
    return Tree(level[:nodes], parent[:nodes])
