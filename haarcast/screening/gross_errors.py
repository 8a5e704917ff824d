"""Values that neither their neighbours nor their own site's record can explain.

A row whose site has an earlier one is judged by its change, against the neighbours' changes over
the same two years. A site that has always been dear then looks like any other. Rows with no
usable record are judged by their level. A row that states a large error of its own may lie further
out than others.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.screening.comparison import Comparison
from haarcast.screening.rows import FIRST, SiteRows
from haarcast.screening.shares import Shares

RECORD_REACH = 4
"""The changes on each side of an extreme one that count as its site's record."""
_COMES_BACK = 0.3
"""The share of a jump that the change on its other side must undo."""
_ROUNDING = 2.0**-43
_SKEWED = 1.3
"""How much longer the upper half of skewed values is than the lower."""
_RARE = 0.01
"""Up to this share of negative values or zeros may be codes, and not the data's nature."""


class Outliers(NamedTuple):
    """Some rows, how far each lies above what was expected, and that in standard deviations."""

    rows: Ints
    excess: Floats
    score: Floats

    def select(self, which: Bools) -> "Outliers":
        return Outliers(self.rows[which], self.excess[which], self.score[which])

    def joined(self, other: "Outliers") -> "Outliers":
        return Outliers._make(map(np.concatenate, zip(self, other, strict=True)))


NO_OUTLIERS = Outliers(np.empty(0, np.int64), np.empty(0), np.empty(0))


class GrossErrors(NamedTuple):
    """The outliers that were found, by kind. All but `wrong` occur only among returns."""

    wrong: Outliers
    """Wrong values, or for returns wrong prices."""
    wrong_base: Outliers = NO_OUTLIERS
    """Returns that start from a wrong price that is not itself a row."""
    spoiled: Outliers = NO_OUTLIERS
    """Returns that start from any wrong price, with that price's excess."""
    shifts: Outliers = NO_OUTLIERS
    """Extreme returns to a price that then stays."""


@dataclass(frozen=True)
class _Records:
    """The rows linked into each site's history. For returns, the base prices are appended."""

    x: Floats
    y: Floats
    year: Ints
    earlier: Ints
    """Negative where there is no row."""

    @cached_property
    def later(self) -> Ints:
        later = np.full(len(self.earlier) + 2, FIRST)
        later[self.earlier] = np.arange(len(self.earlier))
        return later[:-2]

    def around(self, rows: Ints) -> Ints:
        """Shape (rows, 2 * RECORD_REACH + 1): each row amid its site's earlier and later ones."""
        chain = [rows]
        for _ in range(RECORD_REACH):
            chain.insert(0, np.where(chain[0] < 0, FIRST, self.earlier[chain[0]]))
            chain.append(np.where(chain[-1] < 0, FIRST, self.later[chain[-1]]))
        return np.column_stack(chain)

    def levels(self, level: Floats) -> Comparison:
        return Comparison(self.x, self.y, level, self.year, _rounding(level))

    def changes(self, change: Floats, level: Floats) -> Comparison:
        """Compare the changes of the first rows, each among those over the same two years.

        The size of `level` tells which differences are only rounding.
        """
        earlier, year = self.earlier[: len(change)], self.year[: len(change)]
        padded = np.full(len(self.year), np.nan)
        padded[: len(change)] = np.where(earlier < 0, np.nan, change)
        years = np.zeros(len(self.year), np.int64)
        years[: len(change)] = (year << 20) + (year - self.year[earlier.clip(0)])
        return Comparison(self.x, self.y, padded, years, _rounding(level))

    def change_scores(self, changes: Comparison, rows: Ints) -> Floats:
        """Score some rows' changes. A site whose other changes are large gets a wider scale."""
        sizes = np.abs(changes.gaps(self.around(rows)))
        # The larger of the two adjacent changes may be the other side of the same error.
        adjacent = np.minimum(sizes[:, RECORD_REACH - 1], sizes[:, RECORD_REACH + 1])
        others = np.sort(
            np.c_[sizes[:, : RECORD_REACH - 1], adjacent, sizes[:, RECORD_REACH + 2 :]], axis=1
        )
        middle = (np.isfinite(others).sum(axis=1) - 1).clip(0) // 2
        return changes.scores(rows, np.nan_to_num(others[np.arange(len(rows)), middle]))


