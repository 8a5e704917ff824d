"""Finding the price of one deed where it is written on each of the parcels that it sold.

Such rows vouch for one another, so none is a gross error. Here each set of adjacent sites with
one value in one year counts as a single row, and is compared with the places around it.
"""

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.transforms import LogReturn
from haarcast.observations import as_places, distinct
from haarcast.quadtree.neighbours import NeighbourTree
from haarcast.screening.comparison import NEIGHBOURS, Comparison
from haarcast.screening.gross_errors import NO_OUTLIERS, Outliers
from haarcast.screening.rows import SiteRows

_FEWEST_PARCELS, _CLEAR_PARCELS = 3, 5
"""Fewer than the second may tie by chance, so they must also lie closer than other places do."""
_LEAST_RATIO, _AMPLE_RATIO = 2.5, 5.0
"""The bounds on how many times too dear a deed must be. Between them it is its parcels' root."""
_SHARE_OF_THRESHOLD = 3 / 8
"""The tie is evidence too, so a deed need not lie as far out as a gross error."""
_COMMON = 0.01
"""A value at over this share of the places is a listed price, a count or a limit."""
_MOST_RUNS = 50
"""Other rows may cut a deed into this many runs in the stored order."""
_LASTING_YEARS = 3
_ROUNDING = 1e-12


def find_deeds(rows: SiteRows, threshold: float, are_logs: bool) -> Outliers:
    """Find the rows that carry a price for several parcels. The rows must hold no copies.

    Among returns it is the prices that tie, and the excess is that of the price.
    """
    if rows.log_price is not None:
        found = _dear_ties(rows, rows.log_price / LogReturn.scale, threshold)
        found = found._replace(excess=found.excess * LogReturn.scale)
        return found.select(rows.value[found.rows] > found.excess / 2)
    if are_logs:
        return _dear_ties(rows, rows.value, threshold)
    # The user may have taken logs already. Then only a ratio that matches the parcels counts.
    logged = _dear_ties(rows, rows.value, threshold, may_be_levels=True)
    if np.mean(rows.value > 0) < 0.5 or np.mean(rows.value < 0) > _COMMON:
        return logged
    found = _dear_ties(rows, np.log(np.where(rows.value > 0, rows.value, np.nan)), threshold)
    found = found._replace(excess=-rows.value[found.rows] * np.expm1(-found.excess))
    return found.joined(logged.select(~np.isin(logged.rows, found.rows)))


def returns_from(rows: SiteRows, deeds: Outliers) -> Outliers:
    """Find the returns that start from a deed's price, each with that price's excess."""
    if rows.log_price is None:
        return NO_OUTLIERS
    deed, earlier = np.full(len(rows) + 2, -1), rows.earlier()  # Negative rows land on the spares.
    deed[deeds.rows] = np.arange(len(deeds.rows))
    later = np.flatnonzero((deed[earlier] >= 0) & (rows.year[earlier.clip(0)] == rows.year - 1))
    return Outliers(later, deeds.excess[deed[earlier[later]]], deeds.score[deed[earlier[later]]])


def _dear_ties(
    rows: SiteRows, log: Floats, threshold: float, may_be_levels: bool = False
) -> Outliers:
    """Find the sets of adjacent ties whose `log` is as far above the others' as a deed's is."""
    members = _adjacent_ties(rows, log)
    if members.empty:
        return NO_OUTLIERS
    sets = members.groupby("set").agg(
        row=("row", "first"), parcels=("site", "nunique"), step=("step", "median")
    )
    own, parcels = sets["row"].to_numpy(), sets["parcels"].to_numpy()
    others = np.delete(np.arange(len(rows)), members["row"])
    shown = np.append(own, _one_for_each_place(rows, log, others))

    def compare(number: Floats) -> Comparison:
        only = np.full(len(rows), np.nan)
        only[shown] = number[shown]
        return Comparison(rows.x, rows.y, only, rows.year, _ROUNDING)

    plain = compare(log)
    excess, score = plain.gaps(own), plain.scores(own)
    least = np.log(np.sqrt(parcels).clip(_LEAST_RATIO, _AMPLE_RATIO))
    is_dear = (excess > least) & (score > _SHARE_OF_THRESHOLD * threshold)
    if not is_dear.any():
        return NO_OUTLIERS
    is_sum = (parcels >= _CLEAR_PARCELS) & (np.abs(excess - np.log(parcels)) < np.log(2))
    is_compact = sets["step"].to_numpy() < _spacing(rows, shown, own) / 2
    is_deed = is_dear & (
        is_sum & is_compact & (score > threshold) if may_be_levels else is_sum | is_compact
    )
    if rows.categorical and is_deed.any():
        known = others[~np.isnan(log[others])]
        adjusted = compare(log - rows.covariate_effects(log, known))
        is_deed &= adjusted.gaps(own) > least
    dear = own[is_deed]
    is_deed[is_deed] = ~(
        _is_common(log, shown, dear) | _is_dear_in_other_years(rows, plain, shown, dear)
    )
    which = sets.index.get_indexer(pd.Index(members["set"]))
    return Outliers(members["row"].to_numpy(), excess[which], score[which]).select(is_deed[which])


