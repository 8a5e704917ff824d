"""Whether the years that dates were cut to cover the same months.

A year that ends in March has a winter's mean, which the model would take for a cold year.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from stages.parsing.cells import Floats

MonthCounts = dict[str, Counter[int]]
"""For each order of day and month, the rows by 12 times the year plus the month from 0."""

_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_ABSENT = 0.1
"""A month is absent from a year that has less than this part of the rows expected in it."""
_ONE_MONTH, _MOST_MONTHS = 0.07, 0.5
_LEAST_EXPECTED = 10
"""Fewer rows than this may be absent by chance."""
_YEARS_NAMED = 3


def count_months(years: NDArray[np.uint16], months: Mapping[str, Floats]) -> MonthCounts:
    counts = {}
    for order, month in months.items():
        if (known := ~np.isnan(month)).any():
            sizes = np.bincount((12.0 * years + month - 1)[known].astype(np.int64))
            counts[order] = Counter({int(key): int(sizes[key]) for key in np.flatnonzero(sizes)})
    return counts


def uneven_years(counts: MonthCounts) -> dict[int, str]:
    """Find the years that lack months which the others cover, and name those months."""
    # The wrong order cannot read the 13th, and puts the first of every month in January.
    readings = (counts[order] for order in sorted(counts))
    rows = max(readings, key=lambda each: (each.total(), len(each)), default=Counter())
    years = sorted({key // 12 for key in rows})
    if len(years) < 2:
        return {}
    table = np.array([[rows[12 * year + month] for month in range(12)] for year in years])
    totals, found = table.sum(axis=1), {}
    shares = table / totals[:, None]
    for at, year in enumerate(years):
        others = np.delete(shares, at, axis=0)
        # The median sees one month that most years have. The mean sees a season that wanders.
        for usual, least in ((others.mean(0), _MOST_MONTHS), (np.median(others, 0), _ONE_MONTH)):
            absent = shares[at] < _ABSENT * usual
            if usual[absent].sum() >= max(least, _LEAST_EXPECTED / totals[at]):
                found[year] = _spelled(absent)
    return found


def describe_uneven_years(uneven: Mapping[int, str], column: str) -> str:
    latest = sorted(uneven)[-_YEARS_NAMED:]
    named = "; ".join(f"{year} has few or no rows in {uneven[year]}" for year in reversed(latest))
    if more := len(uneven) - len(latest):
        named += f"; and so on for {more:,} more"
    return (
        f"The dates in {column} are cut to years, and the years cover different months: {named}. "
        "If the values have a season, it will pass for a change between years. Leave such years "
        "out with source.years, or keep the same months of each year. This version has no key "
        "`period` for modelling months."
    )


def _spelled(months: NDArray[np.bool_]) -> str:
    runs = [list(run) for holds, run in groupby(range(12), months.__getitem__) if holds]
    ends = (dict.fromkeys((_MONTHS[run[0]], _MONTHS[run[-1]])) for run in runs)
    return ", ".join(" to ".join(each) for each in ends)
