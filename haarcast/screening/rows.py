"""The rows that the screen judges, and what links them: copies, and each site's earlier row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from haarcast._kernels.compiling import kernel
from haarcast.arrays import Bools, Floats, Ints
from haarcast.sampling import uniform_hash
from haarcast.screening.copies import find_copies
from haarcast.screening.effects import linear_effects

FIRST, AMBIGUOUS = -1, -2
"""In place of an earlier row: there is none, or either year has several for the site."""

_EFFECT_ROWS = 20_000


@dataclass(frozen=True)
class SiteRows:
    """Rows by year and then in Morton order, with equal rows adjacent."""

    x: Floats
    y: Floats
    year: Ints
    site: Ints
    """Numbered from 0."""
    value: Floats
    censored: Ints
    """-1 if the true value is below `value`, 1 if it is above, else 0."""
    covariates: Floats
    """Shape (rows, covariates). Categories are numbered from 0, and gaps are NaN."""
    categorical: tuple[bool, ...]
    log_price: Floats | None = None
    """If the values are yearly returns, the level that each leads to, in the same units."""
    standard_error: Floats | None = None
    """Each value's own measurement error, if the rows state one."""
    replicate: Ints | None = None
    """Differs between rows that are equal in all the above, but not in their source."""
    since: Ints | None = None
    until: Ints | None = None
    """For returns, the years between which the change was measured. By default, one apart."""
    original: Floats | None = None
    size: Floats | None = None
    """Under a family, the value in the source's units, and the exposure or the trials."""

    def __len__(self) -> int:
        return len(self.value)

    def select(self, rows: Ints | Bools) -> "SiteRows":
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        chosen: dict[str, Any] = {name: each[rows] for name, each in arrays.items()}
        return replace(self, **chosen)

    def repeats_place(self) -> Bools:
        """Tell which rows have the place and year of the row before."""
        return _repeats(self.x, self.y, self.year)

    def copies(self) -> tuple[Bools, Ints]:
        """Tell which rows are copies, and how many equal rows come before each."""
        same_site = self.repeats_place() & _repeats(self.site)
        if not same_site.any():
            return same_site, np.zeros(len(self), np.int64)
        optional = self.standard_error, self.replicate, self.original, self.size
        given = (each for each in optional if each is not None)
        # Bits are compared, so that two gaps in a covariate are equal.
        covariates = (np.asarray(each + 0.0).view(np.int64) for each in self.covariates.T)
        same = same_site & _repeats(self.value, self.censored, *covariates, *given)
        # A count of zero is common, though its site's exposure may make its rate unique.
        value = self.value if self.original is None else self.original
        return find_copies(self.year, value, same_site, same)

    def mixed_order(self) -> Ints:
        """Give an order that shuffles the rows at each place.

        They are stored by value, so a search for neighbours would always find the lowest first.
        """
        order, stacked = np.arange(len(self)), self.repeats_place()
        tied = np.flatnonzero(stacked | np.roll(stacked, -1))
        if len(tied):
            order[tied] = tied[np.lexsort((uniform_hash(tied), np.cumsum(~stacked[tied])))]
        return order

    def earlier(self) -> Ints:
        """Find the previous row of each row's site, or else `FIRST` or `AMBIGUOUS`."""
        return _link(self.site, self.year, self.site.max() + 1)

    def categories(self) -> Ints:
        """Number each categorical covariate's categories from 1, with 0 for a gap."""
        columns = self.covariates.T[list(self.categorical)]
        return np.asarray(np.nan_to_num(columns + 1).astype(np.int64))

    def mark_their_categories(self, suspect: Ints) -> Bools:
        """Tell which outliers make up half of their category, which then explains them."""
        marks = np.zeros(len(suspect), bool)
        for column in self.categories():
            own = column[suspect]
            marks |= 2 * np.bincount(own)[own] >= np.bincount(column)[own]
        return marks

    def covariate_effects(self, value: Floats, trusted: Ints) -> Floats:
        """Each row's linear effect, fitted to differences between adjacent trusted rows."""
        pairs = np.flatnonzero(_repeats(self.year[trusted]))[:: len(trusted) // _EFFECT_ROWS + 1]
        numbers = self.covariates.T[[not each for each in self.categorical]]
        return linear_effects(numbers, self.categories(), value, trusted[pairs - 1], trusted[pairs])


def _repeats(*columns: Floats | Ints) -> Bools:
    """Which rows equal the one before in every column."""
    same = np.zeros(len(columns[0]), bool)
    same[1:] = np.logical_and.reduce([each[1:] == each[:-1] for each in columns])
    return same


@kernel
def _link(site: Ints, year: Ints, sites: int) -> Ints:
    last, earlier = np.full(sites, FIRST), np.empty(len(site), np.int64)
    shares_year = np.zeros(len(site), np.bool_)
    for row in range(len(site)):
        before = last[site[row]]
        if before >= 0 and year[before] == year[row]:
            shares_year[row] = True
            earlier[row] = earlier[before] = FIRST if earlier[before] == FIRST else AMBIGUOUS
        else:
            earlier[row] = AMBIGUOUS if before >= 0 and shares_year[before] else before
        last[site[row]] = row
    return earlier
