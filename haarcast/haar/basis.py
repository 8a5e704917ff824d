"""The empirical Haar basis and transform of scattered points.

A cell has up to three contrasts: left against right, lower against upper, and diagonal. One
that sets F points against G takes the values sqrt(G/F) and -sqrt(F/G), so it sums to zero over
the cell's points, and different cells are orthogonal. A set of contrasts is a 3-bit mask.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Bools, Floats, Ints
from haarcast.haar.matrices import (
    ZERO,
    Matrix,
    Vector,
    add,
    apply,
    diagonal,
    dot,
    invert,
    outer,
    plus,
    put,
    vector,
)
from haarcast.quadtree.domain import DEPTH
from haarcast.quadtree.frames import cell_keys, cell_levels
from haarcast.quadtree.tree import NONE, Tree, group_leaves, grow_tree

Basis = tuple[Vector, Vector, Vector, Vector]
"""The values of the three contrasts in each quadrant."""


class Cells(NamedTuple):
    """Wavelet coefficients, a row for each cell with points in two quadrants or more."""

    key: Ints
    counts: Ints
    """Shape (cells, 4): points in each quadrant."""
    coefficients: Floats
    """Shape (cells, 3); zero for a contrast that the cell does not keep."""

    def select(self, rows: Ints | Bools) -> "Cells":
        return Cells(self.key[rows], self.counts[rows], self.coefficients[rows])

    @classmethod
    def join(cls, parts: Sequence["Cells"]) -> "Cells":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def haar_transform(codes: Ints, values: Floats, counts: Ints | None = None) -> Cells:
    """Transform values at points given by Morton codes. The mean is not part of the result.

    With `counts`, each value is the mean of that many points, so a whole tile can stand as one.
    """
    order = np.argsort(codes, kind="stable")
    weights = np.ones(len(codes)) if counts is None else counts[order].astype(np.float64)
    leaf, leaf_codes = group_leaves(codes[order], DEPTH)
    # Contrasts ignore a constant, and sums of large values would lose digits.
    sums = np.bincount(leaf, weights * (values[order] - values[order[:1]])).astype(np.float64)
    tree = grow_tree(leaf_codes, np.full_like(leaf_codes, DEPTH), np.zeros_like(leaf_codes))
    return _transform(tree, leaf_codes, np.bincount(leaf, weights).astype(np.int64), sums)


def transform_years(codes: Ints, year: Ints, values: Floats, counts: Ints) -> tuple[Cells, Ints]:
    """Each year's own transform, and the year of each row. There must be some points."""
    years = np.unique(year)
    parts = [haar_transform(codes[own], values[own], counts[own]) for own in years[:, None] == year]
    return Cells.join(parts), years.repeat([len(part.key) for part in parts])


def inverse_transform(cells: Cells, codes: Ints) -> Floats:
    """The sum of the wavelets at any points. Points that share a code get their mean."""
    cells = cells.select(np.argsort(cells.key))
    rows = covering_cells(cells.key, codes)
    return _sum_wavelets(cells.counts, cells.coefficients, rows, codes)


@subkernel
def occupancy(counts: Ints) -> Any:
    """A bit for each quadrant that has points."""
    return (counts[0] > 0) + 2 * (counts[1] > 0) + 4 * (counts[2] > 0) + 8 * (counts[3] > 0)


@subkernel
def rank(occupied: int) -> int:
    """The number of contrasts that the occupied quadrants allow."""
    quadrants = (occupied & 1) + (occupied >> 1 & 1) + (occupied >> 2 & 1) + (occupied >> 3)
    return max(quadrants - 1, 0)


@subkernel
def kept_contrasts(occupied: int) -> int:
    """The first contrasts with points on both sides, one fewer than the occupied quadrants."""
    if rank(occupied) == 1:
        return 1 if occupied & 0b0101 and occupied & 0b1010 else 2
    return (1 << rank(occupied)) - 1


@subkernel
def _sides(first: int, total: int, kept: int) -> tuple[float, float]:
    if not kept or first == 0 or first == total:
        return 0.0, 0.0
    high = math.sqrt((total - first) / first)
    return high, -1 / high


@subkernel
def basis_values(counts: Ints, kept: int) -> Basis:
    total = counts[0] + counts[1] + counts[2] + counts[3]
    left, right = _sides(counts[0] + counts[2], total, kept & 1)
    lower, upper = _sides(counts[0] + counts[1], total, kept & 2)
    rising, falling = _sides(counts[0] + counts[3], total, kept & 4)
    return (
        (left, lower, rising),
        (right, lower, falling),
        (left, upper, falling),
        (right, upper, rising),
    )


