"""The checked rows of every file, by year. Only new and changed files are parsed."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from stages.contract import Context, InputError, Stored
from stages.ingest.checks import Rules, by_year
from stages.ingest.facts import FileFacts, SourceFacts
from stages.ingest.fingerprints import with_fingerprints
from stages.ingest.opening import SourceFiles, open_source
from stages.ingest.pooling import watched_columns
from stages.ingest.source import Source
from stages.ingest.wide import measured_columns, notes_on_years
from stages.parsing.notation import Census, Notation
from stages.projection import System
from stages.readers.paths import suffix_of, year_in_name
from stages.readers.table import Piece, TableFile
from stages.scratch.chunks import (
    FILE_ROWS,
    Chunk,
    batch_bytes,
    batches_of,
    divide,
    load,
    spill,
    spill_groups,
)
from stages.storage import write_table
from stages.tasks import key_of, run_tasks


@dataclass
class FileRows:
    """Where the checked rows of one file are, in the order of their lines."""

    facts: FileFacts = field(default_factory=FileFacts)
    years: dict[int, list[Chunk]] = field(default_factory=dict)
    rejected: list[Chunk] = field(default_factory=list)
    census: Census = field(default_factory=Census)

    def add(self, later: "FileRows") -> None:
        self.facts.add(later.facts)
        self.census.add(later.census)
        self.rejected += later.rejected
        for year, chunks in later.years.items():
            self.years.setdefault(year, []).extend(chunks)


@dataclass(frozen=True)
class Readings:
    """The rows of the whole source that passed their checks, with files in name order."""

    hashes: dict[str, str]
    files: dict[str, FileRows]
    unchanged: list[str]
    """The files whose rows were taken from the last run."""
    categorical: list[str]

    @property
    def years(self) -> list[int]:
        return sorted({year for rows in self.files.values() for year in rows.years})

    @cached_property
    def totals(self) -> FileFacts:
        totals = FileFacts()
        for rows in self.files.values():
            totals.add(rows.facts)
        return totals

    def of_year(self, year: int) -> list[Chunk]:
        return [chunk for rows in self.files.values() for chunk in rows.years.get(year, ())]

    def key(self, year: int) -> str:
        """Changes whenever the year's rows may have."""
        hashes = {
            name: self.hashes[name] for name, rows in self.files.items() if year in rows.years
        }
        return key_of(hashes, self.categorical)


def gather_readings(
    source: Source, files: SourceFiles, system: System, before: SourceFacts, context: Context
) -> Readings:
    """Check the source, taking from the last run what still holds.

    Whether a covariate is categorical depends on all its cells, so the files are read with the
    last run's answer, and once more if that proves wrong.
    """
    guess = sorted({*source.categorical, *before.categorical})
    readings = _gather(source, files, system, guess, before, context)
    balance = readings.totals.words_over_numbers
    found = sorted({*source.categorical, *(name for name in balance if balance[name] > 0)})
    return (
        readings
        if found == guess
        else _gather(source, files, system, found, SourceFacts(), context)
    )


def write_readings(readings: Readings, context: Context) -> None:
    keys = {year: readings.key(year) for year in readings.years}
    destination = context.destination("readings")
    writes = [
        partial(_write_part, chunks, destination.file(part, year))
        for year in context.stale_years("readings", keys)
        for part, chunks in enumerate(batches_of(readings.of_year(year), FILE_ROWS))
    ]
    run_tasks(context, "write readings", writes)


def _write_part(chunks: list[Chunk], path: Path) -> None:
    write_table(load(chunks), path)


def _gather(
    source: Source,
    files: SourceFiles,
    system: System,
    categorical: list[str],
    before: SourceFacts,
    context: Context,
) -> Readings:
    hashes = files.hashes
    unchanged = [name for name in hashes if before.hashes.get(name) == hashes[name]]
    dated = source.columns.year is not None or source.columns.is_wide
    years = Counter[str]() if dated else _years_in_names(list(hashes))
    notation = Notation.declared(source, source.years and source.years_read)
    fresh = [
        Rules(source, name, years[name], system, tuple(categorical), notation)
        for name in sorted(hashes.keys() - unchanged)
    ]
    stored = _stored_rows(before, context.previous["readings"]) if unchanged else {}
    rows = stored | _parse_files(fresh, files, context)
    return Readings(hashes, {name: rows[name] for name in hashes}, unchanged, categorical)