def _adjacent_ties(rows: SiteRows, log: Floats) -> pd.DataFrame:
    """Find the sets of several adjacent sites that have one value in one year.

    Gives each member's `row`, `site` and `set`, and the `step` to its nearest fellow. The member
    nearest to the middle of a set comes first.
    """
    tied = _tied_rows(rows, log)
    if not len(tied):
        return pd.DataFrame()
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    x, y, year = rows.x[tied], rows.y[tied], rows.year[tied]
    starts = np.flatnonzero(np.append(True, (np.diff(year) != 0) | (np.diff(log[tied]) != 0)))
    fellow, step = NeighbourTree.of(x, y, starts).around(np.arange(len(tied)), NEIGHBOURS)
    places = _one_for_each_place(rows, log, np.arange(len(rows)))
    reach = _nearest_in_year(rows, places, tied, NEIGHBOURS + 1)[1][:, -1:]
    is_link = (step <= reach) & (fellow >= 0)
    ends = np.nonzero(is_link)[0], fellow[is_link]
    links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(tied), len(tied)))
    number = connected_components(links, directed=False)[1]
    east, north = (np.bincount(number, axis) / np.bincount(number) for axis in (x, y))
    table = pd.DataFrame({"row": tied, "site": rows.site[tied], "set": number, "step": step[:, 0]})
    table = table.iloc[np.argsort(np.hypot(x - east[number], y - north[number]), kind="stable")]
    return table[table.groupby("set")["site"].transform("nunique") >= _FEWEST_PARCELS]


def _tied_rows(rows: SiteRows, log: Floats) -> Ints:
    """Shortlist the rows, by year and value, whose value is repeated among rows stored together.

    To save time, the value must also be uncommon, and well above many of the rows further along.
    """
    repeats = np.zeros(len(rows), np.int8)
    for step in range(1, _CLEAR_PARCELS):
        repeats[step:] += log[step:] == log[:-step]
    seeds = np.flatnonzero(repeats >= _FEWEST_PARCELS - 1)
    if not len(seeds):
        return seeds
    runs = np.sort(log[np.append(True, log[1:] != log[:-1])])
    seeds = seeds[_occurrences(log[seeds], runs) <= max(_COMMON * len(rows), _MOST_RUNS)]
    steps = 2 ** np.arange(10)
    along = log[(seeds[:, None] + np.append(steps, -steps)).clip(0, len(rows) - 1)]
    above = log[seeds, None] - along
    seeds = seeds[5 * (above > np.log(_LEAST_RATIO)).sum(axis=1) > (np.abs(above) > 0).sum(axis=1)]
    tied = np.flatnonzero(np.isin(log, log[seeds]) & (rows.censored == 0))
    tied = tied[np.isin(rows.year[tied] + 1j * log[tied], rows.year[seeds] + 1j * log[seeds])]
    return tied[np.lexsort((log[tied], rows.year[tied]))]


def _one_for_each_place(rows: SiteRows, log: Floats, among: Ints) -> Ints:
    """Choose the median row of each place and year, so that a tower is only one neighbour."""
    among = among[~np.isnan(log[among])]
    place = distinct(as_places(rows.x[among], rows.y[among]))[0] + (rows.year[among] << 32)
    order = np.lexsort((log[among], place))
    _, first, count = np.unique(place[order], return_index=True, return_counts=True)
    return np.sort(among[order[first + count // 2]])


def _nearest_in_year(rows: SiteRows, among: Ints, of: Ints, count: int) -> tuple[Ints, Floats]:
    """Find some rows' nearest in their year, and the distances. `among` must be in order."""
    years, starts = np.unique(rows.year[among], return_index=True)
    tree = NeighbourTree.of(rows.x[among], rows.y[among], starts)
    near, far = tree.nearest(rows.x[of], rows.y[of], count, np.searchsorted(years, rows.year[of]))
    return among[near], far


def _spacing(rows: SiteRows, shown: Ints, own: Ints) -> Floats:
    """Give the usual distance from a place to the next, around each of some rows."""
    shown = np.sort(shown)
    near = _nearest_in_year(rows, shown, own, NEIGHBOURS + 1)[0]
    steps = _nearest_in_year(rows, shown, near.ravel(), 2)[1][:, 1]
    return np.asarray(np.median(steps.reshape(near.shape), axis=1))


def _is_common(log: Floats, shown: Ints, dear: Ints) -> Bools:
    """Tell which values recur at many other places. The highest needs few, as it may be a cap."""
    repeats = _occurrences(log[dear], np.sort(log[np.setdiff1d(shown, dear)]))
    is_highest = log[dear] >= np.nanmax(log)
    return np.asarray(
        (repeats >= _FEWEST_PARCELS) & (is_highest | (repeats > _COMMON * len(shown)))
    )


def _occurrences(values: Floats, ordered: Floats) -> Ints:
    return np.searchsorted(ordered, values, "right") - np.searchsorted(ordered, values)


def _is_dear_in_other_years(rows: SiteRows, levels: Comparison, shown: Ints, dear: Ints) -> Bools:
    """Tell which sets recur year after year, or have an equally dear row of any year as nearest."""
    rest = np.setdiff1d(shown, dear)
    if not len(rest):
        return np.ones(len(dear), bool)
    nearest = NeighbourTree.of(rows.x[rest], rows.y[rest]).nearest(rows.x[dear], rows.y[dear], 1)[0]
    is_echoed = levels.gaps(rest[nearest[:, 0]]) >= levels.gaps(dear) / 2
    site = rows.site[dear]
    return np.asarray(is_echoed | (np.bincount(site)[site] >= _LASTING_YEARS))
