"""Matrix steps on LANES matrices at once. Every array has one row for each matrix entry.

Symmetric and triangular matrices are packed by rows of their lower triangle, and full ones by
rows. A Cholesky factor L keeps the reciprocals of its diagonal.
"""

import numpy as np

from haarcast._kernels.compiling import subkernel
from haarcast._kernels.lanes import LANES, in_all_lanes, load, root, store
from haarcast.arrays import Floats


@subkernel
def aligned(rows: int) -> Floats:
    """Lanes that start on a cache line; a load that straddles two costs double."""
    spare = np.empty((rows + 1) * LANES)
    skip = -(spare.ctypes.data // 8) % 8
    return spare[skip : skip + rows * LANES].reshape(rows, LANES)


@subkernel
def packed_size(size: int) -> int:
    return size * (size + 1) >> 1


@subkernel
def at(i: int, j: int) -> int:
    """The row of entry (i, j) of a packed symmetric matrix."""
    return packed_size(max(i, j)) + min(i, j)


@subkernel
def factor_sum(shared: Floats, J: Floats, L: Floats) -> None:
    """L L' = shared + J, where `shared` is one plain matrix for all lanes."""
    for i in range(len(shared)):
        row_i = packed_size(i)
        for j in range(i + 1):
            row_j = packed_size(j)
            total = load(J, row_i + j) + in_all_lanes(shared[i, j])
            for k in range(j):
                total -= load(L, row_i + k) * load(L, row_j + k)
            if j < i:
                store(L, row_i + j, total * load(L, row_j + j))
            else:
                store(L, row_i + j, in_all_lanes(1.0) / root(total))


@subkernel
def solve_lower(L: Floats, size: int, x: Floats, start: int) -> None:
    """Replace the vector at `start` in `x` by L^-1 times it."""
    for i in range(size):
        row, total = packed_size(i), load(x, start + i)
        for k in range(i):
            total -= load(L, row + k) * load(x, start + k)
        store(x, start + i, total * load(L, row + i))


@subkernel
def solve_upper(L: Floats, size: int, x: Floats, start: int) -> None:
    """Replace the vector at `start` in `x` by L'^-1 times it."""
    for i in range(size - 1, -1, -1):
        total = load(x, start + i)
        for k in range(i + 1, size):
            total -= load(L, packed_size(k) + i) * load(x, start + k)
        store(x, start + i, total * load(L, packed_size(i) + i))


@subkernel
def solve_lower_rows(L: Floats, size: int, X: Floats) -> None:
    """`solve_lower` on each row of X. Taking them together hides each step's latency."""
    for i in range(size):
        row = packed_size(i)
        for start in range(0, size * size, size):
            total = load(X, start + i)
            for k in range(i):
                total -= load(L, row + k) * load(X, start + k)
            store(X, start + i, total * load(L, row + i))


@subkernel
def add_products(A: Floats, B: Floats, size: int, sign: float, out: Floats) -> None:
    """Add sign A B' to a packed matrix, for a product that is known to be symmetric."""
    for i in range(size):
        for j in range(i + 1):
            total = in_all_lanes(0.0)
            for k in range(size):
                total += load(A, i * size + k) * load(B, j * size + k)
            entry = packed_size(i) + j
            store(out, entry, load(out, entry) + in_all_lanes(sign) * total)


@subkernel
def invert_factored(L: Floats, size: int, work: Floats, M: Floats) -> None:
    """M = (L L')^-1, packed."""
    for j in range(size):
        store(work, j * size + j, load(L, at(j, j)))
    for i in range(size):
        row = packed_size(i)
        for j in range(i):
            total = in_all_lanes(0.0)
            for k in range(j, i):
                total -= load(L, row + k) * load(work, j * size + k)
            store(work, j * size + i, total * load(L, row + i))
    for i in range(size):
        for j in range(i + 1):
            total = in_all_lanes(0.0)
            for k in range(i, size):
                total += load(work, i * size + k) * load(work, j * size + k)
            store(M, packed_size(i) + j, total)


@subkernel
def unpack_lanes(packed: Floats, size: int, full: Floats) -> None:
    for i in range(size):
        for j in range(i + 1):
            entry = load(packed, packed_size(i) + j)
            store(full, i * size + j, entry)
            store(full, j * size + i, entry)


@subkernel
def times_shared(A: Floats, rows: int, shared: Floats, out: Floats) -> None:
    """out = A shared, where `shared` is one plain symmetric matrix for all lanes."""
    size = len(shared)
    for start in range(0, rows * size, size):
        for j in range(size):
            total = in_all_lanes(0.0)
            for k in range(size):
                total += load(A, start + k) * in_all_lanes(shared[j, k])
            store(out, start + j, total)


@subkernel
def times_symmetric(A: Floats, S: Floats, size: int, out: Floats) -> None:
    """out = A S, for a full symmetric S."""
    for i in range(size):
        for j in range(size):
            total = in_all_lanes(0.0)
            for k in range(size):
                total += load(A, i * size + k) * load(S, j * size + k)
            store(out, i * size + j, total)
