"""The facts of the first lines: what changed and where, and what is forecast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from haarcast.arrays import Floats, Ints
from stages.contract import Context
from stages.facts.source import read_source
from stages.report.areas import AreaRecords
from stages.report.basemap import Basemap
from stages.report.sites import SiteRecords
from stages.report.surface import Surface

SECTORS = (
    *("north-west", "north", "north-east"),
    *("west", "centre", "east"),
    *("south-west", "south", "south-east"),
)
_MOST_TOWNS = 100
_NEAR_METRES = 20_000
_FEWEST_SITES = 5
_FEWEST_TOWNS = 4
_FEWEST_FOR_RUNNER_UP = 5
_SHARE_NEAR_TOWNS = 0.7
_VAGUE_RANGE = np.log(100.0)
"""Where the ends of an area's range are a hundredfold apart, its mean rate misleads."""


class Standing(NamedTuple):
    """A named part of the map, with its value on the transformed scale."""

    preposition: str
    name: str
    value: float
    area: int | None
    """Its number, if it is one of the user's areas."""


@dataclass(frozen=True)
class Districts:
    """Named parts of the map, with their means of shape (years, parts)."""

    preposition: str
    names: Sequence[str]
    years: list[int]
    means: Floats
    are_areas: bool = False

    def extremes(self, year: int, before: int | None, leaders: int) -> list[Standing]:
        """The highest and then the lowest, by the year's value less that of the year `before`."""
        if not {year, before} <= {None, *self.years}:
            return []
        values = self.means[self.years.index(year)]
        if before is not None:
            values = values - self.means[self.years.index(before)]
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(~np.isnan(values))].tolist()
        if len(order) < 2:
            return []
        # A runner-up needs a field to stand out from, and must have moved the same way.
        top = order[: leaders if len(order) >= _FEWEST_FOR_RUNNER_UP else 1]
        top = [each for each in top if (values[each] > 0) == (values[top[0]] > 0)]
        return [
            Standing(self.preposition, self.names[at], values[at], at if self.are_areas else None)
            for at in [*top, order[-1]]
        ]


def describe_findings(
    context: Context,
    surface: Surface,
    sites: SiteRecords,
    areas: AreaRecords,
    basemap: Basemap | None,
) -> dict[str, Any]:
    """Averages are over the places of all sites, so that a year's mix does not move them."""
    cells = surface.cell_at(sites.places)
    cells = cells[cells >= 0] if (cells >= 0).any() else np.arange(len(surface.cells))
    source = read_source(context)
    is_return, are_rates = source.transform.is_change, bool(source.family)
    average = _average_of_rates if are_rates else _average
    mean, upper, lower = (
        average(surface.mean[:, cells] + offset)
        for offset in (0.0, surface.reach[:, cells], -surface.reach_below[:, cells])
    )
    districts = _districts(surface, cells, areas, basemap, average)
    # A survey's result is its figure for the whole ground, so one area speaks for the rates.
    whole = _of_only_area(areas, surface.years) if are_rates else None
    told = whole or {"mean": mean, "lower": lower, "upper": upper}

    def of_year(at: int, leaders: int) -> dict[str, Any]:
        year, before = surface.years[at], None if is_return or not at else surface.years[at - 1]
        return {
            "year": year,
            "before": before,
            "is_change": is_return or before is not None,
            **{name: values[at] for name, values in told.items()},
            "change": told["mean"][at] - (0.0 if before is None else told["mean"][at - 1]),
            "is_vague": bool(whole) and told["upper"][at] - told["lower"][at] > _VAGUE_RANGE,
            "extremes": districts.extremes(year, before, leaders),
        }

    has_forecast = surface.past < len(surface.years) and np.isfinite(told["mean"][surface.past])
    measured = sites.values[-1][np.isfinite(sites.values[-1])]
    return {
        "latest": of_year(surface.past - 1, leaders=2),
        "next": of_year(surface.past, leaders=1) if has_forecast else None,
        "median": float(np.median(measured)) if len(measured) and not are_rates else None,
        "is_of_area": bool(whole),
        "typical": {"mean": mean, "reach": upper - mean, "reachBelow": mean - lower},
    }


def _of_only_area(areas: AreaRecords, years: list[int]) -> dict[str, Floats] | None:
    """Give the figures of the only area in some years, unless it lacks any of those years."""
    if areas.total > 1 or not set(years) <= set(areas.years):
        return None
    rows = np.searchsorted(areas.years, years)
    return {name: values[rows, 0] for name, values in areas.columns.items()}


def sector_of(places: Floats, box: Floats) -> Ints:
    """Among `SECTORS`, which cut the box in nine and run on beyond it."""
    thirds = (3 * (places - box[0]) / np.maximum(box[1] - box[0], 1e-9)).clip(0, 2).astype(int)
    return np.asarray(thirds @ [1, 3])


def _districts(
    surface: Surface,
    cells: Ints,
    areas: AreaRecords,
    basemap: Basemap | None,
    average: Callable[[Floats], Floats],
) -> Districts:
    """The user's areas; failing those, towns; failing those, points of the compass."""
    if len(areas.names) > 1:
        return Districts("in", areas.names, areas.years, areas.columns["mean"], are_areas=True)
    places = surface.centres[cells]
    if basemap and (near := _nearest_towns(places, basemap)):
        preposition, (names, group) = "around", near
    else:
        preposition, names = "in the", list(SECTORS)
        group = sector_of(places, np.quantile(places, [0.01, 0.99], axis=0))
    kept = np.flatnonzero(np.bincount(group, minlength=len(names))[: len(names)] >= _FEWEST_SITES)
    means = [average(surface.mean[:, cells[group == each]]) for each in kept]
    by_year = np.reshape(means, (len(kept), len(surface.years))).T
    return Districts(preposition, [names[each] for each in kept], surface.years, by_year)


def _nearest_towns(places: Floats, basemap: Basemap) -> tuple[list[str], Ints] | None:
    """The largest towns among the sites, and each place's. None if they leave out too much."""
    reach = _NEAR_METRES / basemap.cell_metres
    towns = np.reshape([town[1:] for town in basemap.towns], (-1, 2))
    among = np.flatnonzero(KDTree(places).query(towns)[0] <= reach / 4)[:_MOST_TOWNS]
    if len(among) < _FEWEST_TOWNS:
        return None
    group = np.asarray(KDTree(towns[among]).query(places, distance_upper_bound=reach)[1])
    sizes = np.bincount(group, minlength=len(among))[: len(among)]
    if sizes[sizes >= _FEWEST_SITES].sum() < _SHARE_NEAR_TOWNS * len(places):
        return None
    return [basemap.towns[each].name for each in among], group


def _average(values: Floats) -> Floats:
    """Along the last axis, of those that are known."""
    counts = np.isfinite(values).sum(axis=-1)
    return np.asarray(np.nansum(values, axis=-1) / np.where(counts, counts, np.nan))


def _average_of_rates(logs: Floats) -> Floats:
    """Give the log of the rates' arithmetic mean, which is what a total follows."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(_average(np.exp(logs)))
