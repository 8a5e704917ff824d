"""What the latent field is fitted to: Gaussian values with precisions, at places and in years.

Years are whole-numbered steps, and values are on the model's scale. Turning dates and the source's
units into those is the work of `haarcast.calendar` and `haarcast.observation`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from haarcast._kernels.compiling import kernel
from haarcast.arrays import Bools, Floats, Ints, Places
from haarcast.quadtree.domain import Domain

_DEFAULTS = {"precision": np.array(np.inf), "count": np.array(1.0), "to_draw": np.array(np.nan)}
_LEAST_PRECISION = 1e-100
"""A row with less counts for nothing either, and its weight would underflow."""


@dataclass(frozen=True)
class YearlySummary:
    """The count, mean and variance of the values in each year that has any, in order of year."""

    years: tuple[int, ...]
    counts: tuple[int, ...]
    means: tuple[float, ...]
    variances: tuple[float, ...]

    def select(self, years: slice) -> "YearlySummary":
        return YearlySummary(*(column[years] for column in vars(self).values()))

    def extended(self, other: "YearlySummary") -> "YearlySummary":
        """Append the last year of another summary."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return YearlySummary(*(own + more[-1:] for own, more in pairs))

    def nearest(self, year: int) -> int:
        """Find the position of the nearest year with data, the earlier one in a tie."""
        return int(np.argmin(np.abs(np.array(self.years) - year)))


@dataclass(frozen=True)
class Observations:
    """Gaussian values at planar places, each with its own precision.

    A row differs from the surface by an error of variance `noise / count + 1 / precision`, where
    `noise` is the variance that a model fits for all rows.
    """

    x: Floats
    y: Floats
    year: Ints
    value: Floats
    covariates: Floats
    """A design matrix, which may have no columns."""
    precision: Floats = field(default_factory=lambda: np.empty(0))
    """One over the variance of each row's own measurement error. It is infinite for a row that
    states no error, and by default for all."""
    count: Floats = field(default_factory=lambda: np.empty(0))
    """The effective number of rows that each is the mean of: 1, except after `merge_repeats`."""
    to_draw: Floats = field(default_factory=lambda: np.empty(0))
    """NaN for a measurement. A stand-in is a value and a precision that only say the same as some
    other kind of row. Adding this to it gives a draw of that row's exact value."""

    def __post_init__(self) -> None:
        for name, default in _DEFAULTS.items():
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.broadcast_to(default, len(self.value)))

    def __len__(self) -> int:
        return len(self.value)

    def select(self, rows: Ints | Bools | slice) -> "Observations":
        return Observations(**{name: getattr(self, name)[rows] for name in self._filled()})

    @classmethod
    def join(cls, parts: Sequence["Observations"]) -> "Observations":
        names = {name for part in parts for name in part._filled()}
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})

    def _filled(self) -> list[str]:
        """Name the columns that are not left at their defaults, which take no memory."""
        columns = vars(self).items()
        return [
            name
            for name, each in columns
            if name not in _DEFAULTS or each.base is not _DEFAULTS[name]
        ]

    @property
    def is_stand_in(self) -> Bools:
        return ~np.isnan(self.to_draw)

    @property
    def all_stand_in(self) -> bool:
        """Whether no row is a measurement, as under a family."""
        return "to_draw" in self._filled() and bool(self.is_stand_in.all())

    @property
    def mostly_stand_in(self) -> bool:
        return "to_draw" in self._filled() and 2 * int(self.is_stand_in.sum()) > len(self)

    def completed(self) -> "Observations":
        """Replace each stand-in by its draw, for a use that treats all rows alike."""
        if "to_draw" not in self._filled():
            return self
        value = self.value + np.nan_to_num(self.to_draw)
        precision = np.where(self.is_stand_in, np.inf, self.precision)
        return replace(self, value=value, precision=precision, to_draw=np.empty(0))

    def with_values(self, value: Floats) -> "Observations":
        return replace(self, value=value)

    def standardised(self, centre: Floats | float, unit: Floats | float) -> "Observations":
        """Measure the values from `centre` and in multiples of `unit`, and their errors too."""
        rows = replace(self, value=(self.value - centre) / unit, precision=self.precision * unit**2)
        return replace(rows, to_draw=self.to_draw / unit) if "to_draw" in self._filled() else rows

    @property
    def has_own_errors(self) -> bool:
        return "precision" in self._filled() and bool(self.precision.min(initial=np.inf) < np.inf)

    def weights(self, noise: Floats | float) -> Floats:
        """Say what each row is worth beside one whose error has the variance `noise` alone.

        >>> rows = Observations(*np.zeros((4, 2)), np.empty((2, 0)), np.array([np.inf, 1 / 3]))
        >>> rows.weights(1.0)
        array([1.  , 0.25])
        """
        return np.asarray(1 / (1 / self.count + 1 / (self.precision * noise)))

    def domain(self) -> Domain:
        return Domain.around(*map(float, (self.x.min(), self.y.min(), self.x.max(), self.y.max())))

    def has_two_places(self) -> bool:
        """Say whether any year has values at different places."""
        _, first, period = np.unique(self.year, return_index=True, return_inverse=True)
        return bool(((self.x != self.x[first][period]) | (self.y != self.y[first][period])).any())

    def summary(self, spread: float = np.inf) -> YearlySummary:
        """Summarise each year. Rows count equally, or by their `weights` given a `spread`."""
        years, period, counts = np.unique(self.year, return_inverse=True, return_counts=True)
        weights = self.weights(spread)
        totals, origin = np.bincount(period, weights), self.value[np.argmax(weights)]
        means = origin + np.bincount(period, weights * (self.value - origin)) / totals
        variances = np.bincount(period, weights * (self.value - means[period]) ** 2) / totals
        return YearlySummary(*(tuple(each.tolist()) for each in (years, counts, means, variances)))

    def spread(self) -> float:
        """Estimate the variance about the yearly means that the rows' own errors do not explain.

        It serves to weigh rows before a model is fitted, so the likeliest power of two will do. It
        is infinite if no row has an error of its own, since all rows then count equally.
        """
        if not self.has_own_errors:
            return np.inf
        period, own = np.unique(self.year, return_inverse=True)[1], 1 / self.precision

        def deviance(spread: float) -> float:
            total = spread + own
            means = np.bincount(period, self.value / total) / np.bincount(period, 1 / total)
            return float((np.log(total) + (self.value - means[period]) ** 2 / total).sum())

        highest = np.ceil(np.log2(self.value.var() or own.max()))
        return float(min(2 ** (highest - np.arange(80)), key=deviance))


