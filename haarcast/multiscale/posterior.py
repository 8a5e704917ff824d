"""The joint posterior on a tree: the covariance of weighted sums, and draws.

Given the data, the errors are again a tree of independent steps. With P a node's prior precision
and L L' = P + J, its error is (L L')^-1 P times its parent's, plus L'^-1 z for a standard normal z.
So a sum G' x over a node's error has the variance Y'Y of its own, with Y = L^-1 G, and hands the
weights P L'^-1 Y to the parent.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from haarcast._kernels.algebra import aligned, packed_size
from haarcast._kernels.compiling import kernel, subkernel
from haarcast._kernels.lanes import LANES, in_all_lanes, load, store
from haarcast.arrays import Floats, Ints
from haarcast.joint_law import Terms
from haarcast.multiscale.forest import Forest
from haarcast.quadtree.tree import NONE


class Posterior(NamedTuple):
    """The joint posterior of the nodes above the targets.

    What lies above root r counts as node `len(parent) + r`.
    """

    forest: Forest
    precision: Floats
    factors: Floats
    """From the sweep up."""
    slot: Ints
    """Each node's batch among the factors times LANES, plus its lane."""

    @classmethod
    def of(cls, forest: Forest, precision: Floats, factors: Floats) -> "Posterior":
        nodes, slot = forest.batches[forest.wanted].ravel(), np.full(len(forest.parent), NONE)
        slot[nodes[nodes != NONE]] = np.flatnonzero(nodes != NONE)
        return cls(forest, precision, factors, slot)

    def informed(self, leaves: Ints) -> Ints:
        """Give, for each leaf, itself or the nearest node above it that has data."""
        above = self.forest.leaves + self.forest.parent[leaves]
        return np.where(self.slot[leaves] == NONE, above, leaves)

    def add_covariances(self, terms: Terms, covariances: Floats) -> Terms:
        """Add each sum's covariance given what is above the roots. Returns the weights on that."""
        return Terms._make(each.copy() for each in _sweep_weights(self, *terms, covariances))

    def draws(self, rng: np.random.Generator, sizes: list[int]) -> Iterator[Floats]:
        """Draw the nodes' errors in batches of (nodes, draws, years), 0 where there is no data."""
        forest, years = self.forest, self.precision.shape[-1]
        nodes = np.flatnonzero(self.slot != NONE)
        L, (i, j) = np.zeros((len(nodes), years, years)), np.tril_indices(years)
        batch, lane = np.divmod(self.slot[nodes], LANES)
        L[:, i, j] = self.factors[batch, : len(i), lane]
        L[:, np.arange(years), np.arange(years)] **= -1
        root = np.linalg.inv(L)
        from_parent = self.precision[forest.first[nodes], forest.last[nodes]] @ root.mT @ root
        for size in sizes:
            errors = np.zeros((len(forest.parent) + forest.roots, size, years))
            for level in np.unique(forest.last[nodes]):
                own = np.flatnonzero(forest.last[nodes] == level)
                above = errors[forest.leaves + forest.parent[nodes[own]]]
                steps = rng.standard_normal(above.shape) @ root[own]
                errors[nodes[own]] = above @ from_parent[own] + steps
            yield errors


@kernel
def _sweep_weights(
    tree: Posterior, area: Ints, at: Ints, weight: Floats, covariances: Floats
) -> tuple[Ints, Ints, Floats]:
    """Rows of weights are padded to whole vectors of lanes."""
    forest, size, nodes = tree.forest, covariances.shape[-1], len(tree.slot)
    row, touched = np.full(nodes + forest.roots, NONE), np.empty(nodes + forest.roots, np.int64)
    path = np.empty(len(touched), np.int64)
    vectors = size * -(-size // LANES)
    G, total = np.empty((nodes + forest.roots, vectors, LANES)), aligned(vectors)
    left_area, left_at = np.empty(len(at), np.int64), np.empty(len(at), np.int64)
    left, lefts, count = np.empty((len(at), size, size)), 0, 0
    for term in range(len(at)):
        node, start = at[term], count
        while row[node] == NONE:
            row[node], path[count] = count, node
            G[count] = 0.0
            count += 1
            node = forest.leaves + forest.parent[node] if node < nodes else node
        for i in range(start, count):  # Each path hangs from earlier ones, so parents come first.
            touched[i] = path[start + count - 1 - i]
        _add_weight(weight[term], G[row[at[term]]].reshape(size, -1), size)
        if term + 1 < len(at) and area[term + 1] == area[term]:
            continue
        total[:] = 0.0
        for i in range(count - 1, -1, -1):
            node = touched[i]
            if node < nodes:
                L = tree.factors[tree.slot[node] // LANES, :, tree.slot[node] % LANES]
                P = tree.precision[forest.first[node], forest.last[node]]
                _step(L, P, G[row[node]], total, G[row[forest.leaves + forest.parent[node]]])
            else:
                left_area[lefts], left_at[lefts] = area[term], node - nodes
                left[lefts] = 0.0
                _add_weight(G[row[node]].reshape(size, -1), left[lefts], size)
                lefts += 1
            row[node] = NONE
        _add_weight(total.reshape(size, -1), covariances[area[term]], size)
        count = 0
    return left_area[:lefts], left_at[:lefts], left[:lefts]


@subkernel
def _add_weight(weight: Floats, G: Floats, size: int) -> None:
    for i in range(size):
        if len(weight) == 1:
            G[i, i] += weight[0, i % weight.shape[1]]
        else:
            for j in range(size):
                G[i, j] += weight[i, j]


@subkernel
def _step(L: Floats, P: Floats, G: Floats, covariance: Floats, above: Floats) -> None:
    """L is packed, with the reciprocals of its diagonal. G is overwritten."""
    size = len(P)
    blocks = len(G) // size
    for i in range(size):
        for block in range(blocks):
            total = load(G, i * blocks + block)
            for k in range(i):
                total -= in_all_lanes(L[packed_size(i) + k]) * load(G, k * blocks + block)
            store(G, i * blocks + block, total * in_all_lanes(L[packed_size(i) + i]))
    _add_product(G.reshape(size, -1), G, covariance)
    for i in range(size - 1, -1, -1):
        for block in range(blocks):
            total = load(G, i * blocks + block)
            for k in range(i + 1, size):
                total -= in_all_lanes(L[packed_size(k) + i]) * load(G, k * blocks + block)
            store(G, i * blocks + block, total * in_all_lanes(L[packed_size(i) + i]))
    _add_product(P, G, above)


@subkernel
def _add_product(A: Floats, G: Floats, target: Floats) -> None:
    """Add A' G, less the rows that only padding in A would give."""
    size = len(A)
    blocks = len(G) // size
    for i in range(size):
        for block in range(blocks):
            total = load(target, i * blocks + block)
            for k in range(size):
                total += in_all_lanes(A[k, i]) * load(G, k * blocks + block)
            store(target, i * blocks + block, total)
