"""The rules that each row of the source must pass on its own."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stages.columns import ORIGINAL_ERROR
from stages.contract import InputError
from stages.ingest.bulk import count_blocks
from stages.ingest.facts import FileFacts
from stages.ingest.source import Columns, Source
from stages.parsing.cells import Floats, as_labels
from stages.parsing.notation import CellReader, Census, Notation
from stages.parsing.rows import RowChecker
from stages.parsing.swaps import sample_by_year
from stages.projection import System
from stages.readers.header import year_columns
from stages.readers.table import Batch, TableFile
from stages.rejections import OUTSIDE_YEARS, SCHEMA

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

    def check(self, batch: Batch) -> Checked:
        checker = RowChecker(CellReader(batch, self.notation, self.source.missing), self.file)
        years = self._years(checker)
        columns = self._measurements(checker)
        measured = checker.passed.copy()
        for name in self.source.covariates:
            columns[name] = (
                checker.levels(name) if name in self.categorical else checker.covariate(name)
            )
        columns |= {"file": pa.repeat(self.file, len(years)), "line": batch.lines}
        readings = pa.table(columns)
        readings = readings if checker.passed.all() else readings.filter(checker.passed)
        kept_years = years[checker.passed].astype(np.uint16)
        facts = _facts(checker, kept_years)
        x, y, sides = (readings[n].to_numpy() for n in ("x", "y", self.source.censored_column))
        facts.blocks = count_blocks(x, y, self.system)
        facts.places = sample_by_year(x, y, kept_years)
        facts.censored = Counter(sides[sides != 0].tolist())
        for name in (
            name for name in self.source.covariates if name not in self.source.categorical
        ):
            facts.words_over_numbers[name] = checker.words_over_numbers(name, measured)
        for name in self.categorical:
            counts = pc.value_counts(readings[name]).flatten()
            facts.count_levels(name, dict(zip(*(each.to_pylist() for each in counts), strict=True)))
        return Checked(readings, kept_years, self._rejected(checker), facts, checker.cells.census)

    def _years(self, checker: RowChecker) -> Floats:
        name, (first, last) = self.source.columns.year, self.source.years_read
        years = (
            checker.years(name) if name else np.full(len(checker.passed), float(self.year_in_name))
        )
        checker.reject((years < first) | (years > last), OUTSIDE_YEARS, name)
        return years

    def _measurements(self, checker: RowChecker) -> dict[str, pa.Array | Floats]:
        names, transform = self.source.columns, self.source.transformation
        if self.source.sites:
            unplaced = checker.batch.cells[names.x].is_null().to_numpy()
            checker.reject(unplaced, f"{names.site} has no position in source.sites", names.site)
        x, y = checker.position(names.x, names.y, self.system.units)
        values, censored = checker.values(names.value)
        reason = f"{names.value} is not {transform.requirement}, as {transform.name} needs"
        checker.reject(~transform.accepts(values), reason, names.value)
        columns = {"site": self._sites(checker, x, y), "x": x, "y": y, "original": values}
        columns[self.source.censored_column] = censored
        if names.standard_error:
            columns[ORIGINAL_ERROR] = self._standard_errors(checker, names.standard_error, values)
        return columns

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


def _facts(checker: RowChecker, years: NDArray[np.uint16]) -> FileFacts:
    facts = FileFacts(read=len(checker.passed) + len(checker.batch.ragged))
    sizes = np.bincount(years)
    facts.years = Counter({int(year): int(sizes[year]) for year in np.flatnonzero(sizes)})
    for each in checker.broken:
        facts.reasons[each.reason] += len(each.lines)
    if faults := [each for each in checker.broken if each.reason != OUTSIDE_YEARS]:
        first = min(faults, key=lambda each: each.lines[0])
        facts.first_fault, facts.example = int(first.lines[0]), first.first
    return facts


def value_columns(table: TableFile, columns: Columns) -> list[str]:
    """The value's column, or its column for each year."""
    if not columns.is_wide:
        return [columns.value]
    if not (years := year_columns(table.columns, columns.value)):
        raise InputError(
            f"{table.name} has no column like '{columns.value}' with a four-digit year. "
            f"It has: {', '.join(table.columns)}. Correct source.columns.value."
        )
    return list(years)


def measured_columns(table: TableFile, columns: Columns) -> list[str]:
    """Name the columns of the values and of their errors, for every year of a wide table."""
    values = value_columns(table, columns)
    years = year_columns(values, columns.value).values()
    by_year = [columns.in_year(year) for year in years] or [columns]
    return [name for each in by_year for name in each.measured.values()]


def by_year(batch: Batch, rules: Rules) -> Iterator[tuple[Batch, Rules]]:
    """For each year, the rows that have a value in its column, and the rules that read it.

    A batch with one value column stays as it is.
    """
    source, names, ragged = rules.source, batch.cells.column_names, batch.ragged
    if not source.columns.is_wide:
        yield batch, rules
    for name, year in year_columns(names, source.columns.value).items():
        filled = ~CellReader(batch, rules.notation, source.missing).values(name)[0].missing
        columns = source.columns.in_year(year)
        of_year = source.model_copy(update={"columns": columns})
        cells = batch.cells.select(of_year.column_names).filter(filled)
        yield (
            replace(batch, cells=cells, lines=batch.lines[filled], ragged=ragged),
            replace(rules, source=of_year, year_in_name=year),
        )
        ragged = ragged[:0]  # Such a line has no cells to count, so it counts once.