def find_gross_errors(rows: SiteRows, threshold: float, may_be_skewed: bool) -> GrossErrors:
    """Find the values that lie over `threshold` robust standard deviations from those expected.

    The rows must hold no copies. `may_be_skewed` is false for values that are logs already.
    """
    if rows.log_price is not None:
        shares = Shares.of(rows)
        return _shared_out(_among_changes(shares.changes, threshold), shares)
    earlier = rows.earlier()
    earlier[(rows.censored != 0) | (rows.censored[earlier.clip(0)] != 0)] = FIRST
    records = _Records(rows.x, rows.y, rows.year, earlier)
    confirm = _Confirmation(rows, threshold, may_be_skewed)

    def changes_of(value: Floats) -> Comparison:
        return records.changes(value - value[earlier.clip(0)], value)

    changes, levels = changes_of(rows.value), records.levels(rows.value)
    errors = rows.standard_error
    change_errors = None if errors is None else np.hypot(errors, errors[earlier.clip(0)])
    jumps = confirm.extremes(changes, changes_of, records.change_scores, change_errors)
    blamed = _blame(records, changes, lambda: levels, jumps)[0]
    alone = ~changes.judges(np.arange(len(rows))) & ~changes.judges(records.later)
    if not alone.any():
        return GrossErrors(blamed)
    odd = confirm.extremes(levels, records.levels, Comparison.scores, errors, alone)
    odd = odd.select(~levels.is_echoed(odd.rows)) if len(odd.rows) else odd
    return GrossErrors(blamed.joined(odd))


def _shared_out(errors: GrossErrors, shares: Shares) -> GrossErrors:
    """Pass the verdicts on whole changes to the returns that are their shares."""

    def of_shares(outliers: Outliers) -> tuple[Outliers, Floats, Ints]:
        rows, own, share = shares.of_changes(outliers.rows)
        return Outliers(rows, outliers.excess[own], outliers.score[own]), share, shares.step[rows]

    wrong, share, step = of_shares(errors.wrong)
    # A price inside a gap has the excess of all the shares so far, and the next starts from it.
    inside = wrong._replace(excess=wrong.excess * share * (step - 1)).select(step > 1)
    wrong = wrong._replace(excess=wrong.excess * share * step)
    spoiled, share, _ = of_shares(errors.spoiled)
    spoiled = spoiled._replace(excess=spoiled.excess * share).joined(inside)
    bases, _, step = of_shares(errors.wrong_base)
    return GrossErrors(wrong, bases.select(step == 1), spoiled, of_shares(errors.shifts)[0])


def _among_changes(rows: SiteRows, threshold: float) -> GrossErrors:
    log_price, since = rows.log_price, rows.since
    assert log_price is not None
    assert since is not None
    linked, count = rows.earlier(), len(rows)
    linked[(linked >= 0) & (rows.year[linked.clip(0)] != since)] = FIRST
    opening = np.flatnonzero(linked < 0)
    earlier = np.append(linked, np.full(len(opening), FIRST))
    earlier[opening] = count + np.arange(len(opening))
    x, y = (np.append(axis, axis[opening]) for axis in (rows.x, rows.y))
    year = np.append(rows.year, since[opening])
    records = _Records(x, y, year, earlier)
    changes_of = partial(records.changes, level=log_price)
    changes = changes_of(rows.value)
    confirm = _Confirmation(rows, threshold, may_be_skewed=False)
    jumps = confirm.extremes(changes, changes_of, records.change_scores, rows.standard_error)

    def levels() -> Comparison:
        return records.levels(np.append(log_price, (log_price - rows.value)[opening]))

    blamed, shifts = _blame(records, changes, levels, jumps)
    following = blamed._replace(rows=records.later[blamed.rows])
    spoiled = following.select(following.rows >= 0)
    wrong = blamed.select(blamed.rows < count)
    shifts = shifts.select(~np.isin(shifts.rows, np.append(wrong.rows, spoiled.rows)))
    # Several rows of a site may start from the same price, which is blamed once.
    keys = rows.site[spoiled.rows] + (rows.year[spoiled.rows] << 32)
    is_first = np.isin(np.arange(len(keys)), np.unique(keys, return_index=True)[1])
    bases = spoiled.select(is_first & (linked[spoiled.rows] == FIRST))
    return GrossErrors(wrong, bases, spoiled, shifts)


