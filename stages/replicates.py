"""Numbering the rows that agree in site, year and value, and differ elsewhere in the source."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.arrays import Ints
from stages.columns import FINGERPRINT
from stages.sites.listings import id_keys

COMPARED = ("site", "original", FINGERPRINT)
LAYOUT_SHIFT = 48
"""A fingerprint's bits below this one come from the cells, and the rest from the columns' names."""


def number_replicates(readings: pa.Table) -> Ints:
    """Number from 0 the distinct fingerprints among one year's otherwise equal readings.

    Files with different columns cannot be compared, so each layout counts from 0 again. A file
    that comes a second time with one more column then still repeats the first.
    """
    numbers = np.zeros(len(readings), np.int64)
    if not readings[FINGERPRINT].to_numpy().any():
        return numbers
    value, prints = (readings[name].to_numpy() for name in COMPARED[1:])
    site = id_keys(readings["site"]).view(np.int64)
    # Equal rows have equal sums. Few others do, so few rows need the full sort.
    sums = site + value.view(np.int64)
    ordered = np.sort(sums)
    repeated = pa.array(ordered[1:][ordered[1:] == ordered[:-1]])
    tied = np.flatnonzero(pc.is_in(pa.array(sums), repeated).to_numpy(zero_copy_only=False))
    keys = [prints[tied], prints[tied] >> LAYOUT_SHIFT, value[tied], site[tied]]
    order = np.lexsort(keys)
    changes = np.ones((len(keys), len(tied)), bool)
    changes[:, 1:] = [key[order][1:] != key[order][:-1] for key in keys]
    distinct = np.cumsum(changes.any(axis=0))
    numbers[tied[order]] = distinct - np.maximum.accumulate(distinct * changes[1:].any(axis=0))
    return numbers
