"""The keys that say where a file's data is: its format, header, columns and table of sites."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from pipeline.init.draft import Guess
from pipeline.init.request import Request
from pipeline.init.roles import guess_axes, guess_others, suggest_covariates
from pipeline.init.sample import Sample
from pipeline.init.site_ids import matching_ids
from pipeline.init.tables import lacks_header, open_likeliest
from stages.contract import InputError
from stages.ingest.opening import SourceFiles
from stages.readers.geometry import placed, with_written_points
from stages.readers.header import matching
from stages.readers.mlit import is_mlit
from stages.readers.reading import Reading, SiteFile
from stages.readers.table import TableFile

AnyReading = TypeVar("AnyReading", bound=Reading)

_BATCHES_FOR_ROLES = 4
_POINTS = ("\0x", "\0y")  # No real column has these names.


def guess_layout(files: SourceFiles, request: Request) -> list[Guess]:
    """The format or the columns, and what else is needed to read them."""
    roles, listed = request.roles, request.sites
    name, path = next(iter(files.paths.items()))
    reading = _with_header_known(path, name, request.reading)
    needs_axes = listed is None and not roles.keys() >= {"x", "y"}
    tables = (
        open_likeliest(path, name, reading, roles.get("value"), needs_axes)
        for name, path in files.paths.items()
    )
    if (table := next((each for each in tables if each.pieces), None)) is None:
        raise InputError(f"{name} has a header but no rows.")
    if is_mlit(table):
        return [Guess("format", "mlit", "Japan's official land prices")]
    sample = places = _sample(table, reading, _BATCHES_FOR_ROLES, request.where)
    site, keys = None, []
    if files.sites and listed:
        listed = _with_header_known(*files.sites, listed)
        sites = open_likeliest(*files.sites, listed, None, needs_axes=True)
        places = _sample(sites, listed, sys.maxsize, {})
        site, block = _guess_join(sample, places, listed, request)
        keys.append(block)
    guesses: list[Guess] = []
    for guess in guess_axes(places, bool(places.points), roles):
        guesses.append(request.chosen(guess, guesses))
    for guess in guess_others(sample, guesses, roles, site):
        guesses.append(request.chosen(guess, guesses))
    if "covariates" not in request.keys and (names := suggest_covariates(sample, guesses)):
        keys.append(Guess("covariates", names, "these may help", is_suggestion=True))
    if reading != request.reading:
        keys.append(Guess("header", False, "the first row is data, so columns go by position"))
    written = None if table.geometry or files.sites else with_written_points(table).geometry
    if written and written.crs and "crs" not in request.keys:
        keys.append(Guess("crs", written.crs, "the files' own"))
    return guesses + keys


def _with_header_known(path: Path, name: str, reading: AnyReading) -> AnyReading:
    if "header" in reading.model_fields_set or not lacks_header(path, name, reading):
        return reading
    return reading.model_copy(update={"header": False})


def _sample(
    table: TableFile, reading: Reading, batches: int, where: dict[str, tuple[str, ...]]
) -> Sample:
    """Some rows of a table, with its points if it has any."""
    table = table if table.geometry else with_written_points(table)
    geometry = table.geometry
    shapes = geometry.column if geometry else None
    columns = [each for each in table.columns if each != shapes and table.columns.count(each) == 1]
    own = {found[0]: where[name] for name in where if (found := matching(columns, name))}
    points = _POINTS if geometry and geometry.may_be_points else ()
    if geometry and points:
        table = placed(table, _POINTS, geometry.crs)
    sample = Sample.of(table, [*columns, *points], batches, reading, own)
    if not sample.batches:  # Another file may have the rows that are wanted.
        sample = Sample.of(table, [*columns, *points], batches, reading)
    return replace(sample, columns=tuple(columns), points=points)


def _guess_join(
    rows: Sample, sites: Sample, listed: SiteFile, request: Request
) -> tuple[Guess | None, Guess]:
    """The column of ids among the rows, if the sites show it, and the block `sites`."""
    block, given = listed.model_dump(exclude_defaults=True), request.roles.get("site")
    names = matching(rows.columns, given) if given else list(rows.columns)
    keys = matching(sites.columns, listed.site) if listed.site else list(sites.columns)
    site, reason = None, "as you set it"
    if pair := matching_ids(rows, names, sites, keys):
        site = Guess("columns.site", pair[0], f"its ids are listed in {sites.file}")
        if listed.site is None and not matching(pair[1:], pair[0]):
            block["site"], reason = pair[1], f"{pair[1]} holds the ids of {pair[0]}"
    path = block.pop("path")
    return site, Guess("sites", {"path": path, **block} if block else path, reason)
