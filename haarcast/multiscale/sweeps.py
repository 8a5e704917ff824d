"""Exact Gaussian inference on a tree: a Kalman filter up it, and a smoother back down.

A node's state is its value in each year of a window: its parent's value plus an independent
offset of precision `precision[first, last]`. Going up, a message gathers the information (J, h)
that its subtree holds about it, packed in one row. Going down, it gets its posterior.

With P that precision, a node sends up J - J (P + J)^-1 J and h - J (P + J)^-1 h, and its mean
is (P + J)^-1 (P m + h), where m is its parent's. These are the filter and smoother of Matsuda
(2014), equation (17), in information form, with the levels of the tree in the place of time.
"""

import math

import numpy as np

from haarcast._kernels.algebra import (
    add_products,
    aligned,
    at,
    factor_sum,
    invert_factored,
    packed_size,
    solve_lower,
    solve_lower_rows,
    solve_upper,
    times_shared,
    times_symmetric,
    unpack_lanes,
)
from haarcast._kernels.compiling import kernel, subkernel
from haarcast._kernels.lanes import LANES, in_all_lanes, load, store
from haarcast._kernels.transposing import gather, scatter
from haarcast.arrays import Floats, Ints
from haarcast.multiscale.forest import Forest
from haarcast.quadtree.tree import NONE


@subkernel
def _locate(forest: Forest, batch: int, own: Ints, parents: Ints) -> bool:
    """Fill in the rows of a batch's nodes and of their parents. Says whether they are leaves."""
    are_leaves = forest.batches[batch, 0] < forest.leaves
    skip = 0 if are_leaves else forest.leaves
    for lane in range(LANES):
        node = forest.batches[batch, lane]
        own[lane] = NONE if node == NONE else node - skip
        parents[lane] = NONE if node == NONE else forest.parent[node]
    return bool(are_leaves)


@kernel
def send_lone_leaves(
    forest: Forest,
    variance_from: Floats,
    counts: Floats,
    sums: Floats,
    noise: Floats,
    messages: Floats,
) -> None:
    """The step of `sweep_up` for the leaves that it leaves out."""
    size = len(noise)
    for leaf in forest.lone:
        year = 0
        for each in range(size):
            year += each * (counts[leaf, each] > 0)
        count, parent = counts[leaf, year], forest.parent[leaf]
        weight = 1 / (noise[year] + count * variance_from[forest.first[leaf], year])
        messages[parent, at(year, year)] += weight * count
        messages[parent, packed_size(size) + year] += weight * sums[leaf, year]


@kernel
def sweep_up(
    forest: Forest, precision: Floats, counts: Floats, sums: Floats, noise: Floats, messages: Floats
) -> Floats:
    """Add each node's information to its parent's message. Returns the wanted batches' factors.

    A leaf has J = diag(counts / noise) and h = sums / noise. A batch's factor is L, with
    L L' = precision + J, followed by z = L^-1 h.
    """
    size = precision.shape[-1]
    packed, kept = packed_size(size), 0
    factors = aligned(len(forest.wanted) * (packed + size)).reshape(-1, packed + size, LANES)
    message, L, X = aligned(packed + size), aligned(packed + size), aligned(size * size)
    seen, last_seen, last_link = aligned(size), aligned(size), (NONE, NONE)
    own, parents, h = np.empty(LANES, np.int64), np.empty(LANES, np.int64), message[packed:]
    for batch in range(len(forest.batches)):
        node = forest.batches[batch, 0]
        link, alike = (forest.first[node], forest.last[node]), False
        if _locate(forest, batch, own, parents):
            seen, last_seen = last_seen, seen
            gather(counts, own, seen)
            gather(sums, own, h)
            # In a panel most leaves are seen in the same years, and so share all but h.
            alike = link == last_link and _equal(seen, last_seen)
            _inform(seen, noise, message, alike)
        else:
            gather(messages, own, message)
        if not alike:
            factor_sum(precision[link], message, L)
            unpack_lanes(message, size, X)
            solve_lower_rows(L, size, X)
            add_products(X, X, size, -1.0, message)
        _pass_score(L, X, h)
        scatter(message, parents, messages)
        if kept < len(factors) and forest.wanted[kept] == batch:
            _copy(L, factors[kept])
            kept += 1
        last_link = link
    return factors


@subkernel
def _equal(first: Floats, second: Floats) -> bool:
    differences = 0
    for row in range(len(first)):
        for lane in range(LANES):
            differences += first[row, lane] != second[row, lane]
    return differences == 0


@subkernel
def _copy(source: Floats, target: Floats) -> None:
    for row in range(len(source)):
        store(target, row, load(source, row))


@subkernel
def _inform(counts: Floats, noise: Floats, message: Floats, keep_matrix: bool) -> None:
    """Turn the leaves' sums into h, and their counts into J."""
    packed = packed_size(len(noise))
    for entry in range(0 if keep_matrix else packed):
        store(message, entry, in_all_lanes(0.0))
    for i in range(len(noise)):
        weight = in_all_lanes(1 / noise[i])
        store(message, packed + i, weight * load(message, packed + i))
        if not keep_matrix:
            store(message, at(i, i), weight * load(counts, i))


