"""Telling copied rows from ties that chance explains.

Copying a site's rows multiplies the count of each by one number. So only a site whose counts in a
year share a divisor can hold copies. Ten zeros share one too. Each year is therefore taken for a
mixture of sites that were copied and sites that were measured several times.
"""

import numpy as np

from haarcast.arrays import Bools, Floats, Ints

_PRIOR_REVISITS = 2
"""Sites that are taken to be measured several times, beyond those that are seen to be."""
_CHANCE_OF_A_MULTIPLE = 0.8
"""The most that chance gives a further value's count of sharing a divisor with the others."""
_RARE = 0.01
"""A value that fewer sites than this share hold does not recur by chance."""
_FEW = 0.02
_BISECTIONS = 30


def find_copies(year: Ints, value: Floats, same_site: Bools, same: Bools) -> tuple[Bools, Ints]:
    """Tell which rows are copies, and how many equal rows come before each.

    The rows are in order of year, site and value. `same_site` marks those with the site and year
    of the row before, and `same` those that equal it in everything.
    """
    starts, run = np.flatnonzero(~same), np.cumsum(~same) - 1
    counts, rank = np.diff(starts, append=len(same)), np.arange(len(same)) - starts[run]
    kept, years = counts.copy(), year[starts]
    for each in np.unique(years[counts > 1]):
        own = slice(np.searchsorted(years, each), np.searchsorted(years, each, side="right"))
        kept[own] //= _times_copied(counts[own], value[starts[own]], ~same_site[starts[own]])
    return rank >= kept[run], rank


def _times_copied(counts: Ints, value: Floats, opens_site: Bools) -> Ints:
    """For each distinct row of one year, give the number of times that its site was written."""
    firsts, site = np.flatnonzero(opens_site), np.cumsum(opens_site) - 1
    divisor = np.gcd.reduceat(counts, firsts)
    divisible = divisor > 1
    if not divisible.any():
        return np.ones(len(counts), np.int64)
    revisited = ~divisible & (np.add.reduceat(counts, firsts) > 1)
    chance = _chance_of_ties(value, site, revisited, int(divisible.sum()))
    share = _share_copied(chance[divisible], int(revisited.sum()))
    copied = divisible & (share > (1 - share) * chance)
    # Twenty zeros in a file that was read twice are ten visits. The rarer values show how often.
    usual = _usual_divisor(divisor[divisible], 1 - chance[divisible])
    times = np.where(chance < _RARE ** np.bincount(site), divisor, np.gcd(divisor, usual))
    return np.asarray(np.where(copied, times, 1)[site])


def _usual_divisor(divisors: Ints, weights: Floats) -> int:
    """Give the number that divides nearly all the divisors, or else the commonest of them."""
    totals = np.bincount(divisors, weights)
    shared = int(np.gcd.reduce(np.flatnonzero(totals > _FEW * totals.sum())))
    return shared if shared > 1 else int(totals.argmax())


def _chance_of_ties(value: Floats, site: Ints, revisited: Bools, divisible: int) -> Floats:
    """Give each site's chance that further measurements repeat its values.

    A value recurs as often as other sites hold it. But where most revisited sites have two
    neighbouring values, as 0 and 1 are, the scale is so coarse that any shared value may recur.
    """
    level, sites = np.unique(value, return_inverse=True)[1], len(revisited)
    steps = np.where(np.diff(site, prepend=-1) == 0, np.abs(np.diff(level, prepend=0)), -1)
    holders = np.bincount(level[steps != 0])[level]
    close = revisited[np.unique(site[steps == 1])].sum()
    near_ties = min(2 * close / (revisited.sum() + _PRIOR_REVISITS + _FEW * divisible), 1.0)
    recurs = np.where(holders > 1, np.maximum((holders - 1) / max(sites - 1, 1), near_ties), 0.0)
    of_values = np.multiply.reduceat(recurs, np.flatnonzero(steps < 0))
    return np.asarray(np.minimum(of_values, _CHANCE_OF_A_MULTIPLE ** (np.bincount(site) - 1)))


def _share_copied(chance: Floats, revisited: int) -> float:
    """Find the likeliest share of copied sites among those with several rows."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        gain = ((1 - chance) / (share + (1 - share) * chance)).sum()
        rises = gain > (revisited + _PRIOR_REVISITS) / (1 - share)
        low, high = (share, high) if rises else (low, share)
    return high
