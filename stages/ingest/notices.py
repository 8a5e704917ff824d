"""The account that `ingest` gives of what it read, and of what it made of that."""

import re

from stages import rejections
from stages.contract import Context
from stages.ingest.facts import MOST_NEGATIVES, SITES_NAMED, FileFacts, YearFacts, all_reasons
from stages.ingest.families import KEEP_ZEROS
from stages.ingest.readings import Readings
from stages.ingest.seasons import describe_uneven_years, uneven_years
from stages.ingest.source import Source
from stages.ingest.unit_changes import doubt_units
from stages.parsing.codes import is_like_a_code
from stages.projection import System

_LONGITUDE = re.compile(r"lon|long|lng|longitude", re.IGNORECASE)
_BOOM, _CHANGE_OF_EFFORT = 300.0, 50.0
"""The factors by which a survey's amounts and its exposures may really change in a year."""
_FEW_ZEROS = 0.01


def give_notices(
    context: Context, source: Source, system: System, readings: Readings, years: YearFacts
) -> None:
    files = readings.totals
    reasons = all_reasons(files, years)
    kept = years.kept - years.in_gaps
    counts = f"{files.read:,} rows read, {kept:,} kept, {reasons.total():,} rejected"
    context.notice(f"{counts}: {rejections.describe(reasons)}." if reasons else f"{counts}.")
    _tell_readings(context, source, readings)
    _tell_stray_sites(context, years.stray_sites)
    _tell_undeclared_codes(context, source, files)
    if files.refused_zeros > _FEW_ZEROS * files.judged:
        context.notice(
            f"{files.refused_zeros:,} rows are left out because zero has no logarithm, so the "
            f"results describe only the positive values. {KEEP_ZEROS}"
        )
    if limits := files.censored:
        context.notice(
            f"{limits[-1]:,} values are below a limit and {limits[1]:,} above one. They are kept "
            f"as bounds, and marked in the column {source.censored_column}."
        )
    if years.repeated_sites:
        context.notice(
            f"A site has several rows in one year ({years.repeated_sites:,} in all). Each row gets "
            "a return, and the next year's is measured from their geometric mean."
        )
    if source.columns.year is None and readings.years == [0]:
        context.notice("No year column is set and no file name gives a year, so the year is 0.")
    if system.units != "degrees" and _LONGITUDE.fullmatch(source.columns.x):
        context.notice(
            f"'{source.columns.x}' is not read as a longitude. If it is one, set source.crs to "
            "EPSG:4326, or distances will be wrong."
        )


def doubt_years(source: Source, files: FileFacts) -> list[str]:
    """Give the warnings about years that may not be comparable with the others."""
    uneven = uneven_years(files.months)
    months = [describe_uneven_years(uneven, source.columns.year or "")] if uneven else []
    names, law = source.columns, source.law
    if law is None:
        return [*doubt_units(files.values, uneven, names.quantity), *months]
    # Counts and trials have no units.
    amounts = [] if law.is_count else doubt_units(files.values, uneven, names.quantity, _BOOM)
    if names.exposure:
        amounts += doubt_units(files.sizes, uneven, names.exposure, _CHANGE_OF_EFFORT)
    return [*amounts, *months]


def _tell_readings(context: Context, source: Source, readings: Readings) -> None:
    files_with: dict[str, list[str]] = {}
    for name, rows in readings.files.items():
        for note in rows.facts.notes:
            files_with.setdefault(note, []).append(name)
    for note, (first, *others) in files_with.items():
        context.notice(f"{first}{f' and {len(others):,} more' if others else ''}: {note}.")
    for name in readings.categorical:
        if merged := list(readings.totals.respellings(name).items()):
            shown = ", ".join(f"'{level}' as '{usual}'" for level, usual in merged[:3])
            context.notice(
                f"Categories of {name} that differ only in case or spaces count as one: "
                f"{shown}{', ...' * (len(merged) > 3)}."
            )
    if source.dates is None and 1 < readings.years[0] <= readings.years[-1] < 100:
        context.notice(
            f"The years run from {readings.years[0]} to {readings.years[-1]}. If they lack their "
            "century, set source.dates to two_digits."
        )


def _tell_stray_sites(context: Context, sites: list[str]) -> None:
    if sites:
        shown = [*map(repr, sites[:SITES_NAMED]), *["..."] * (len(sites) > SITES_NAMED)]
        context.notice(
            f"Sites too far away to share one projection with the rest are set aside: "
            f"{', '.join(shown)}. To map another region, set source.bounds."
        )


def _tell_undeclared_codes(context: Context, source: Source, files: FileFacts) -> None:
    """A code is likely where it is repeated, and is the only number below zero."""
    codes = dict(files.negatives)
    rows, are_alone = sum(codes.values()), len(codes) < MOST_NEGATIVES
    if (
        are_alone
        and 1 < rows < files.years.total()
        and all(map(is_like_a_code, codes))
        and min(codes) < -1
    ):
        shown = ", ".join(f"{code:g}" for code in codes)
        context.notice(
            f"{source.columns.quantity} is {shown} in {rows:,} rows, and never else below zero. "
            f"If that means no data, set source.missing to [{shown}]."
        )