@subkernel
def _pass_score(L: Floats, X: Floats, h: Floats) -> None:
    """Append z to L, and take X z from h, where X = J L'^-1. J has already lost X X'."""
    size = len(h)
    z = packed_size(size)
    _copy(h, L[z:])
    solve_lower(L, size, L, z)
    for i in range(size):
        total = load(h, i)
        for k in range(size):
            total -= load(X, i * size + k) * load(L, z + k)
        store(h, i, total)


@kernel
def means_down(forest: Forest, precision: Floats, factors: Floats, parent_means: Floats) -> Floats:
    """The targets' posterior means. `parent_means` comes with the roots' and zeros elsewhere."""
    size = precision.shape[-1]
    leaf_means, above, mean = np.zeros((forest.leaves, size)), aligned(size), aligned(size)
    own, parents = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    for kept in range(len(factors) - 1, -1, -1):
        batch = forest.wanted[kept]
        L, node = factors[kept], forest.batches[batch, 0]
        are_leaves = _locate(forest, batch, own, parents)
        gather(parent_means, parents, above)
        times_shared(above, 1, precision[forest.first[node], forest.last[node]], mean)
        solve_lower(L, size, mean, 0)
        for i in range(size):
            store(mean, i, load(mean, i) + load(L, packed_size(size) + i))
        solve_upper(L, size, mean, 0)
        scatter(mean, own, leaf_means if are_leaves else parent_means)
    for leaf in forest.empty:
        for i in range(size):
            leaf_means[leaf, i] = parent_means[forest.parent[leaf], i]
    return leaf_means


@kernel
def variances_down(
    forest: Forest, precision: Floats, factors: Floats, parent_covariances: Floats, spread: Floats
) -> Floats:
    """The wanted leaves' posterior variances; `parent_covariances`, packed, is like `parent_means`.

    Unless it is empty, `spread[first, last]` gains the posterior covariance of each offset.
    A padding lane counts as a node without data.
    """
    size = precision.shape[-1]
    packed, leaf_variances = packed_size(size), np.zeros((forest.leaves, size))
    V, above, diagonal = aligned(packed), aligned(packed), aligned(size)
    B, C, full = aligned(size * size), aligned(size * size), aligned(size * size)
    own, parents = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    for kept in range(len(factors) - 1, -1, -1):
        batch = forest.wanted[kept]
        node = forest.batches[batch, 0]
        are_leaves = _locate(forest, batch, own, parents)
        invert_factored(factors[kept], size, full, V)
        unpack_lanes(V, size, full)
        times_shared(full, size, precision[forest.first[node], forest.last[node]], B)
        gather(parent_covariances, parents, above)
        unpack_lanes(above, size, full)
        times_symmetric(B, full, size, C)  # The covariance of the node with its parent.
        add_products(C, B, size, 1.0, V)
        if are_leaves:
            for i in range(size):
                store(diagonal, i, load(V, at(i, i)))
            scatter(diagonal, own, leaf_variances)
        else:
            scatter(V, own, parent_covariances)
        if len(spread):
            _add_spread(V, C, above, spread[forest.first[node], forest.last[node]])
    return leaf_variances


@subkernel
def _add_spread(V: Floats, C: Floats, above: Floats, spread: Floats) -> None:
    size = len(spread)
    for i in range(size):
        for j in range(i + 1):
            entry = packed_size(i) + j
            both = load(C, i * size + j) + load(C, j * size + i)
            store(above, entry, load(V, entry) + load(above, entry) - both)
            spread[i, j] += _lane_sum(above, entry)


@subkernel
def _lane_sum(lanes: Floats, row: int) -> float:
    even = odd = 0.0
    for lane in range(0, LANES, 2):
        even += lanes[row, lane]
        odd += lanes[row, lane + 1]
    return even + odd


@kernel
def add_offset_squares(
    forest: Forest, leaf_means: Floats, parent_means: Floats, spread: Floats
) -> None:
    """Add the outer product of each offset's posterior mean to the lower triangles of `spread`."""
    size = leaf_means.shape[1]
    offset = np.empty(size)
    for node, parent in enumerate(forest.parent):
        first, last = forest.first[node], forest.last[node]
        for i in range(size):
            own = (
                leaf_means[node, i]
                if node < forest.leaves
                else parent_means[node - forest.leaves, i]
            )
            offset[i] = own - parent_means[parent, i]
            for j in range(i + 1):
                spread[first, last, i, j] += offset[i] * offset[j]


@kernel
def factor_deviance(factors: Floats, size: int) -> float:
    """The sum of log det(L L') - z'z over all lanes."""
    packed, total, work = packed_size(size), 0.0, aligned(2)
    for batch in range(len(factors)):
        L = factors[batch]
        product, squares = in_all_lanes(1.0), in_all_lanes(0.0)
        for i in range(size):
            product = product * load(L, at(i, i))
            squares += load(L, packed + i) * load(L, packed + i)
        store(work, 0, product)
        store(work, 1, squares)
        for lane in range(0, LANES, 2):
            total -= 2 * math.log(work[0, lane] * work[0, lane + 1])
        total -= _lane_sum(work, 1)
    return total
