"""Judging a change across a gap as a whole, though each year of the gap has a share of it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from haarcast.arrays import Floats, Ints
from haarcast.screening.rows import SiteRows


@dataclass(frozen=True)
class Shares:
    """Links returns to the whole changes that they are shares of. Most are their own."""

    changes: SiteRows
    """The last share of each change, with the whole change as its value."""
    change: Ints
    """For each return, its position among the changes."""
    step: Ints
    """For each return, the years since its change began."""

    @classmethod
    def of(cls, rows: SiteRows) -> "Shares":
        last = np.arange(len(rows))
        if rows.since is None or rows.until is None:
            return cls(replace(rows, since=rows.year - 1), last, np.ones(len(rows), np.int64))
        step = (rows.year - rows.since).astype(np.int64)
        if not len(long := np.flatnonzero(rows.until - rows.since > 1)):
            return cls(rows, last, step)
        keys = [each[long] for each in (rows.site, rows.since, rows.value)]
        last[long] = pd.Series(long).groupby(keys).transform("max")
        errors = None if rows.standard_error is None else rows.standard_error * step
        whole = replace(rows, value=rows.value * step, standard_error=errors)
        own, change = np.unique(last, return_inverse=True)
        return cls(whole.select(own), change, step)

    def of_changes(self, changes: Ints) -> tuple[Ints, Ints, Floats]:
        """Find the shares of some distinct changes.

        Gives their rows, the position of each one's change in `changes`, and its share of that.
        """
        position = np.full(len(self.changes), -1)
        position[changes] = np.arange(len(changes))
        rows = np.flatnonzero(position[self.change] >= 0)
        steps = np.zeros(len(changes), np.int64)
        np.maximum.at(steps, own := position[self.change[rows]], self.step[rows])
        return rows, own, 1 / steps[own]