def precision_of(standard_error: Floats) -> Floats:
    """Turn standard errors into precisions.

    >>> precision_of(np.array([0.5, 0.0]))
    array([ 4., inf])
    """
    with np.errstate(divide="ignore", over="ignore"):
        return np.maximum(1 / standard_error**2, _LEAST_PRECISION)


def merge_repeats(
    batches: Iterable[Observations],
    weigh: Callable[[Observations], Floats] = lambda rows: rows.count,
    covariates: Sequence[int] = (),
) -> Observations:
    """Replace each run of rows at one place in one year by their weighted mean.

    This bounds a tile's memory when most rows share a few places. Only the listed columns of the
    design matrix are kept.
    """
    nothing, kept = np.empty(0), list(covariates)
    parts = [
        Observations(nothing, nothing, np.empty(0, np.int64), nothing, np.empty((0, len(kept))))
    ]
    for batch in filter(len, batches):
        rows = replace(batch, covariates=batch.covariates[:, kept])
        moved = np.any([each[1:] != each[:-1] for each in (rows.x, rows.y, rows.year)], axis=0)
        if not moved.all():
            rows = group_means(rows, np.cumsum(np.append(0, moved)), weigh(rows))
        parts.append(rows)
    return Observations.join(parts)


def group_means(rows: Observations, group: Ints, weights: Floats) -> Observations:
    """Average the rows of each group, and give each mean the precision that it then has.

    Groups are numbered from 0, and each takes the place and year of one of its rows.
    """
    totals = np.bincount(group, weights)
    share, member = weights / totals[group], np.empty(len(totals), np.int64)
    member[group] = np.arange(len(group))
    means: Floats = np.array(
        [np.bincount(group, share * each) for each in (rows.value, *rows.covariates.T)]
    )
    design: Floats = means[1:].T
    with np.errstate(divide="ignore"):
        precision, count = (
            1 / np.bincount(group, share**2 / each) for each in (rows.precision, rows.count)
        )
    x, y, year = rows.x[member], rows.y[member], rows.year[member]
    merged = Observations(x, y, year, means[0], design, precision, count)
    if not rows.is_stand_in.any():
        return merged
    to_draw = np.bincount(group, share * np.nan_to_num(rows.to_draw))
    return replace(merged, to_draw=np.where(np.bincount(group, rows.is_stand_in), to_draw, np.nan))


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
