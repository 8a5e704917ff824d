"""Bounded samples, which depend on the things chosen and not on the order they are met in.

The sample for a fit is made of whole patches, so that it keeps close pairs. A patch is a run of
the fullest year's places in Morton order, and holds every year's rows there.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats, Ints
from haarcast.quadtree.domain import Domain

if TYPE_CHECKING:  # Reading files needs the hash, and should not wait for Numba to load.
    from haarcast.observations import Observations

Counts = Mapping[int, int]
"""The number of rows in each year."""

_PATCHES = 24
_ROWS = 60_000
_YEAR_ROWS = (3_000, 24_000)
"""The least and most rows to take from the fullest year."""
_MOST_AT_A_PLACE = 64
_SUBSAMPLE_PLACES = 8_000


def uniform_hash(keys: Ints, seed: int = 0) -> Floats:
    """Give a number in [0, 1) for each key, by the SplitMix64 mixer.

    >>> bool(abs(uniform_hash(np.arange(10_000)).mean() - 0.5) < 0.01)
    True
    """
    mixed = keys.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11), np.float64) / 2.0**53


def fullest_year(counts: Counts) -> int:
    return max(sorted(counts), key=counts.__getitem__)


def _places_wanted(counts: Counts) -> int:
    return int(np.clip(_ROWS * max(counts.values()) // sum(counts.values()), *_YEAR_ROWS))


def needs_sampling(counts: Counts) -> bool:
    return max(counts.values()) > 1.25 * _places_wanted(counts)


def patch_ranks(counts: Counts, places: int) -> Ints:
    """Give the rank of each patch's first and last place in the fullest year; none for all."""
    return _spread_runs(_places_wanted(counts), places)


def _spread_runs(wanted: int, places: int) -> Ints:
    if places <= 1.25 * wanted:
        return np.empty(0, np.int64)
    middles, half = (np.arange(_PATCHES) + 0.5) * places / _PATCHES, wanted / _PATCHES / 2
    return np.add.outer(middles, [-half, half]).astype(np.int64).ravel()


def _inside(edges: Ints, codes: Ints) -> Bools:
    return np.asarray(np.searchsorted(edges, codes, side="right") % 2 == (len(edges) > 0))


def subsample_of(sample: Observations, domain: Domain) -> Observations:
    """Take the part of a sample that sets the profile, whose cost goes by places and not rows."""
    codes = domain.codes(sample.x, sample.y)
    places = np.sort(pd.unique(codes))
    return sample.select(_inside(places[_spread_runs(_SUBSAMPLE_PLACES, len(places))], codes))


@dataclass(frozen=True)
class Patches:
    edges: Ints
    """The codes at `patch_ranks`."""
    most_at_a_place: int

    @classmethod
    def of(cls, counts: Counts, places: int, edges: Ints) -> Patches:
        return cls(edges, int(np.clip(4 * _places_wanted(counts) // places, 4, _MOST_AT_A_PLACE)))

    def rows_of_year(self, codes: Ints, values: Floats) -> Ints:
        """Choose the sampled rows of one year. A crowded place gives evenly spread quantiles."""
        inside = _inside(self.edges, codes)
        rows = np.flatnonzero(inside)[np.lexsort((values[inside], codes[inside]))]
        _, first, place, size = np.unique_all(codes[rows])
        share = np.minimum(self.most_at_a_place / size, 1.0)[place]
        rank = np.arange(len(rows)) - first[place]
        return np.sort(rows[np.floor((rank + 1) * share + 0.5) > np.floor(rank * share + 0.5)])


def sample_patches(data: Observations, domain: Domain) -> Ints | slice:
    """Choose the sampled rows of data that is held in memory."""
    counts = dict(zip(*(each.tolist() for each in np.unique_counts(data.year)), strict=True))
    if not needs_sampling(counts):
        return slice(None)
    codes = domain.codes(data.x, data.y)
    places = np.sort(pd.unique(codes[data.year == fullest_year(counts)]))
    patches = Patches.of(counts, len(places), places[patch_ranks(counts, len(places))])
    years = (np.flatnonzero(data.year == year) for year in counts)
    rows = [own[patches.rows_of_year(codes[own], data.value[own])] for own in years]
    return np.concatenate(rows)
