"""Rows of data as the library takes them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from haarcast._kernels.compiling import kernel
from haarcast.arrays import Bools, Floats, Ints, Places
from haarcast.quadtree.domain import Domain


@dataclass(frozen=True)
class YearlySummary:
    """The values of each year that has any, in order of year."""

    years: tuple[int, ...]
    counts: tuple[int, ...]
    means: tuple[float, ...]
    variances: tuple[float, ...]

    def select(self, years: slice) -> "YearlySummary":
        return YearlySummary(*(column[years] for column in vars(self).values()))

    def extended(self, other: "YearlySummary") -> "YearlySummary":
        """With the last year of another."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return YearlySummary(*(own + more[-1:] for own, more in pairs))

    def nearest(self, year: int) -> int:
        """The position of the nearest year with data; the earlier one in a tie."""
        return int(np.argmin(np.abs(np.array(self.years) - year)))


@dataclass(frozen=True)
class Observations:
    """Gaussian values at planar places in whole-numbered years, each with its own precision."""

    x: Floats
    y: Floats
    year: Ints
    value: Floats
    covariates: Floats
    """A design matrix, which may have no columns."""
    precision: Floats = field(default_factory=lambda: np.empty(0))
    """One over the variance of each row's own measurement error, which adds to the noise that
    the model fits. It is infinite for a row that states no error, and by default for all."""

    def __post_init__(self) -> None:
        if not len(self.precision):
            object.__setattr__(self, "precision", np.full(len(self.value), np.inf))

    def __len__(self) -> int:
        return len(self.value)

    def select(self, rows: Ints | Bools) -> "Observations":
        return Observations(*(column[rows] for column in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence["Observations"]) -> "Observations":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def with_values(self, value: Floats) -> "Observations":
        return replace(self, value=value)

    def domain(self) -> Domain:
        return Domain.around(*map(float, (self.x.min(), self.y.min(), self.x.max(), self.y.max())))

    def has_two_places(self) -> bool:
        """Whether any year has values at different places."""
        _, first, period = np.unique(self.year, return_index=True, return_inverse=True)
        return bool(((self.x != self.x[first][period]) | (self.y != self.y[first][period])).any())

    def summary(self) -> YearlySummary:
        years, period, counts = np.unique(self.year, return_inverse=True, return_counts=True)
        means = self.value[0] + np.bincount(period, self.value - self.value[0]) / counts
        variances = np.bincount(period, (self.value - means[period]) ** 2) / counts
        return YearlySummary(*(tuple(each.tolist()) for each in (years, counts, means, variances)))


def precision_of(standard_error: Floats) -> Floats:
    """Turn standard errors into precisions.

    >>> precision_of(np.array([0.5, 0.0]))
    array([ 4., inf])
    """
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(1 / standard_error**2)


def merge_repeats(
    batches: Iterable[Observations], covariates: Sequence[int] = ()
) -> tuple[Observations, Floats]:
    """Each run of rows at one place in one year as their mean, and the rows in each run.

    This bounds a tile's memory when most rows share a few places. Only some covariates are kept.
    """
    nothing, kept = np.empty(0), list(covariates)
    empty = Observations(nothing, nothing, np.empty(0, np.int64), nothing, np.empty((0, len(kept))))
    parts, counts = [empty], [nothing]
    for rows in filter(len, batches):
        moved = np.any([each[1:] != each[:-1] for each in (rows.x, rows.y, rows.year)], axis=0)
        starts = np.flatnonzero(np.append(True, moved))
        if len(starts) == len(rows):
            counts.append(np.ones(len(rows)))
            parts.append(replace(rows, covariates=rows.covariates[:, kept]))
            continue
        counts.append(count := np.diff(starts, append=float(len(rows))))
        value = np.add.reduceat(rows.value, starts) / count
        design = np.add.reduceat(rows.covariates[:, kept], starts) / count[:, None]
        parts.append(Observations(rows.x[starts], rows.y[starts], rows.year[starts], value, design))
    return Observations.join(parts), np.concatenate(counts)


def as_places(x: Floats, y: Floats) -> Places:
    places = np.empty(len(x), np.complex128)
    places.real, places.imag = x, y
    return places


def distinct(places: Places) -> tuple[Ints, Floats, Floats]:
    """Each entry's position among the distinct places, and their x and y."""
    # Adding zero turns -0.0 into 0.0, so that equal places have equal bits.
    position, first = _first_sightings((places + 0.0).view(np.uint64).reshape(-1, 2))
    return position, places.real[first], places.imag[first]


@kernel
def _first_sightings(bits: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    """An open hash table. That of pandas is several times slower on complex numbers.

    Years list their places in much the same order, so the one after the last is tried first.
    """
    size_bits = int(np.log2(len(bits) + 1)) + 2
    table, mixer = np.zeros(1 << size_bits, np.int32), np.uint64(0x9E3779B97F4A7C15)
    position, first, count = np.empty(len(bits), np.int64), np.empty(len(bits), np.int64), 0
    for row in range(len(bits)):
        x, y, place = bits[row, 0], bits[row, 1], position[row - 1] + 1 if row else 0
        if place < count and bits[first[place], 0] == x and bits[first[place], 1] == y:
            position[row] = place
            continue
        mixed = (x ^ x >> np.uint64(32)) * mixer + y
        slot = np.int64((mixed ^ mixed >> np.uint64(32)) * mixer >> np.uint64(64 - size_bits))
        while table[slot]:
            seen = first[table[slot] - 1]
            if bits[seen, 0] == x and bits[seen, 1] == y:
                break
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            table[slot], first[count] = count + 1, row
            count += 1
        position[row] = table[slot] - 1
    return position, first[:count]
