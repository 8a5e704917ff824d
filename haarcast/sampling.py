"""Random choices that depend on the thing chosen, and not on the order it is met in."""

import numpy as np

from haarcast.arrays import Floats, Ints


def uniform_hash(keys: Ints, seed: int = 0) -> Floats:
    """A number in [0, 1) for each key, by the SplitMix64 mixer.

    >>> bool(abs(uniform_hash(np.arange(10_000)).mean() - 0.5) < 0.01)
    True
    """
    mixed = keys.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11), np.float64) / 2.0**53
