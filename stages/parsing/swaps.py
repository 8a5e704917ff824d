"""Files, years and targets whose x and y are exchanged, judged from a few places of each."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from haarcast.sampling import uniform_hash
from stages.contract import Context, InputError
from stages.projection import Extent, Floats, extent_of

PlaceSample = list[tuple[float, float]]
Part = tuple[str, int]
"""The rows of one year in one file."""

_SAMPLE = 16
_LEAST_PLACES = 5
"""Fewer are single slips, which the screen lists."""
_LEAST_MATCHES, _MATCHING_SHARE = 8, 0.8
_APART, _FAR = 0.15, 1.0
"""Distances from the other places, as shares of the diagonal of their extent."""
_NEARER = 10
"""How many times nearer the exchange must bring the places."""
_SHOWN = 3


def sample_places(x: Floats, y: Floats) -> PlaceSample:
    """The places with the least hashes: the same in any order, and with the axes exchanged."""
    low, high = np.minimum(x, y).view(np.int64), np.maximum(x, y).view(np.int64)
    hashes = (uniform_hash(low) + uniform_hash(high, 1)) % 1
    if len(least := np.unique(hashes[hashes * len(hashes) < 100 * _SAMPLE])) < _SAMPLE:
        least = np.unique(hashes)
    chosen = hashes <= least[:_SAMPLE].max(initial=0)
    return [(each.real, each.imag) for each in np.unique(x[chosen] + 1j * y[chosen]).tolist()]


def sample_by_year(x: Floats, y: Floats, years: NDArray[np.uint16]) -> dict[int, PlaceSample]:
    present = np.flatnonzero(sizes := np.bincount(years))
    groups = np.split(np.argsort(years, kind="stable"), np.cumsum(sizes[present]))
    return {
        int(t): sample_places(x[rows], y[rows]) for t, rows in zip(present, groups, strict=False)
    }


def pooled(samples: Iterable[PlaceSample]) -> PlaceSample:
    """The sample that all the rows together would give."""
    return sample_places(*_axes(samples))


def check_source(
    samples: Mapping[Part, PlaceSample], rows: Mapping[Part, int], context: Context
) -> None:
    """Refuse swapped parts where no real network would lie so, and warn where one might."""
    parts, distance = _mirrored_parts(samples, rows)
    if len(pooled(samples[part] for part in parts)) < _LEAST_PLACES:
        parts = []
    is_sure = bool(parts) and distance > _FAR
    if not is_sure and (matched := _matched_parts(samples)):
        parts, is_sure = matched, True
    if parts:
        _tell(_describe(parts, samples), "the other rows", is_sure, context)


def check_targets(file: str, sample: PlaceSample, source: Extent, context: Context) -> None:
    if distance := _mirror_distance(sample, source):
        _tell(file, "the source", distance > _FAR and len(sample) >= _LEAST_PLACES, context)


def _tell(where: str, others: str, is_sure: bool, context: Context) -> None:
    finding = f"x and y look swapped in {where}: the places fit {others} only once exchanged."
    if is_sure:
        raise InputError(f"{finding} Exchange the two columns there.")
    context.notice(
        f"{finding} They are used as they are. If wrong, exchange the two columns there."
    )


def _axes(samples: Iterable[PlaceSample]) -> Floats:
    return np.array([place for sample in samples for place in sample], float).reshape(-1, 2).T


def _mirror_distance(sample: PlaceSample, extent: Extent) -> float:
    """How far most places are from an extent, in its diagonals; 0 unless their mirror is in it."""
    low, high, places = np.array(extent[:2]), np.array(extent[2:]), np.array(sample)
    now, mirrored = (
        np.median(np.hypot(*(each - each.clip(low, high)).T)) for each in (places, places[:, ::-1])
    )
    size = np.hypot(*(high - low))
    if now <= max(_APART * size, _NEARER * mirrored):
        return 0.0
    return float(now / size) if size else np.inf


def _mirrored_parts(
    samples: Mapping[Part, PlaceSample], rows: Mapping[Part, int]
) -> tuple[list[Part], float]:
    """The parts that lie across the diagonal from all the others, and the least distance."""
    side = {part: np.sign(np.median([x - y for x, y in samples[part]])) for part in samples}
    usual = np.sign(sum(side[part] * rows[part] for part in samples)) or side[min(samples)]
    doubted = sorted(part for part in samples if side[part] * usual < 0)
    while doubted:
        # Each part that is cleared widens the extent, so a network may spread step by step.
        extent = _main_extent(*_axes(samples[part] for part in samples.keys() - doubted))
        distances = [_mirror_distance(samples[part], extent) for part in doubted]
        if all(distances):
            return doubted, min(distances)
        doubted = [part for part, distance in zip(doubted, distances, strict=True) if distance]
    return [], 0.0


def _main_extent(x: Floats, y: Floats) -> Extent:
    """Without strays, which could stretch it over the swapped places."""
    distance = np.hypot(x - np.median(x), y - np.median(y))
    near = distance <= 5 * np.quantile(distance, 0.8)
    return extent_of(x[near], y[near])


def _matched_parts(samples: Mapping[Part, PlaceSample]) -> list[Part]:
    """The parts whose very places more years have with x and y exchanged than as they are."""
    years_at = defaultdict(set)
    for (_, year), sample in samples.items():
        for place in sample:
            years_at[place].add(year)

    def is_matched(year: int, sample: PlaceSample) -> bool:
        # On a lattice with the same steps along both axes, places are mirrors by chance.
        on_both_axes = {x for x, _ in sample} & {y for _, y in sample}
        matches = sum(
            year not in years_at[y, x] and len(years_at[y, x]) >= len(years_at[x, y])
            for x, y in sample
        )
        enough = max(_LEAST_MATCHES, _MATCHING_SHARE * len(sample))
        return matches >= enough and len(on_both_axes) <= len(sample) // _LEAST_MATCHES

    return sorted(part for part, sample in samples.items() if is_matched(part[1], sample))


def _describe(parts: Sequence[Part], every: Iterable[Part]) -> str:
    """
    >>> _describe([("a", 2001), ("b", 2001)], [("a", 2001), ("b", 2001), ("b", 2002)])
    'a; b, year 2001'
    """
    partly = {file for file, _ in {*every} - {*parts}}
    names = [*dict.fromkeys(file + f", year {year}" * (file in partly) for file, year in parts)]
    return "; ".join(names[:_SHOWN]) + f" and {len(names) - _SHOWN:,} more" * (len(names) > _SHOWN)
