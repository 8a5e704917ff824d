"""A stable half-plane autoregression from the autocovariances of a lattice."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.lattice.field import Field, UnsuitableLatticeError
from haarcast.lattice.lags import autocovariances, half_plane
from haarcast.lattice.stability import root_radius

LEAST_PAIRS = 8
_PAIRS_PER_COEFFICIENT = 8
_HIGHEST_ORDER = {1: 16, 2: 4, 3: 2}
_RIDGES = 0.01 * 2.0 ** np.arange(13)


@dataclass(frozen=True)
class Equations:
    """The covariances of a cell and its lags. Row and column 0 are the cell's own."""

    order: int
    lags: Ints
    covariances: Floats
    shrunk: Floats
    """Times the share of a full lattice that has each lag: the divisor N, blind to empty cells."""
    pairs: Floats

    @classmethod
    def of(cls, field: Field, order: int) -> "Equations":
        shape = np.array(field.values.shape)
        orders = np.where(shape > 1, order, 0)
        lags = half_plane(orders.tolist())
        cells = np.vstack([np.zeros_like(orders), lags])
        apart = cells[:, None] - cells
        at = tuple(np.moveaxis(apart, -1, 0))
        covariances, pairs = (each[at] for each in autocovariances(field, (2 * orders).tolist()))
        shrunk = covariances * (1 - np.abs(apart) / shape).prod(axis=-1)
        return cls(order, lags, covariances, shrunk, pairs)

    @property
    def supported(self) -> bool:
        return bool(self.pairs.min() >= LEAST_PAIRS)


@dataclass(frozen=True)
class YuleWalker:
    """x[t] = sum of coefficients * x[t - lags] + noise, for a standardised field."""

    order: int
    lags: Ints
    coefficients: Floats
    covariances: Floats
    radius: float
    fallback: str | None
    """What was done because the plain fit failed, if it did."""

    @property
    def noise_variance(self) -> float:
        return float(self.covariances[0, 0] - self.coefficients @ self.covariances[0, 1:])

    @property
    def margin(self) -> int:
        """The cells over which a shock falls to 1%, and at least 10."""
        return max(10, int(np.ceil(np.log(0.01) / np.log(max(self.radius, 0.5)))))


def fit_yule_walker(field: Field, order: int | None = None) -> YuleWalker:
    """The fit of the given order, by default the best, or the first stable one to fall back on."""
    if order is not None and order < 1:
        raise ValueError(f"order is at least 1, not {order}")
    ladder = _ladder(field, order)
    if order is None:
        ladder = ladder[: 1 + int(np.argmin([_criterion(field, each) for each in ladder]))]
    for equations, covariances, remedy in _attempts(ladder):
        steps = [f"order lowered from {len(ladder)}"] if equations.order < len(ladder) else []
        if fit := solve_equations(field, equations, covariances, ", ".join(steps + remedy) or None):
            return fit
    raise UnsuitableLatticeError("no stable autoregression fits it; try a coarser grid.shape")


def _ladder(field: Field, order: int | None) -> list[Equations]:
    """The equations of order 1 up to the one given, or to the highest that the pairs can bear."""
    highest = order or _HIGHEST_ORDER[sum(n > 1 for n in field.values.shape)]
    rungs = (Equations.of(field, each) for each in range(1, highest + 1))
    ladder = list(takewhile(lambda each: each.supported, rungs))
    if len(ladder) < (order or 1):
        raise UnsuitableLatticeError(
            f"an autoregression of order {order or 1} needs {LEAST_PAIRS} pairs of cells with "
            f"values at each of its lags; try {'a lower order' if ladder else 'another grid.shape'}"
        )
    return ladder


def _criterion(field: Field, equations: Equations) -> float:
    """Akaike's, over the pairs. Shrunk covariances keep a nearly singular fit from winning."""
    size, pairs = len(equations.lags), equations.pairs[0, 1:].mean()
    fit = solve_equations(field, equations, equations.shrunk)
    if fit is None or size * _PAIRS_PER_COEFFICIENT > pairs:
        return np.inf
    return float(np.log(fit.noise_variance) + 2 * size / pairs)


def _attempts(ladder: list[Equations]) -> Iterator[tuple[Equations, Floats, list[str]]]:
    for equations in reversed(ladder):
        yield equations, equations.covariances, []
        yield equations, equations.shrunk, ["covariances shrunk"]
    first = ladder[0]
    for ridge in _RIDGES:
        ridged = (first.shrunk + ridge * np.eye(len(first.shrunk))) / (1 + ridge)
        yield first, ridged, ["covariances shrunk", f"ridge of {ridge:g}"]


def solve_equations(
    field: Field, equations: Equations, covariances: Floats, fallback: str | None = None
) -> YuleWalker | None:
    """None if indefinite, unstable, or so nearly unstable that its memory dwarfs the lattice."""
    if np.linalg.eigvalsh(covariances)[0] <= 1e-10:
        return None
    coefficients = np.linalg.solve(covariances[1:, 1:], covariances[0, 1:]).astype(np.float64)
    radius = root_radius(equations.lags, coefficients)
    fit = YuleWalker(equations.order, equations.lags, coefficients, covariances, radius, fallback)
    return fit if radius < 1 and fit.margin <= max(100, 2 * max(field.values.shape)) else None
