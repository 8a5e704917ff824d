"""Turning a year's readings into its points: transformed and projected, but not yet sorted."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from haarcast.arrays import Ints
from haarcast.observation.returns import (
    BaseSums,
    base_variances,
    log_returns,
    return_bounds,
    return_errors,
)
from stages.columns import ORIGINAL_ERROR, REPLICATE, STANDARD_ERROR
from stages.contract import Context, InputError
from stages.ingest.bulk import Bulk
from stages.ingest.facts import SITES_NAMED, YearFacts, checked_categories
from stages.ingest.sites import SITE_PLACE, Sites
from stages.ingest.source import Source
from stages.parsing.cells import Floats, Mask, respelled_categories
from stages.projection import extent_of
from stages.rejections import no_base, only_a_base, stray_place, two_limits, with_reason
from stages.replicates import COMPARED, number_replicates
from stages.scratch.chunks import Chunk, batches_of, count_rows, discard, load, spill, spill_groups
from stages.sites.listings import id_keys, site_numbers
from stages.tasks import run_tasks

_MAX_BUCKETS = 2**16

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
class _Share:
    """One task's readings, and under log_return those of the same sites a year earlier."""

    year: int
    rows: Sequence[Chunk]
    year_before: Sequence[Chunk] = ()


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

    def run(self, years: list[int], sites: Sites, context: Context) -> dict[int, YearRows]:
        if self.source.transformation.is_change:
            shares, work = list(self._shares_by_site(years, sites, context)), self._returns
        else:
            shares, work = list(self._shares_in_order(years, sites, context)), self._levels
        calls = (
            partial(work, share, context.scratch / f"points-{share.year}-{number}")
            for number, share in enumerate(shares)
        )
        done = {year: YearRows() for year in years}
        for share, rows in zip(shares, run_tasks(context, "transform", calls), strict=True):
            done[share.year].add(rows)
        discard(context.scratch, "sites")
        return done

    def _shares_in_order(
        self, years: list[int], sites: Sites, context: Context
    ) -> Iterator[_Share]:
        by_year = sites.of_years(years, context)
        if self.has_fingerprints:  # One task must see all the replicates of a site.
            buckets = self._partition(by_year, context)
            yield from (_Share(year, chunks) for (year, _), chunks in buckets.items())
            return
        for year, readings in by_year.items():
            for chunks in batches_of(readings, self.batch_rows):
                yield _Share(year, chunks)

    def _shares_by_site(self, years: list[int], sites: Sites, context: Context) -> Iterator[_Share]:
        needed = sorted({*years, *(year - 1 for year in years)})
        buckets = self._partition(sites.of_years(needed, context), context)
        for (year, bucket), chunks in buckets.items():
            if year in years:
                yield _Share(year, chunks, buckets.get((year - 1, bucket), ()))

    def _partition(
        self, years: dict[int, list[Chunk]], context: Context
    ) -> dict[tuple[int, int], list[Chunk]]:
        """The rows by year and bucket of sites, with few enough sites in a bucket for one task."""
        largest = max(map(count_rows, years.values()), default=0)
        count = min(math.ceil(largest / self.batch_rows), _MAX_BUCKETS)
        if count <= 1:
            return {(year, 0): chunks for year, chunks in years.items()}
        jobs = [(year, some) for year in years for some in batches_of(years[year], self.batch_rows)]
        calls = (
            partial(_partition_by_site, chunks, count, context.scratch / f"sites-{number}")
            for number, (_, chunks) in enumerate(jobs)
        )
        buckets = defaultdict(list)
        for (year, _), parts in zip(jobs, run_tasks(context, "match sites", calls), strict=True):
            for bucket, chunk in parts.items():
                buckets[year, bucket].append(chunk)
        return buckets

    def _levels(self, share: _Share, stem: Path) -> YearRows:
        done = YearRows()
        for number, rows in enumerate(self._with_replicates(share)):
            columns = {"value": self.source.transformation.level(rows["original"].to_numpy())}
            if self.source.error_columns:
                columns[STANDARD_ERROR] = self._level_errors(rows)
            done.add(self._sift(share.year, rows, columns, {}, Path(f"{stem}-{number}")))
        return done

    def _with_replicates(self, share: _Share) -> Iterator[pa.Table]:
        """Give the share's rows in batches, each row with its number among its replicates."""
        replicates = np.zeros(count_rows(share.rows), np.int64)
        if self.has_fingerprints and len(replicates):
            replicates = number_replicates(load(share.rows, COMPARED))
        for rows, own in self._batches(share.rows, replicates):
            yield rows.append_column(REPLICATE, pa.array(own))

    def _level_errors(self, rows: pa.Table) -> Floats:
        original, error = (rows[name].to_numpy() for name in ("original", ORIGINAL_ERROR))
        return self.source.transformation.level_error(original, error)

    def _base_variances(self, share: _Share, sites: Ints, count: int) -> Floats:
        batches = self._batches(share.year_before, sites, ["original", ORIGINAL_ERROR])
        errors = np.concatenate([np.empty(0), *(self._level_errors(rows) for rows, _ in batches)])
        return base_variances(sites, errors, count)

    def _returns(self, share: _Share, stem: Path) -> YearRows:
        censored = self.source.censored_column
        earlier_sites, sites, count = _number_sites(share, self.ids_move)
        done = YearRows(YearFacts(repeated_sites=int(np.count_nonzero(np.bincount(sites) > 1))))
        sums = BaseSums.empty(count)
        for rows, own in self._batches(share.year_before, earlier_sites, ["original", censored]):
            sums.add(own, rows["original"].to_numpy(), rows[censored].to_numpy())
        variances = None
        if self.source.error_columns:
            variances = self._base_variances(share, earlier_sites, count)
        too_early = self.source.years is not None and share.year < self.source.years[0]
        reason = only_a_base(share.year) if too_early else no_base(share.year)
        for number, rows in enumerate(self._with_replicates(share)):
            own = sites[number * self.batch_rows :][: len(rows)]
            base = sums.of_sites(own)
            values = log_returns(rows["original"].to_numpy(), base)
            sides, is_open = return_bounds(rows[censored].to_numpy(), base)
            columns: _Transformed = {"value": values, censored: sides}
            if variances is not None:
                columns[STANDARD_ERROR] = return_errors(self._level_errors(rows), variances[own])
            faults = {reason: np.isnan(values), two_limits(share.year): is_open}
            done.add(self._sift(share.year, rows, columns, faults, Path(f"{stem}-{number}")))
        return done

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
        rows = pa.table({name: rows[name] for name in rows.column_names} | columns)
        if not kept.all():
            rows = rows.filter(kept)
        if len(rows):
            done.add(self._place(rows, stem))
        return done

    def _place(self, rows: pa.Table, stem: Path) -> YearRows:
        x, y = rows["x"].to_numpy(), rows["y"].to_numpy()
        axes = SITE_PLACE if self.ids_move else ("x", "y")
        east, north = self.bulk.projection.forward(*(rows[axis].to_numpy() for axis in axes))
        if (lost := np.flatnonzero(~np.isfinite(east + north))).size:
            file, line = (rows[name][lost[0]].as_py() for name in ("file", "line"))
            raise InputError(f"{file}, line {line}: the position lies outside {self.source.crs}.")
        covariates = {name: rows[name] for name in self.source.covariates}
        for name, by_key in self.spellings.items():
            covariates[name] = respelled_categories(rows[name], by_key)
        columns = {"site": rows["site"], "x": x, "y": y, "value": rows["value"]}
        columns |= {"original": rows["original"], "east": east, "north": north}
        others = (self.source.censored_column, *self.source.error_columns)
        columns |= {name: rows[name] for name in (*others, REPLICATE)} | covariates
        facts = YearFacts(len(rows), extent=extent_of(east, north), source_extent=extent_of(x, y))
        facts.has_negatives = bool(rows["original"].to_numpy().min() < 0)
        for name, column in covariates.items():
            if pa.types.is_string(column.type):
                facts.categories[name] = checked_categories(
                    name, pc.unique(column).drop_null().to_pylist()
                )
        return YearRows(facts, [spill(pa.table(columns), stem)])


def _partition_by_site(chunks: Sequence[Chunk], buckets: int, stem: Path) -> dict[int, Chunk]:
    """Park rows so that a site falls in the same bucket in every year."""
    rows = load(chunks)
    return spill_groups(rows, (id_keys(rows["site"]) % buckets).astype(np.uint16), stem)


def _number_sites(share: _Share, ids_move: bool) -> tuple[Ints, Ints, int]:
    """The site of each row of the year before and of the year, and how many sites there are."""
    chunks = [chunk for chunk in (*share.year_before, *share.rows) if chunk.rows]
    tables = (chunk.load(["site"]) for chunk in chunks)
    ids = pa.chunked_array([part for each in tables for part in each["site"].chunks], pa.string())
    encoded = ids.dictionary_encode().chunks
    sites = np.concatenate([np.empty(0, np.int32), *(each.indices for each in encoded)])
    if ids_move and chunks:  # An id may then name several sites.
        axes = (
            np.concatenate([c.load([axis])[0].to_numpy() for c in chunks]) for axis in SITE_PLACE
        )
        sites = site_numbers(sites, *axes)
    before = count_rows(share.year_before)
    return sites[:before], sites[before:], int(sites.max(initial=-1)) + 1
