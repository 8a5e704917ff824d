"""Which column names the sites, and which column of a table of sites it matches."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.init.draft import Guess
from pipeline.init.names import (
    CODES,
    CONTEXT,
    DATE_PARTS,
    DATES,
    VALUE,
    YEARS,
    is_called,
    named_axes,
    ranked,
    words_of,
)
from pipeline.init.sample import Sample

_KEY = "columns.site"
_SITE: tuple[str, ...] = (
    "site",
    "station",
    "well",
    "parcel",
    "plot",
    "gauge",
    "monitor",
    "counter",
    "sensor",
)
_SITE += ("point", "location", "id", "name", "地点")
_MOST_ROWS = 0.9
_DRIFT, _JITTER = 0.05, 0.0005
"""How far a site may move over the years and within one, as shares of the data's extent."""
_MOVED, _SLIPS = 0.15, 0.02
_FOLLOWED, _PLACES_FOLLOWED = 0.1, 0.5
_CROWDED = 1.5
_LEAST_MATCHED = 0.5


class _Record(NamedTuple):
    """How the ids in a column behave."""

    stays: bool
    """Whether each keeps to one place in a year, and near it in other years."""
    is_exact: bool
    """Whether each keeps to one place in all years."""
    followed: float
    """The share of rows whose id is also found in another period."""
    rows_a_period: float


def guess_site(names: list[str], sample: Sample, places: pd.DataFrame | None) -> Guess:
    """A site's id stays in one place, and has about one row a period.

    `places` has the sample's `x`, `y`, `year` and `period`, if their columns are known.
    """
    named = _named_like_ids(names, sample)
    if places is None:
        return Guess(_KEY, named[0], "by its name") if named else _no_site("none found")
    others = [name for name in names if name not in named and _may_be_ids(name, sample)]
    records = {name: _record(sample.labels(name).to_pandas(), places) for name in named + others}
    fixed = [name for name in records if records[name].stays]
    followed = [
        name
        for name in fixed
        if records[name].followed > _FOLLOWED
        if name in named or (records[name].is_exact and records[name].rows_a_period < _CROWDED)
    ]
    if followed:
        best = min(followed, key=lambda name: records[name].rows_a_period >= _CROWDED)
        return Guess(_KEY, best, "each id keeps its place over the years")
    # Ids that never recur, at places that do, number the rows.
    place_ids = places.groupby(["x", "y"]).ngroup().astype(str)
    if _record(place_ids, places).followed < _PLACES_FOLLOWED:
        fixed_named = [name for name in named if name in fixed]
        if fixed_named:
            return Guess(_KEY, fixed_named[0], "by its name, and each id has one place")
    moving = [name for name in named if name not in fixed]
    return _no_site(f"an id in {moving[0]} has several places" if moving else "none found")


def matching_ids(
    rows: Sample, names: list[str], sites: Sample, keys: list[str]
) -> tuple[str, str] | None:
    """The column of `names` whose values are found in one of the sites' `keys`, and that key."""
    axes = list(named_axes(sites.columns))
    listed = pd.DataFrame({name: sites.labels(name).to_pandas() for name in sites.columns})
    if len(keys) > 1:
        keys = [key for key in keys if key not in axes and _names_one_place(listed, key, axes)]
    if len(names) > 1:
        names = [name for name in names if not is_called(name, {*YEARS, *DATES, *DATE_PARTS})]
    merits = {}
    for name in names:
        counts = rows.labels(name).to_pandas().value_counts().drop("", errors="ignore")
        for key in keys:
            found = counts[counts.index.isin(listed[key])]
            if (share := found.sum() / max(counts.sum(), 1)) >= _LEAST_MATCHED:
                # A few small whole numbers match any numbering, so names count before numbers.
                is_id = is_called(name, {*_SITE, *CODES})
                is_namesake = "".join(words_of(name)) == "".join(words_of(key))
                merits[name, key] = (share >= _MOST_ROWS, is_id, len(found) * share, is_namesake)
    return max(merits, key=merits.__getitem__, default=None)


def _names_one_place(listed: pd.DataFrame, key: str, axes: list[str]) -> bool:
    places = listed[listed[key] != ""].drop_duplicates([key, *axes] if axes else None)
    return bool(places[key].nunique() >= _MOST_ROWS * len(places))


def _no_site(reason: str) -> Guess:
    return Guess(_KEY, None, f"{reason}; a place is a site")


def _named_like_ids(names: list[str], sample: Sample) -> list[str]:
    # `well_depth` and `station_temperature` are about a site, and are not its id.
    plain = [
        name for name in names if _ends_as_a_code(name) or not is_called(name, {*VALUE, *CONTEXT})
    ]
    return [
        name
        for name, (_, words) in ranked(plain, _SITE).items()
        if words == 1 or not sample.has_fractions(name)
    ]


def _ends_as_a_code(name: str) -> bool:
    return bool(set(words_of(name)[-1:]) & CODES)


def _may_be_ids(name: str, sample: Sample) -> bool:
    """Whole numbers that are fixed for a site may as well be its height."""
    if not sample.holds_numbers(name):
        return True
    is_placed_so = name == sample.columns[0] and not is_called(name, {*VALUE, *CONTEXT})
    return (_ends_as_a_code(name) or is_placed_so) and not sample.has_fractions(name)


def _record(ids: "pd.Series[str]", places: pd.DataFrame) -> _Record:
    usable = places.dropna()
    rows = usable.assign(id=ids[ids != ""]).dropna()
    if rows.empty or len(rows) < _MOST_ROWS * len(usable):
        return _Record(False, False, 0, 0)
    rows["id"] = pd.factorize(rows["id"])[0]
    axes = rows[["x", "y"]]
    extent = np.hypot(*(axes.quantile(0.95) - axes.quantile(0.05)))

    def keeps_within(reach: float, by: list[str]) -> bool:
        groups = rows.groupby(by)[["x", "y"]]
        offsets = axes - groups.transform("first")
        moved = np.sum(np.hypot(offsets.x, offsets.y) > reach * extent)
        # An id's first row cannot have moved, so only the others are evidence.
        return bool(moved <= max(_MOVED * (len(rows) - groups.ngroups), _SLIPS * len(rows)))

    stays = keeps_within(_DRIFT, ["id"]) and keeps_within(_JITTER, ["id", "year"])
    followed = float((rows.groupby("id").period.transform("nunique") > 1).mean())
    rows_a_period = len(rows) / rows.groupby(["id", "period"]).ngroups
    return _Record(stays, keeps_within(_JITTER, ["id"]), followed, rows_a_period)
