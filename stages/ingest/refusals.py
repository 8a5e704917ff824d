"""What the source as a whole must satisfy, beyond the rules for each row."""

from itertools import pairwise

from stages import rejections
from stages.contract import Context, InputError
from stages.ingest.facts import FileFacts, YearFacts, all_reasons
from stages.ingest.families import KEEP_ZEROS, require_possible_rows, require_some_variation
from stages.ingest.pooling import check_pooling
from stages.ingest.readings import Readings
from stages.ingest.selection import absent_values
from stages.ingest.source import Source
from stages.parsing.gaps import gap_notices
from stages.parsing.notation import are_comparable
from stages.parsing.swaps import check_source
from stages.readers.header import year_columns


def require_sound_readings(readings: Readings, source: Source, context: Context) -> None:
    """Stop at what is surely wrong, and give notice of what may be."""
    for notice in absent_values(source.where, readings.totals.matches):
        context.notice(notice)
    if law := source.law:
        files = {name: rows.facts.family for name, rows in readings.files.items()}
        require_possible_rows(files, law, source.columns)
    _require_few_faults(readings, source)
    if law:
        totals = readings.totals
        require_some_variation(totals.family, totals.years.total(), source.columns.quantity)
    _require_one_unit(readings, source)
    _check_gaps(readings, context)
    for notice in check_pooling(readings.totals.mixtures, source):
        context.notice(notice)
    _require_clear_century(readings.years, source)
    _check_axes(readings, context)


def _require_few_faults(readings: Readings, source: Source) -> None:
    for name, rows in readings.files.items():
        if rows.facts.first_fault:
            totals, example = readings.totals, f"{name}, {rows.facts.example}"
            remedy = None
            if 2 * totals.refused_zeros > totals.faults.total():
                remedy = f"{KEEP_ZEROS} If they mean no data, list 0 under source.missing."
            rejections.require_few_faults(
                totals.judged, totals.faults, source.max_rejected, example, remedy
            )
            return


def _check_gaps(readings: Readings, context: Context) -> None:
    for name, gaps in readings.totals.gaps.items():
        if 0 < gaps.rows == readings.totals.years.total():
            raise InputError(
                f"The covariate '{name}' has no value in any row. Fill it, or take it out of "
                "source.covariates."
            )
    for notice in gap_notices((name, rows.facts.gaps) for name, rows in readings.files.items()):
        context.notice(notice)


def _require_one_unit(readings: Readings, source: Source) -> None:
    first_with: dict[str, dict[str, str]] = {}
    for file, rows in readings.files.items():
        for column, unit in rows.facts.units.items():
            seen = first_with.setdefault(_amount_in(column, source), {})
            here = seen.setdefault(
                unit, f"{file} has {column} in '{unit}'".replace("''", "no unit")
            )
            if others := [seen[other] for other in seen if not are_comparable(unit, other)]:
                raise InputError(f"{others[0]}, but {here}. Convert them to one unit.")


def _amount_in(column: str, source: Source) -> str:
    """Name what a column holds, alike for all columns that must share a unit."""
    size = source.columns.size
    if size and (column == size or year_columns([column], size)):
        return size
    return column if column in source.covariates else ""


def _check_axes(readings: Readings, context: Context) -> None:
    files = {name: rows.facts for name, rows in readings.files.items()}
    samples = {(name, year): each for name in files for year, each in files[name].places.items()}
    if samples:
        check_source(samples, {part: files[part[0]].years[part[1]] for part in samples}, context)


def _require_clear_century(years: list[int], source: Source) -> None:
    """Years may count from any start, but 98, 99, 0, 1 is hardly such a count."""
    gaps = [later - year for year, later in pairwise(years)]
    if source.dates is None and gaps and years[-1] < 100 and max(gaps) > 50:
        raise InputError(
            f"{source.columns.year} has the years '{years[0]:02}' and '{years[-1]}'. Set "
            "source.dates to two_digits if they lack their century, or else to years."
        )


def require_points(files: FileFacts, years: YearFacts, source: Source) -> None:
    if years.kept:
        return
    keys = [key for key in ("years", "where", "bounds") if getattr(source, key)] or ["columns"]
    remedy = f"Check {' and '.join(f'source.{key}' for key in keys)}."
    if years.reasons:
        remedy = "log_return needs the same site ids in two consecutive years or surveys."
    reasons = rejections.describe(all_reasons(files, years))
    first = f" See {files.example}." if files.example else ""
    raise InputError(f"None of the {files.read:,} rows can be used: {reasons}.{first} {remedy}")
