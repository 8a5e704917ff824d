"""A bounded sample for the fit. It is made of whole patches, so that it keeps close pairs."""

import numpy as np

from haarcast.arrays import Bools, Ints
from haarcast.domain import Domain
from haarcast.observations import Observations
from haarcast.wavelet.frames import Frame
from haarcast.yearly_mean import YearlySummary

_PATCHES = 24
_ROWS = 60_000
_YEAR_ROWS = (3_000, 24_000)
"""The least and most rows to take from the fullest year."""


def fullest_year(summary: YearlySummary) -> int:
    return summary.years[int(np.argmax(summary.counts))]


def patch_ranks(summary: YearlySummary) -> Ints | None:
    """Where patches start and end in the fullest year's Morton order; None to take all rows."""
    available = max(summary.counts)
    wanted = int(np.clip(_ROWS * available // sum(summary.counts), *_YEAR_ROWS))
    if available <= 1.25 * wanted:
        return None
    middles, half = (np.arange(_PATCHES) + 0.5) * available / _PATCHES, wanted / _PATCHES / 2
    return np.add.outer(middles, [-half, half]).astype(np.int64).ravel()


def in_patches(codes: Ints, edges: Ints) -> Bools:
    """`edges` are the codes at the patches' ranks. They are left out, since any number may tie."""
    before = np.searchsorted(edges, codes)
    return np.asarray((before % 2 == 1) & (codes != edges[np.minimum(before, len(edges) - 1)]))


def sample_patches(data: Observations, domain: Domain, summary: YearlySummary) -> Observations:
    """The sample of data held in memory."""
    if (ranks := patch_ranks(summary)) is None:
        return data
    codes = Frame.of(domain).codes(data.x, data.y)
    return data.select(in_patches(codes, np.sort(codes[data.year == fullest_year(summary)])[ranks]))