@subkernel
def own_basis(counts: Ints) -> Basis:
    return basis_values(counts, kept_contrasts(occupancy(counts)))


@subkernel
def gram(H: Basis, counts: Ints) -> Matrix:
    G = diagonal(0.0)
    for quadrant in range(4):
        G = add(G, float(counts[quadrant]), outer(H[quadrant]))
    return G


@subkernel
def invert_kept(G: Matrix) -> Matrix:
    """Invert a Gram matrix over the kept contrasts; the others get a 1 on the diagonal."""
    a, b, c = G[0][0] == 0, G[1][1] == 0, G[2][2] == 0
    padding = ((1.0 * a, 0.0, 0.0), (0.0, 1.0 * b, 0.0), (0.0, 0.0, 1.0 * c))
    return invert(add(G, 1.0, padding))[0]


@subkernel
def quadrant_at(code: int, level: int) -> int:
    return code >> 2 * (DEPTH - 1 - level) & 3


@kernel
def _transform(tree: Tree, leaf_codes: Ints, leaf_counts: Ints, leaf_sums: Floats) -> Cells:
    leaves, cells = len(leaf_codes), len(tree.level) - len(leaf_codes)
    codes = np.empty(len(tree.level), np.int64)
    counts, sums = np.zeros((cells, 4), np.int64), np.zeros((cells, 4))
    keys, coefficients = np.empty(cells, np.int64), np.empty((cells, 3))
    for node, parent in enumerate(tree.parent):
        if node < leaves:
            codes[node], count, total = leaf_codes[node], leaf_counts[node], leaf_sums[node]
        else:
            cell = node - leaves
            count, total = 0, 0.0
            for quadrant in range(4):
                count, total = count + counts[cell, quadrant], total + sums[cell, quadrant]
            keys[cell] = (codes[node] | 1 << 2 * DEPTH) >> 2 * (DEPTH - tree.level[node])
            put(_least_squares(counts[cell], sums[cell]), coefficients[cell])
        if parent != NONE:
            codes[parent] = codes[node]
            place = (parent - leaves, quadrant_at(codes[node], tree.level[parent]))
            counts[place], sums[place] = count, total
    return Cells(keys, counts, coefficients)


@subkernel
def _least_squares(counts: Ints, sums: Floats) -> Vector:
    H, b = own_basis(counts), ZERO
    for quadrant in range(4):
        b = plus(b, sums[quadrant], H[quadrant])
    return apply(invert_kept(gram(H, counts)), b)


def covering_cells(sorted_keys: Ints, codes: Ints) -> Ints:
    """Shape (points, levels): the row of the cell that holds each point at each level, or NONE."""
    levels = cell_levels(sorted_keys[-1:])[0] + 1 if len(sorted_keys) else 0
    rows = np.full((len(codes), levels), NONE)
    for level in range(levels):
        keys = cell_keys(codes, level)
        row = np.searchsorted(sorted_keys, keys).clip(max=len(sorted_keys) - 1)
        rows[:, level] = np.where(sorted_keys[row] == keys, row, NONE)
    return rows


@kernel
def _sum_wavelets(counts: Ints, coefficients: Floats, rows: Ints, codes: Ints) -> Floats:
    values = np.zeros(len(codes))
    for point, code in enumerate(codes):
        for level, row in enumerate(rows[point]):
            if row != NONE:
                h = own_basis(counts[row])[quadrant_at(code, level)]
                values[point] += dot(h, vector(coefficients[row]))
    return values


def kept_masks(counts: Ints) -> Ints:
    """The contrasts that each cell keeps."""
    by_occupancy = np.array([kept_contrasts(occupied) for occupied in range(16)])
    return np.asarray(by_occupancy[occupancy(counts.T)])


def hard_threshold(cells: Cells, threshold: float) -> Cells:
    """Set to zero every coefficient no larger than the threshold."""
    large = np.abs(cells.coefficients) > threshold
    return cells._replace(coefficients=np.where(large, cells.coefficients, 0.0))


def universal_threshold(points: int, noise_variance: float) -> float:
    """Matsuda's choice, sigma sqrt(log n)."""
    return math.sqrt(math.log(points) * noise_variance)