def _rounding(level: Floats) -> float:
    return _ROUNDING * float(np.median(np.abs(level[:: len(level) // 1000 + 1])))


def _blame(
    records: _Records, changes: Comparison, levels: Callable[[], Comparison], jumps: Outliers
) -> tuple[Outliers, Outliers]:
    """Find the wrong rows behind some extreme changes, and the changes that are lasting shifts.

    Of a change's two ends, the one further from the rest of the record is at fault, provided that
    the record ends or comes back there. If they are as far, the neighbours' levels decide.
    """
    if not len(jumps.rows):
        return jumps, jumps
    start, end = records.earlier[jumps.rows], jumps.rows
    gaps = changes.gaps(records.around(end))
    path = np.c_[
        -np.cumsum(gaps[:, RECORD_REACH - 1 :: -1], axis=1),
        np.zeros(len(end)),
        np.cumsum(gaps[:, RECORD_REACH:], axis=1),
    ]
    nearer_end = (np.abs(path - jumps.excess[:, None]) < np.abs(path)).sum(axis=1)
    lead = np.isfinite(path).sum(axis=1) - 2 * nearer_end
    start_may, end_may = (
        ~(gaps[:, side] / jumps.excess > -_COMES_BACK)
        for side in (RECORD_REACH - 1, RECORD_REACH + 1)
    )
    blames_end = np.where(start_may & end_may, lead > 0, end_may)
    if (tied := start_may & end_may & (lead == 0)).any():
        apart = np.abs(levels().gaps(np.c_[start[tied], end[tied]]))
        blames_end[tied] = ~(apart[:, 0] > apart[:, 1])
    lasting = ~(start_may | end_may)
    rows, owner = np.unique(np.where(blames_end, end, start)[~lasting], return_inverse=True)
    signed = np.where(blames_end, jumps.excess, -jumps.excess)[~lasting]
    excess, score = (
        np.bincount(owner, each) / np.bincount(owner) for each in (signed, jumps.score[~lasting])
    )
    return Outliers(rows, excess, score), jumps.select(lasting)


@dataclass(frozen=True)
class _Confirmation:
    """Confirms outliers: a row must stay extreme on a log scale, and given its covariates."""

    rows: SiteRows
    threshold: float
    may_be_skewed: bool

    def extremes(
        self,
        comparison: Comparison,
        compare: Callable[[Floats], Comparison],
        score: Callable[[Comparison, Ints], Floats],
        errors: Floats | None,
        eligible: Bools | None = None,
    ) -> Outliers:
        """Find the extreme rows. `errors` are the standard errors of the numbers compared."""
        rows = comparison.shortlist(self.threshold)
        rows = rows[
            (self.rows.censored[rows] == 0) & (True if eligible is None else eligible[rows])
        ]
        rows = rows[np.abs(comparison.scores(rows)) > self.threshold]
        if not len(rows):
            return NO_OUTLIERS
        scores, sign = np.abs(score(comparison, rows)), np.sign(comparison.gaps(rows))
        for value, weight in self._other_views(rows):
            scores = np.minimum(scores, weight * sign * score(compare(value), rows))
        if errors is not None:
            scores = _given_errors(
                scores, comparison.gaps(rows), errors[rows], float(np.median(errors))
            )
        extreme = (scores > self.threshold) & ~self.rows.mark_their_categories(rows)
        return Outliers(rows, comparison.gaps(rows), scores).select(extreme)

    def _other_views(self, suspect: Ints) -> Iterator[tuple[Floats, float]]:
        """Give the values as logs and less the covariates' effects, each with a factor for scores.

        Among symmetric values a log makes high errors look small, so its scores count double.
        """
        views = [(self.rows.value, 1.0)]
        if self.may_be_skewed and (logs := logs_of(self.rows.value)) is not None:
            below, above = np.diff(np.quantile(self.rows.value, [0.05, 0.5, 0.95]))
            views.append((logs, 1.0 if above >= _SKEWED * below else 2.0))
            yield views[-1]
        if self.rows.categorical:
            trusted = np.delete(np.arange(len(self.rows)), suspect)
            for value, weight in views:
                yield value - self.rows.covariate_effects(value, trusted), weight


def _given_errors(scores: Floats, gaps: Floats, errors: Floats, typical: float) -> Floats:
    """Lower the scores of rows whose own errors are large.

    The spread among neighbours holds a typical error already, so only the variance beyond that is
    added to it. No row is further out than its gap over its own error.

    >>> _given_errors(np.full(3, 10.0), np.full(3, 30.0), np.array([0, 3, 5]), 3.0)
    array([10., 10.,  6.])
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (gaps / scores) ** 2 + np.maximum(errors**2 - typical**2, 0)
        lowered = np.abs(gaps) / np.maximum(np.sqrt(variance), errors)
    return np.fmin(scores, lowered)


def logs_of(value: Floats) -> Floats | None:
    """Take the logs of values that are hardly ever negative, or else give None."""
    positive = value[value > 0]
    if np.mean(value < 0) > _RARE or not len(positive):
        return None
    offset = np.quantile(positive, 0.1) if np.mean(value == 0) > _RARE else 0.0
    return np.asarray(np.log(np.maximum(value + offset, positive.min() * 1e-6)))
