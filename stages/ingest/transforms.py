"""Turning a year's readings into its points: transformed and projected, but not yet sorted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from haarcast.arrays import Ints
from haarcast.observation.gaps import Changes, Holes
from haarcast.observation.returns import (
    BaseSums,
    base_variances,
    log_returns,
    return_bounds,
    return_errors,
)
from stages.columns import ORIGINAL_ERROR, REPLICATE, SIZE, STANDARD_ERROR
from stages.contract import Context, InputError
from stages.gaps import SINCE, UNTIL
from stages.ingest.bulk import Bulk
from stages.ingest.facts import SITES_NAMED, YearFacts, checked_categories
from stages.ingest.shares import Share, shares_of_levels, shares_of_returns
from stages.ingest.sites import SITE_PLACE, Sites
from stages.ingest.source import Source
from stages.parsing.cells import Floats, Mask, respelled_categories
from stages.projection import extent_of
from stages.rejections import no_base, only_a_base, stray_place, two_limits, with_reason
from stages.replicates import COMPARED, number_replicates
from stages.scratch.chunks import Chunk, batches_of, count_rows, discard, load, spill
from stages.sites.listings import site_numbers
from stages.tasks import run_tasks

_Transformed = dict[str, NDArray[Any]]
"""The columns that a transform adds to some readings, or replaces."""


@dataclass
class YearRows:
    """Where the points and the rejected rows of one year are parked."""

    facts: YearFacts = field(default_factory=YearFacts)
    points: list[Chunk] = field(default_factory=list)
    rejected: list[Chunk] = field(default_factory=list)

    def add(self, other: "YearRows") -> None:
        self.facts.add(other.facts)
        self.points += other.points
        self.rejected += other.rejected

    def reject(self, rows: pa.Table, faults: dict[str, Mask], stem: Path) -> Mask:
        """Park each row under the first reason that holds for it, and tell which rows are left."""
        kept = np.ones(len(rows), bool)
        for number, (reason, holds) in enumerate(faults.items()):
            if (lost := holds & kept).any():
                rejected = with_reason(rows.filter(lost), reason)
                self.rejected.append(spill(rejected, Path(f"{stem}-rejected-{number}")))
                self.facts.reasons[reason] += len(rejected)
                kept &= ~lost
        return kept


@dataclass(frozen=True)
class _Bases:
    """For each site of a share, the last earlier year that has it, and what its rows say."""

    year: Ints
    sums: BaseSums
    variances: Floats


@dataclass(frozen=True)
class Transformer:
    """All that a task needs to turn readings into points."""

    source: Source
    bulk: Bulk
    batch_rows: int
    spellings: dict[str, dict[str, str]]
    """For each categorical covariate, the spelling of each category by its key."""
    ids_move: bool
    """Whether the readings come with the places of their sites."""
    has_fingerprints: bool
    holes: Holes

    def run(self, years: list[int], sites: Sites, context: Context) -> dict[int, YearRows]:
        if self.source.transformation.is_change:
            shares = list(shares_of_returns(years, sites, self.holes, self.batch_rows, context))
            work = self._returns
        else:
            shares = list(
                shares_of_levels(
                    sites.of_years(years, context), self.has_fingerprints, self.batch_rows, context
                )
            )
            work = self._levels
        calls = (
            partial(work, share, context.scratch / f"points-{share.year}-{number}")
            for number, share in enumerate(shares)
        )
        done = {year: YearRows() for year in years}
        for share, rows in zip(shares, run_tasks(context, "transform", calls), strict=True):
            done[share.year].add(rows)
        discard(context.scratch, "sites")
        return done

    def _levels(self, share: Share, stem: Path) -> YearRows:
        done = YearRows()
        for number, rows in enumerate(self._with_replicates(share.rows)):
            columns = {"value": self._values(rows)}
            if self.source.error_columns:
                columns[STANDARD_ERROR] = self._level_errors(rows)
            done.add(self._sift(share.year, rows, columns, {}, Path(f"{stem}-{number}")))
        return done

    def _values(self, rows: pa.Table) -> Floats:
        original = rows["original"].to_numpy()
        if law := self.source.law:
            return law.rough_linear(original, rows[SIZE].to_numpy())
        return self.source.transformation.level(original)

    def _with_replicates(self, chunks: Sequence[Chunk]) -> Iterator[pa.Table]:
        """Give a year's rows in batches, each row with its number among its replicates."""
        replicates = np.zeros(count_rows(chunks), np.int64)
        if self.has_fingerprints and len(replicates):
            replicates = number_replicates(load(chunks, COMPARED))
        for rows, own in self._batches(chunks, replicates):
            yield rows.append_column(REPLICATE, pa.array(own))

    def _level_errors(self, rows: pa.Table) -> Floats:
        original, error = (rows[name].to_numpy() for name in ("original", ORIGINAL_ERROR))
        return self.source.transformation.level_error(original, error)

    def _bases(self, share: Share, sites: dict[int, Ints], count: int) -> _Bases:
        censored, earlier = self.source.censored_column, [y for y in sites if y < share.year]
        last, sums = np.full(count, share.year - 1), BaseSums.empty(count)
        for year in earlier:
            last[sites[year]] = year
        with_errors, errors = [np.empty(0, np.int64)], [np.empty(0)]
        columns = ["original", censored] + [ORIGINAL_ERROR] * bool(self.source.error_columns)
        for year in earlier:
            for batch, site in self._batches(share.others[year], sites[year], columns):
                rows, own = batch.filter(is_last := last[site] == year), site[is_last]
                sums.add(own, rows["original"].to_numpy(), rows[censored].to_numpy())
                if self.source.error_columns:
                    with_errors.append(own)
                    errors.append(self._level_errors(rows))
        variances = base_variances(np.concatenate(with_errors), np.concatenate(errors), count)
        return _Bases(last, sums, variances)

    def _returns(self, share: Share, stem: Path) -> YearRows:
        """Make the year's returns from each site's first rows in it or, across a hole, after it."""
        sites, count = _number_sites(share.by_year, self.ids_move)
        repeated = np.count_nonzero(np.bincount(sites[share.year]) > 1)
        done, bases = (
            YearRows(YearFacts(repeated_sites=int(repeated))),
            self._bases(share, sites, count),
        )
        too_early = self.source.years is not None and share.year < self.source.years[0]
        reason = only_a_base(share.year) if too_early else no_base(share.year)
        is_open = np.ones(count, bool)
        for until in (year for year in sites if year >= share.year):
            for number, rows in enumerate(self._with_replicates(share.by_year[until])):
                own = sites[until][number * self.batch_rows :][: len(rows)]
                columns, on_limits = self._shares_of_changes(rows, own, bases, share.year, until)
                name = Path(f"{stem}-{until}-{number}")
                if until == share.year:
                    faults = {reason: np.isnan(columns["value"]), two_limits(until): on_limits}
                    done.add(self._sift(until, rows, columns, faults, name))
                elif (kept := is_open[own] & ~np.isnan(columns["value"])).any():
                    inside = self._place(_with_columns(rows, columns).filter(kept), name)
                    inside.facts.in_gaps = inside.facts.kept
                    done.add(inside)
            is_open[sites[until]] = False
        return done

    def _shares_of_changes(
        self, rows: pa.Table, site: Ints, bases: _Bases, year: int, until: int
    ) -> tuple[_Transformed, Mask]:
        """Give `year` its share of the changes that end in some rows of the year `until`.

        The value is NaN where there is none. Also tells which changes rest on several limits.
        """
        censored, price = self.source.censored_column, rows["original"].to_numpy()
        base, since = bases.sums.of_sites(site), bases.year[site]
        steps = until - since
        values = log_returns(price, base) / steps
        sides, on_limits = return_bounds(rows[censored].to_numpy(), base)
        if (long := (steps > 1) & (base.rows > 0)).any():
            ends = rows.filter(long)
            changes = Changes(since[long], np.full(len(ends), until), *self._planar(ends))
            is_stray = self.bulk.is_stray(ends["x"].to_numpy(), ends["y"].to_numpy())
            is_exact = (sides[long] == 0) & ~on_limits[long]
            bridged = self.holes.bridged(changes) & is_exact & ~is_stray
            values[np.flatnonzero(long)[~bridged]] = np.nan
        columns: _Transformed = {"value": values, censored: sides}
        columns |= {SINCE: since.astype(np.int32), UNTIL: np.full(len(rows), until, np.int32)}
        if until > year:
            later = (until - year) * values
            columns["original"] = self.source.transformation.without_excess(price, later)
        if self.source.error_columns:
            errors = return_errors(self._level_errors(rows), bases.variances[site])
            columns[STANDARD_ERROR] = errors / steps
        return columns, on_limits

    def _batches(
        self, chunks: Sequence[Chunk], labels: Ints, columns: Sequence[str] | None = None
    ) -> Iterator[tuple[pa.Table, Ints]]:
        for number, some in enumerate(batches_of(chunks, self.batch_rows)):
            yield load(some, columns), labels[number * self.batch_rows :][: self.batch_rows]

    def _sift(
        self, year: int, rows: pa.Table, columns: _Transformed, faults: dict[str, Mask], stem: Path
    ) -> YearRows:
        """Reject the faulty and stray readings, and make points of the others."""
        done, stray = YearRows(), self.bulk.is_stray(rows["x"].to_numpy(), rows["y"].to_numpy())
        if stray.any():
            sites = pc.unique(rows["site"].filter(stray)).sort()
            done.facts.stray_sites = sites[: SITES_NAMED + 1].to_pylist()
        kept = done.reject(rows, {stray_place(year): stray} | faults, stem)
        rows = _with_columns(rows, columns)
        if not kept.all():
            rows = rows.filter(kept)
        if len(rows):
            done.add(self._place(rows, stem))
        return done

    def _planar(self, rows: pa.Table) -> tuple[Floats, Floats]:
        """Give the places of the rows' sites."""
        axes = SITE_PLACE if self.ids_move else ("x", "y")
        return self.bulk.projection.forward(*(rows[axis].to_numpy() for axis in axes))

    def _place(self, rows: pa.Table, stem: Path) -> YearRows:
        x, y = rows["x"].to_numpy(), rows["y"].to_numpy()
        east, north = self._planar(rows)
        if (lost := np.flatnonzero(~np.isfinite(east + north))).size:
            file, line = (rows[name][lost[0]].as_py() for name in ("file", "line"))
            raise InputError(f"{file}, line {line}: the position lies outside {self.source.crs}.")
        covariates = {name: rows[name] for name in self.source.covariates}
        for name, by_key in self.spellings.items():
            covariates[name] = respelled_categories(rows[name], by_key)
        columns = {"site": rows["site"], "x": x, "y": y, "value": rows["value"]}
        columns |= {"original": rows["original"], "east": east, "north": north}
        others = (
            self.source.censored_column,
            *self.source.error_columns,
            *self.source.size_columns,
        )
        years = (SINCE, UNTIL) if self.source.transformation.is_change else ()
        columns |= {name: rows[name] for name in (*others, REPLICATE, *years)} | covariates
        facts = YearFacts(len(rows), extent=extent_of(east, north), source_extent=extent_of(x, y))
        facts.has_negatives = bool(rows["original"].to_numpy().min() < 0)
        for name, column in covariates.items():
            if pa.types.is_string(column.type):
                facts.categories[name] = checked_categories(
                    name, pc.unique(column).drop_null().to_pylist()
                )
        return YearRows(facts, [spill(pa.table(columns), stem)])


def _with_columns(rows: pa.Table, columns: _Transformed) -> pa.Table:
    return pa.table({name: rows[name] for name in rows.column_names} | columns)


def _number_sites(
    by_year: Mapping[int, Sequence[Chunk]], ids_move: bool
) -> tuple[dict[int, Ints], int]:
    """Give the site of each row of each year, and how many sites there are."""
    chunks = [chunk for own in by_year.values() for chunk in own if chunk.rows]
    tables = (chunk.load(["site"]) for chunk in chunks)
    ids = pa.chunked_array([part for each in tables for part in each["site"].chunks], pa.string())
    encoded = ids.dictionary_encode().chunks
    sites = np.concatenate([np.empty(0, np.int32), *(each.indices for each in encoded)])
    if ids_move and chunks:  # An id may then name several sites.
        axes = (
            np.concatenate([c.load([axis])[0].to_numpy() for c in chunks]) for axis in SITE_PLACE
        )
        sites = site_numbers(sites, *axes)
    parts = np.split(sites, np.cumsum([count_rows(own) for own in by_year.values()])[:-1])
    return dict(zip(by_year, parts, strict=True)), int(sites.max(initial=-1)) + 1
