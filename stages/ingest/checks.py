"""The rules that each row of the source must pass on its own."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stages.columns import FINGERPRINT, ORIGINAL_ERROR, SIZE
from stages.ingest.bulk import count_blocks
from stages.ingest.facts import MOST_NEGATIVES, FileFacts
from stages.ingest.families import FamilyFacts, read_values, with_presence_as_numbers
from stages.ingest.fingerprints import with_sizes
from stages.ingest.mixtures import Mixture, place_hashes
from stages.ingest.seasons import MonthCounts, count_months
from stages.ingest.selection import Matches, is_outside, rows_where
from stages.ingest.source import Source
from stages.ingest.unit_changes import sample_values
from stages.ingest.wide import column_years
from stages.parsing.cells import Floats, Mask, as_labels, quoted
from stages.parsing.gaps import Gaps
from stages.parsing.months import read_months
from stages.parsing.notation import CellReader, Census, Notation
from stages.parsing.rows import Broken, RowChecker
from stages.parsing.swaps import sample_by_year
from stages.projection import System
from stages.readers.header import year_columns
from stages.readers.table import Batch
from stages.rejections import NOT_WHERE, OUTSIDE_BOUNDS, OUTSIDE_YEARS, SCHEMA, UNWANTED

_LARGEST_ERROR = 1e100
"""On the model's scale. Sums of its square stay finite, and its precision above zero."""


@dataclass(frozen=True)
class Checked:
    """A batch, parted into readings and rejected rows."""

    readings: pa.Table
    years: NDArray[np.uint16]
    rejected: pa.Table
    facts: FileFacts
    census: Census


