"""The whole screen for data held in memory, where a site is a distinct place."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations, as_places, distinct
from haarcast.quadtree.tiles import Tile
from haarcast.screening.faults import REASONS, Fault
from haarcast.screening.rows import SiteRows
from haarcast.screening.strays import MainArea, distant_years
from haarcast.screening.verdicts import Action, Screen, sample_stride, tiles_of, too_many
from haarcast.trend.covariates import Covariate


class Screening(NamedTuple):
    suspects: pd.DataFrame
    used: Bools
    """Which rows the model should use."""
    in_place: Bools
    """Those, the gross errors and the deeds, whose places and years are sound."""
    warnings: list[str]
    """Why suspect rows are used all the same."""


def screen_observations(
    data: Observations,
    covariates: Sequence[Covariate],
    action: Action,
    threshold: float,
    family_rows: FamilyRows | None = None,
) -> Screening:
    """Find the suspect rows. With `family_rows`, only those say what was observed."""
    if family_rows is not None:
        data = data.with_values(
            family_rows.family.rough_linear(family_rows.value, family_rows.size)
        )
    found = _strays(data.year[:0], Fault.STRAY_YEAR)
    if action != "off":
        found = _verdicts(data, covariates, threshold, family_rows)
        found = found.sort_values("row", ignore_index=True)
    rows, is_gross = found["row"].to_numpy(), (found["fault"] == Fault.GROSS_ERROR).to_numpy()
    used, in_place = np.ones((2, len(data)), bool)
    used[rows], warnings = action == "flag", []
    if too_many(int(is_gross.sum()), len(data) - int((~is_gross).sum())):
        used[rows[is_gross]] = True
        warnings = ["so many values look like gross errors that all are used: see `suspects`"]
    if not used.all() and not data.select(used).has_two_places() and data.has_two_places():
        used[rows[found["fault"] != Fault.COPY]] = True
        warnings = ["no year has two places without the suspect rows, so they are used"]
    in_place[rows] = used[rows] | is_gross | (found["fault"] == Fault.DEED).to_numpy()
    own, excess = data.select(rows), found["excess"].to_numpy()
    value, expected = own.value, own.value - excess
    if family_rows is not None:
        value, size = family_rows.value[rows], family_rows.size[rows]
        expected = family_rows.family.without_excess(value, excess, size)
    columns = {"row": rows, "year": own.year, "x": own.x, "y": own.y, "value": value}
    suspects = pd.DataFrame(columns).assign(
        expected=expected,
        score=found["score"],
        reason=found["reason"].astype(str),
        used=used[rows],
    )
    return Screening(suspects, used, in_place, warnings)


def _verdicts(
    data: Observations,
    covariates: Sequence[Covariate],
    threshold: float,
    family_rows: FamilyRows | None,
) -> pd.DataFrame:
    domain, (years, counts) = data.domain(), np.unique(data.year, return_counts=True)
    stray_years = distant_years(dict(zip(years.tolist(), counts.tolist(), strict=True)))[0]
    mistimed = np.isin(data.year, stray_years)
    columns = _columns(data.covariates, covariates)
    ties = columns if family_rows is None else np.c_[columns, family_rows.size]
    order = _stored_order(data, domain.codes(data.x, data.y), ties)
    order = order[~mistimed[order]]
    rank = np.arange(len(order)) - np.searchsorted(data.year[order], data.year[order])
    sampled = order[rank % sample_stride(len(order)) == 0]
    sample = _places(data, sampled).assign(year=data.year[sampled], value=data.value[sampled])
    tiles, misplaced = tiles_of(domain, sample, len(order)), _misplaced(data, order, sample)
    order = order[~np.isin(order, misplaced["row"])]
    own, kinds = data.select(order), tuple(each.categories is not None for each in covariates)
    site, exact = distinct(as_places(own.x, own.y))[0], np.zeros(len(own), np.int64)
    errors = own.precision**-0.5 if np.isfinite(own.precision).any() else None
    rows = SiteRows(
        own.x, own.y, own.year, site, own.value, exact, columns[order], kinds, standard_error=errors
    )
    screen = Screen(threshold)
    if family_rows is not None:
        rows = replace(rows, original=family_rows.value[order], size=family_rows.size[order])
        screen = replace(screen, family=family_rows.family)
    found = screen.knowing(sample, tiles).in_tiles(rows, Tile.at(domain), tiles)
    found = found.assign(row=order[found["row"]])
    return pd.concat([found, misplaced, _strays(np.flatnonzero(mistimed), Fault.STRAY_YEAR)])


def _misplaced(data: Observations, rows: Ints, sample: pd.DataFrame) -> pd.DataFrame:
    area = MainArea.of(sample)
    far = _places(data, rows[area.is_far(data.x[rows], data.y[rows])]).assign(site=0)
    if far.empty:
        return _strays(rows[:0], Fault.STRAY_PLACE)
    slips = area.slips(far, homes=far[:0])
    return _strays(slips.index.to_numpy(), Fault.STRAY_PLACE).assign(reason=slips.to_numpy())


def _strays(rows: Ints, fault: Fault) -> pd.DataFrame:
    columns = {"fault": int(fault), "excess": np.nan, "score": np.nan, "reason": REASONS[fault]}
    return pd.DataFrame({"row": rows, **columns})


def _places(data: Observations, rows: Ints) -> pd.DataFrame:
    x, y = data.x[rows], data.y[rows]
    return pd.DataFrame({"x": x, "y": y, "east": x, "north": y}, rows)


def _stored_order(data: Observations, codes: Ints, columns: Floats) -> Ints:
    """Order the rows by year and Morton code, and those that tie by all their other columns."""
    order = np.lexsort((codes, data.year))
    repeats = (np.diff(codes[order]) == 0) & (np.diff(data.year[order]) == 0)
    tied = np.append(repeats, False) | np.append(False, repeats)
    rows = order[tied]
    keys = (data.precision, *columns.T[::-1], data.value, data.y, data.x, codes, data.year)
    order[tied] = rows[np.lexsort([key[rows] for key in keys])]
    return order


def _columns(design: Floats, covariates: Sequence[Covariate]) -> Floats:
    """One column for each covariate, with categories as numbers."""
    blocks = np.split(
        design, np.cumsum([len(each.terms) for each in covariates], dtype=int), axis=1
    )
    columns = [block @ np.arange(1.0, block.shape[1] + 1) for block in blocks[:-1]]
    return np.reshape(columns, (len(covariates), len(design))).T
