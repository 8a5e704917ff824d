"""Whether the values of a year seem to be in other units than those of the year before.

Other units move every place alike, and by far more than the years usually differ. A few places
are sampled by their hash, so a network is compared at the same sites in every year.
"""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stages.ingest.mixtures import place_hashes
from stages.parsing.cells import Floats

ValueSample = list[tuple[float, float]]
"""The places with the lowest hashes, each as its hash and its greatest value other than zero."""

_PLACES, _LEAST_PLACES = 32, 5
_LEAST_FACTOR = 7.0
"""Below ten by enough to allow for a real change in the same year."""
_LEAST_FACTOR_IN_PART_OF_A_YEAR = 70.0
_YEARLY_GROWTH = 0.15
"""On the log scale, what each year without data may add to a real change."""
_USUAL_STEPS, _STANDARD_ERRORS = 4.0, 4.0
_SMALL_FACTORS = (2.2046, 3.2808)
"""Pounds in a kilogram and feet in a metre. A real change may be as large, so these must match."""
_MATCH = 0.04
_TEMPERATURES = ((1.8, 32.0), (1.0, 273.15))
"""The slopes and offsets from degrees Celsius to Fahrenheit and to kelvins."""
_DEGREES = 3.0
_MOST_NOTICES = 3


def sample_values(
    x: Floats, y: Floats, years: NDArray[np.uint16], values: Floats
) -> dict[int, ValueSample]:
    hashes, samples = place_hashes(x, y), {}
    for year in np.flatnonzero(np.bincount(years)).tolist():
        rows = np.flatnonzero((years == year) & (values != 0))
        low = rows[hashes[rows] * len(rows) < 100 * _PLACES]
        rows = low if len(np.unique(hashes[low])) >= _PLACES else rows
        places, place = np.unique(hashes[rows], return_inverse=True)
        greatest = np.full(len(places), -np.inf)
        np.maximum.at(greatest, place, values[rows])
        samples[year] = list(zip(places[:_PLACES].tolist(), greatest.tolist(), strict=False))
    return samples


def pooled_values(samples: Iterable[ValueSample]) -> ValueSample:
    """Join samples. The result does not depend on how the rows were divided among them."""
    return list(dict(sorted(pair for sample in samples for pair in sample)).items())[:_PLACES]


@dataclass(frozen=True)
class _Step:
    """The sampled values of two successive years, at the same places if there are enough."""

    year_before: int
    year: int
    before: Floats
    after: Floats
    is_paired: bool

    @classmethod
    def between(cls, first: int, second: int, samples: Mapping[int, ValueSample]) -> "_Step":
        old, new = dict(samples[first]), dict(samples[second])
        shared = sorted(old.keys() & new.keys())
        is_paired = len(shared) >= max(_LEAST_PLACES, min(len(old), len(new)) / 2)
        values = (
            np.array([each[p] for p in (shared if is_paired else each)]) for each in (old, new)
        )
        return cls(first, second, next(values), next(values), is_paired)

    @property
    def log_factor(self) -> float:
        before, after = self._logs
        if self.is_paired:
            return float(np.median(after - before))
        return float(np.median(after) - np.median(before))

    @property
    def shift(self) -> float:
        return float(np.median(self.after) - np.median(self.before))

    def is_rescaling(self, others: list["_Step"], least_factor: float) -> bool:
        size, usual = abs(self.log_factor), _usual(each.log_factor for each in others)
        noise = max(_USUAL_STEPS * usual, _STANDARD_ERRORS * self._standard_error)
        gap = _YEARLY_GROWTH * (self.year - self.year_before - 1)
        is_large = size > math.log(least_factor) + gap
        is_known = self.is_paired and bool(others) and max(usual, self._standard_error) < _MATCH
        is_known &= any(abs(size - math.log(factor)) < _MATCH for factor in _SMALL_FACTORS)
        # A level that leaves zero grows manyfold too, but the differences between places do not.
        return size > noise and (is_large or is_known) and self._scales_spread(self.log_factor)

    def is_temperature_change(self, others: list["_Step"]) -> bool:
        low, high = sorted((np.median(self.before), np.median(self.after)))
        return abs(self.shift) > 2 * _USUAL_STEPS * _usual(each.shift for each in others) and any(
            -30 < low < 45
            and abs(slope * low + offset - high) < slope * _DEGREES
            and self._scales_spread(math.copysign(math.log(slope), self.shift))
            for slope, offset in _TEMPERATURES
            if self.is_paired
        )

    def undoes(self, other: "_Step") -> bool:
        """Tell whether the two steps lead to one odd year and back."""
        adjacent = self.year_before == other.year or self.year == other.year_before
        return adjacent and abs(self.log_factor + other.log_factor) < abs(other.log_factor) / 3

    @property
    def _logs(self) -> tuple[Floats, Floats]:
        return np.log(np.abs(self.before)), np.log(np.abs(self.after))

    @property
    def _standard_error(self) -> float:
        """Estimate that of `log_factor` from the quartiles, with a margin for a small sample."""
        before, after = self._logs
        parts = [after - before] if self.is_paired else [before, after]
        return math.hypot(*(_spread(each) / math.sqrt(len(each) - 3) for each in parts))

    def _scales_spread(self, log_factor: float) -> bool:
        before, after = _spread(self.before), _spread(self.after)
        if not (before and after):
            return True
        return abs(math.log(after) - math.log(before) - log_factor) < max(abs(log_factor) / 2, 0.3)


def doubt_units(
    samples: Mapping[int, ValueSample],
    partial_years: Container[int],
    quantity: str,
    real_factor: float | None = None,
) -> list[str]:
    """Give a notice for each of the last few changes that look like a change of units.

    In `partial_years` some months are absent, so a season may explain a large change. With a
    `real_factor`, any change up to that size may be real, and no temperatures are looked for.
    """
    years = sorted(year for year in samples if len(samples[year]) >= _LEAST_PLACES)
    steps = [_Step.between(first, second, samples) for first, second in pairwise(years)]
    notices: list[str] = []
    told = None
    for step, how in _jumps(steps, partial_years, real_factor):
        if told and step.undoes(told):
            continue
        told = step
        notices.append(
            f"In {step.year}, {quantity} is {how} in {step.year_before}. Check that both years "
            "are in the same units. If they are not, convert the odd values, or leave their years "
            "out with source.years."
        )
    return notices[-_MOST_NOTICES:]


def _jumps(
    steps: list[_Step], partial_years: Container[int], real_factor: float | None
) -> Iterator[tuple[_Step, str]]:
    for at, step in enumerate(steps):
        near = steps[max(at - 10, 0) : at + 11]
        others = [each for each in near if each is not step and not each.undoes(step)]
        is_partial = step.year in partial_years or step.year_before in partial_years
        least = _LEAST_FACTOR_IN_PART_OF_A_YEAR if is_partial else _LEAST_FACTOR
        least = max(least, real_factor or 0)
        if not (is_partial or real_factor) and step.is_temperature_change(others):
            before, after = np.median(step.before), np.median(step.after)
            yield step, f"about {after:.3g}, as if on another temperature scale than {before:.3g}"
        elif step.is_rescaling(others, least):
            factor = float(f"{math.exp(min(abs(step.log_factor), 700)):.2g}")
            side = "larger" if step.log_factor > 0 else "smaller"
            yield step, f"about {factor:,.10g} times {side} than"


def _usual(changes: Iterable[float]) -> float:
    return float(np.median([abs(each) for each in changes] or [0.0]))


def _spread(values: Floats) -> float:
    low, high = np.quantile(values, [0.25, 0.75])
    return float(high - low)