def _years_in_names(names: list[str]) -> Counter[str]:
    """Each file's year, or 0 for all if no name has one."""
    years = {name: year for name in names if (year := year_in_name(name)) is not None}
    if years and (others := [name for name in names if name not in years]):
        raise InputError(
            f"The name of {others[0]} does not give one year, though that of {next(iter(years))} "
            "does. Rename it, or set source.columns.year."
        )
    return Counter(years)


def _stored_rows(before: SourceFacts, stored: Stored) -> dict[str, FileRows]:
    """Find each file's rows in the last `readings`, where files follow in name order."""
    files = {name: FileRows(before.files[name]) for name in sorted(before.files)}
    for year in stored.years:
        present = [rows for rows in files.values() if rows.facts.years[year]]
        sizes = (rows.facts.years[year] for rows in present)
        shares = divide(map(Chunk.of, stored.of_year(year)), sizes)
        for rows, chunks in zip(present, shares, strict=True):
            rows.years[year] = chunks
    return files


@dataclass(frozen=True)
class _Opened:
    rules: Rules
    table: TableFile
    names: list[str]
    """The columns to read."""


def _parse_files(fresh: list[Rules], files: SourceFiles, context: Context) -> dict[str, FileRows]:
    opens = (
        partial(_open, files.paths[rules.file], files.sites, rules, batch_bytes(context))
        for rules in fresh
    )
    opened = run_tasks(context, "open files", opens)
    parsed = _check(opened, context, "plain")
    settled = [_with_notation(each, parsed[each.rules.file].census) for each in opened]
    again = [new for new, old in zip(settled, opened, strict=True) if new.rules != old.rules]
    parsed |= _check(again, context, "settled")
    for each in settled:
        rows, source = parsed[each.rules.file], each.rules.source
        rows.facts.notes = [*each.table.notes, *sorted(rows.census.notes)]
        amounts = rows.census.counted - {
            source.columns.x,
            source.columns.y,
            *each.rules.categorical,
        }
        rows.facts.units = {
            name: each.rules.notation.units.get(name, "") for name in sorted(amounts)
        }
    return parsed


def _with_notation(opened: _Opened, census: Census) -> _Opened:
    rules = opened.rules
    notation = census.settle(rules.notation, rules.file, rules.source.covariates)
    return replace(opened, rules=replace(rules, notation=notation))


def _check(files: list[_Opened], context: Context, label: str) -> dict[str, FileRows]:
    jobs = [(piece, each.names, each.rules) for each in files for piece in each.table.pieces]
    parses = (
        partial(_parse_piece, *job, context.scratch / f"read-{label}-{number}")
        for number, job in enumerate(jobs)
    )
    parsed = {each.rules.file: FileRows() for each in files}
    for (*_, rules), rows in zip(jobs, run_tasks(context, "check rows", parses), strict=True):
        parsed[rules.file].add(rows)
    return parsed


def _open(path: Path, sites: tuple[Path, str] | None, rules: Rules, size: int) -> _Opened:
    source = rules.source
    table = open_source(path, rules.file, size, source, sites)
    if not table.pieces:
        return _Opened(rules, table, [])
    columns = source.columns
    roles = [name for role, name in columns.by_role.items() if role not in columns.measured]
    roles = list(dict.fromkeys([*roles, *measured_columns(table, source)]))
    table.require(roles, "Correct source.columns.")
    table.require(source.covariates, "Correct source.covariates.")
    table.require(source.where, "Correct source.where.")
    watched = [name for name in watched_columns(table.columns, source) if name not in roles]
    names = list(dict.fromkeys([*roles, *source.covariates, *source.where, *watched]))
    table = replace(table, notes=(*table.notes, *notes_on_years(table.columns, source)))
    table = with_fingerprints(table, suffix_of(path), source)
    return _Opened(replace(rules, watched=tuple(watched)), table, names)


def _parse_piece(piece: Piece, names: list[str], rules: Rules, stem: Path) -> FileRows:
    rows = FileRows()
    parts = (part for batch in piece.batches(names) for part in by_year(batch, rules))
    for number, (batch, its_rules) in enumerate(parts):
        checked = its_rules.check(batch)
        years = spill_groups(checked.readings, checked.years, Path(f"{stem}-{number}"))
        rejected = spill(checked.rejected, stem.with_name(f"rejected-{stem.name}-{number}"))
        rows.add(
            FileRows(
                checked.facts, {year: [years[year]] for year in years}, [rejected], checked.census
            )
        )
    return rows