@dataclass(frozen=True)
class Rules:
    """All that a task needs to check the rows of one file."""

    source: Source
    file: str
    year_in_name: int
    """The year in the name of the file or of the value's column."""
    system: System
    categorical: tuple[str, ...]
    notation: Notation
    watched: tuple[str, ...] = ()
    """The columns that may name units or species."""

    def check(self, batch: Batch) -> Checked:
        # Rows that are not asked for have no say in how the columns are read.
        batch, unwanted, matches = self._select(batch)
        if (law := self.source.law) and law.size_role == "trials":
            batch = with_presence_as_numbers(batch, self.source.columns.value)
        checker = RowChecker(CellReader(batch, self.notation, self.source.missing), self.file)
        checker.broken += unwanted
        years, gaps = self._years(checker), checker.gaps(value := self.source.columns.value)
        checker.reject(gaps, f"{value} is missing", value)
        if size := self.source.columns.size:
            unsurveyed = checker.unsurveyed(value, size)
            checker.reject(unsurveyed, f"{size} is zero, so the row says nothing", size)
            gaps = gaps | unsurveyed
        columns, of_values = self._measurements(checker)
        measured = checker.passed.copy()
        for name in self.source.covariates:
            columns[name] = (
                checker.categories(name) if name in self.categorical else checker.covariate(name)
            )
        columns[FINGERPRINT] = batch.cells[FINGERPRINT]
        if self.source.columns.size:
            columns[FINGERPRINT] = with_sizes(batch.cells[FINGERPRINT], columns[SIZE])
        columns |= {"file": pa.repeat(self.file, len(years)), "line": batch.lines}
        readings = pa.table(columns)
        readings = readings if checker.passed.all() else readings.filter(checker.passed)
        kept_years = years[checker.passed].astype(np.uint16)
        facts = _facts(checker, kept_years, gaps)
        facts.matches, facts.mixtures = matches, self._mixtures(checker, readings, kept_years)
        facts.add(of_values)
        facts.negatives = _lowest_negatives(readings["original"].to_numpy())
        x, y, sides = (readings[n].to_numpy() for n in ("x", "y", self.source.censored_column))
        facts.blocks = count_blocks(x, y, self.system)
        facts.places = sample_by_year(x, y, kept_years)
        facts.values = sample_values(x, y, kept_years, readings["original"].to_numpy())
        if law:
            values, sizes = (readings[name].to_numpy() for name in ("original", SIZE))
            facts.family += FamilyFacts.of_usable(law, values, sizes)
            facts.sizes = sample_values(x, y, kept_years, sizes) if self.source.columns.size else {}
        facts.months = self._months(checker, kept_years)
        facts.has_fingerprints = bool(readings[FINGERPRINT].to_numpy().any())
        lines = readings["line"].to_numpy()
        facts.gaps = {name: Gaps.of(readings[name], lines) for name in self.source.covariates}
        facts.censored = Counter(sides[sides != 0].tolist())
        for name in (
            name for name in self.source.covariates if name not in self.source.categorical
        ):
            facts.words_over_numbers[name] = checker.words_over_numbers(name, measured)
        for name in self.categorical:
            counts = pc.value_counts(readings[name].drop_null()).flatten()
            facts.count_categories(
                name, dict(zip(*(each.to_pylist() for each in counts), strict=True))
            )
        return Checked(readings, kept_years, self._rejected(checker), facts, checker.cells.census)

    def _select(self, batch: Batch) -> tuple[Batch, list[Broken], dict[str, Matches]]:
        """The rows that meet `source.where`, the others, and what its columns hold."""
        kept, unwanted, matches = np.ones(len(batch.lines), bool), [], {}
        for name, wanted in self.source.where.items():
            meets, matches[name] = rows_where(batch, name, wanted)
            if (lost := kept & ~meets).any():
                cells = quoted(batch.cells[name].filter(lost))
                unwanted.append(Broken(NOT_WHERE, batch.lines[lost], cells))
            kept &= meets
        return batch.only(kept), unwanted, matches

    def _mixtures(
        self, checker: RowChecker, readings: pa.Table, years: NDArray[np.uint16]
    ) -> dict[str, Mixture]:
        if not (self.watched and len(readings)):
            return {}
        x, y, values = (readings[name].to_numpy() for name in ("x", "y", "original"))
        # A return compares the years of a site, so there a site is followed through all of them.
        by_site = self.source.transformation.is_change
        places = place_hashes(x, y, None if by_site else years)
        cells, sites = (
            checker.batch.only(checker.passed).cells,
            readings["site"] if by_site else None,
        )
        return {name: Mixture.of(cells[name], values, places, sites) for name in self.watched}

    def _years(self, checker: RowChecker) -> Floats:
        name, (first, last) = self.source.columns.year, self.source.years_read
        years = (
            checker.years(name) if name else np.full(len(checker.passed), float(self.year_in_name))
        )
        checker.reject((years < first) | (years > last), OUTSIDE_YEARS, name)
        return years

    def _months(self, checker: RowChecker, years: NDArray[np.uint16]) -> MonthCounts:
        if not (name := self.source.columns.year) or not len(years):
            return {}
        dates, mark = checker.batch.cells[name], checker.batch.decimals.mark(name)
        return count_months(
            years, read_months(dates.filter(checker.passed), mark, self.notation.dates)
        )

    def _measurements(self, checker: RowChecker) -> tuple[dict[str, pa.Array | Floats], FileFacts]:
        """Read the rows' own columns, and give the facts of the values that were refused."""
        names, transform = self.source.columns, self.source.transformation
        x, y = self._position(checker)
        sizes, facts = {}, FileFacts()
        if law := self.source.law:
            values, sizes[SIZE], facts.family = read_values(checker, law, names)
            censored = np.zeros(len(values), np.int8)
        else:
            values, censored = checker.values(names.value)
            refused = ~transform.accepts(values) & checker.passed
            facts.refused_zeros = int(np.count_nonzero(values[refused] == 0))
            reason = f"{names.value} is not {transform.requirement}, as {transform.name} needs"
            checker.reject(refused, reason, names.value)
        columns = {"site": self._sites(checker, x, y), "x": x, "y": y, "original": values}
        columns[self.source.censored_column] = censored
        if names.standard_error:
            columns[ORIGINAL_ERROR] = self._standard_errors(checker, names.standard_error, values)
        return columns | sizes, facts

    def _position(self, checker: RowChecker) -> tuple[Floats, Floats]:
        names, units = self.source.columns, self.system.units
        if self.source.sites:
            unplaced = checker.batch.cells[names.x].is_null().to_numpy()
            checker.reject(unplaced, f"{names.site} has no position in source.sites", names.site)
        x, y = checker.coordinates(names.x, names.y, units)
        if self.source.bounds:
            outside = is_outside(self.source.bounds, x, y, units == "degrees")
            checker.reject(outside, OUTSIDE_BOUNDS, names.site)
        checker.require_on_the_globe(x, y, units)
        return x, y

    def _standard_errors(self, checker: RowChecker, name: str, values: Floats) -> Floats:
        errors = checker.standard_errors(name)
        with np.errstate(all="ignore"):  # Rows that are rejected already may hold anything.
            scaled = self.source.transformation.level_error(values, errors)
        checker.reject(scaled > _LARGEST_ERROR, f"{name} is too large to compute with", name)
        return errors

    def _sites(self, checker: RowChecker, x: Floats, y: Floats) -> pa.Array:
        name = self.source.columns.site
        if name is None:
            return pc.binary_join_element_wise(
                *(pc.cast(axis, pa.string()) for axis in (x, y)), ","
            )
        sites = as_labels(checker.batch.cells[name])
        checker.reject(pc.binary_length(sites).to_numpy() == 0, f"{name} is missing", None)
        return sites

    def _rejected(self, checker: RowChecker) -> pa.Table:
        tables = [SCHEMA.empty_table()]
        for each in checker.broken:
            file, reason = (pa.repeat(text, len(each.lines)) for text in (self.file, each.reason))
            tables.append(pa.table([file, each.lines, reason, each.cells], schema=SCHEMA))
        return pa.concat_tables(tables)


