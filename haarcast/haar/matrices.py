"""Algebra on 3-vectors and 3 x 3 matrices held as tuples, which compile to plain registers."""

from haarcast._kernels.compiling import subkernel
from haarcast.arrays import Floats

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

ZERO: Vector = (0.0, 0.0, 0.0)


@subkernel
def vector(array: Floats) -> Vector:
    return (array[0], array[1], array[2])


@subkernel
def put(a: Vector, array: Floats) -> None:
    array[0], array[1], array[2] = a


@subkernel
def unpack(upper: Floats) -> Matrix:
    """A symmetric matrix from its upper triangle, row by row."""
    a, b, c, d, e, f = upper[0], upper[1], upper[2], upper[3], upper[4], upper[5]
    return ((a, b, c), (b, d, e), (c, e, f))


@subkernel
def pack(A: Matrix, upper: Floats) -> None:
    put(A[0], upper)
    upper[3], upper[4], upper[5] = A[1][1], A[1][2], A[2][2]


@subkernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subkernel
def scaled(a: Vector, s: float) -> Vector:
    return (s * a[0], s * a[1], s * a[2])


@subkernel
def plus(a: Vector, s: float, b: Vector) -> Vector:
    """a + s b"""
    return (a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2])


@subkernel
def diagonal(s: float) -> Matrix:
    return ((s, 0.0, 0.0), (0.0, s, 0.0), (0.0, 0.0, s))


@subkernel
def outer(a: Vector) -> Matrix:
    return (scaled(a, a[0]), scaled(a, a[1]), scaled(a, a[2]))


@subkernel
def add(A: Matrix, s: float, B: Matrix) -> Matrix:
    """A + s B"""
    return (plus(A[0], s, B[0]), plus(A[1], s, B[1]), plus(A[2], s, B[2]))


@subkernel
def apply(A: Matrix, a: Vector) -> Vector:
    return (dot(A[0], a), dot(A[1], a), dot(A[2], a))


@subkernel
def times_transposed(A: Matrix, B: Matrix) -> Matrix:
    """A B'"""
    return (apply(B, A[0]), apply(B, A[1]), apply(B, A[2]))


@subkernel
def inner(A: Matrix, B: Matrix) -> float:
    """The trace of A B'."""
    return dot(A[0], B[0]) + dot(A[1], B[1]) + dot(A[2], B[2])


@subkernel
def trace(A: Matrix) -> float:
    return A[0][0] + A[1][1] + A[2][2]


@subkernel
def invert(A: Matrix) -> tuple[Matrix, float]:
    """The inverse and determinant of a positive definite matrix, through L D L'."""
    first = A[0][0]
    l10, l20 = A[0][1] / first, A[0][2] / first
    second = A[1][1] - l10 * A[0][1]
    cross = A[1][2] - l10 * A[0][2]
    l21 = cross / second
    third = A[2][2] - l20 * A[0][2] - l21 * cross
    inverse = add(diagonal(0.0), 1 / first, outer((1.0, 0.0, 0.0)))
    inverse = add(inverse, 1 / second, outer((-l10, 1.0, 0.0)))
    inverse = add(inverse, 1 / third, outer((l10 * l21 - l20, -l21, 1.0)))
    return inverse, first * second * third