def _facts(checker: RowChecker, years: NDArray[np.uint16], gaps: Mask) -> FileFacts:
    facts = FileFacts(read=len(years), judged=len(years))
    sizes = np.bincount(years)
    facts.years = Counter({int(year): int(sizes[year]) for year in np.flatnonzero(sizes)})
    gap_lines = checker.batch.lines[gaps]
    for each in checker.broken:
        facts.read += len(each.lines)
        facts.reasons[each.reason] += len(each.lines)
        if each.reason in UNWANTED or not (is_fault := ~np.isin(each.lines, gap_lines)).any():
            continue
        faulty = Broken(each.reason, each.lines[is_fault], each.cells.filter(is_fault))
        facts.judged += len(faulty.lines)
        facts.faults[each.reason] += len(faulty.lines)
        if facts.first_fault is None or faulty.lines[0] < facts.first_fault:
            facts.first_fault, facts.example = int(faulty.lines[0]), faulty.first
    return facts


def _lowest_negatives(values: Floats) -> list[tuple[float, int]]:
    lowest, rows = (
        each[:MOST_NEGATIVES] for each in np.unique(values[values < 0], return_counts=True)
    )
    return list(zip(lowest.tolist(), rows.tolist(), strict=True))


def by_year(batch: Batch, rules: Rules) -> Iterator[tuple[Batch, Rules]]:
    """For each year, the rows that have a value in its column, and the rules that read it.

    A batch with one value column stays as it is.
    """
    source, names, ragged = rules.source, batch.cells.column_names, batch.ragged
    if not source.columns.is_wide:
        yield batch, rules
    years = column_years(names, source)
    for name, digits in year_columns(names, source.columns.value).items():
        filled = ~CellReader(batch, rules.notation, source.missing).values(name)[0].missing
        columns = source.columns.in_year(digits)
        of_year = source.model_copy(update={"columns": columns})
        cells = batch.cells.select([*of_year.column_names, *rules.watched, FINGERPRINT]).filter(
            filled
        )
        yield (
            replace(batch, cells=cells, lines=batch.lines[filled], ragged=ragged),
            replace(rules, source=of_year, year_in_name=years[name]),
        )
        ragged = ragged[:0]  # Such a line has no cells to count, so it counts once.
