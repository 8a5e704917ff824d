"""The keys of `source` that suit some files, each with its reason."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.init.draft import Guess
from pipeline.init.roles import (
    LONGITUDE,
    PRICE,
    guess_axes,
    guess_others,
    is_called,
    suggest_covariates,
)
from pipeline.init.sample import Sample, spread
from stages.contract import InputError
from stages.ingest.checks import value_columns
from stages.ingest.opening import SourceFiles, open_source, settled
from stages.ingest.source import Columns, Source
from stages.projection import System, off_the_globe
from stages.readers.archives import one_table, tables_in
from stages.readers.formats import open_table
from stages.readers.geometry import with_written_points
from stages.readers.header import year_columns
from stages.readers.mlit import is_mlit
from stages.readers.paths import NETCDF_SUFFIXES, display_name, suffix_of, year_in_name
from stages.readers.reading import Reading, SiteFile
from stages.readers.table import Geometry, TableFile

Ask = Callable[[str, tuple[str, ...]], str | None]
"""Gives the user's choice among the candidates for a role, or None for no column."""

_NO_DATA_CODES = (-99999, -9999.9, -9999, -999.9, -999)
_OTHER_TRANSFORMS = "or log, or log_return for the yearly change"
_BATCH_BYTES = 2_000_000
_MOST_BATCHES = 48
_BATCHES_FOR_ROLES = 4
_SKEWED = 1.15
"""The ratio of mean to median beyond which logs suit a Gaussian model better."""


@dataclass(frozen=True)
class Request:
    """What the user said to `init`."""

    folder: Path
    keys: Mapping[str, str]
    """Keys of `source`, and the roles under `columns`."""
    ask: Ask | None
    scratch: Path

    @property
    def reading(self) -> Reading:
        return Reading.model_validate(
            {k: v for k, v in self.keys.items() if k in Reading.model_fields}
        )

    @property
    def roles(self) -> dict[str, str | None]:
        roles = {key: name for key, name in self.keys.items() if key in Columns.model_fields}
        return {
            role: None if name == "none" and role in ("year", "site") else name
            for role, name in roles.items()
        }

    def chosen(self, guess: Guess, taken: list[Guess]) -> Guess:
        if not (guess.candidates and self.ask):
            return guess
        free = tuple(name for name in guess.candidates if all(name != each.value for each in taken))
        return Guess(guess.key, self.ask(guess.role, free or guess.candidates), "as you chose")


def guess_source(paths: list[Path], request: Request) -> tuple[list[Guess], list[str]]:
    """The guesses, and some lines on the extent of the data as they read it."""
    files, are_all = _some_files(paths, request)
    guesses, declared = _guess_layout(files, request)
    keys = {key: value for key, value in request.keys.items() if key not in request.roles}
    guesses += [
        Guess(
            key,
            [each.strip() for each in value.split(",")] if key == "covariates" else value,
            "as you set it",
        )
        for key, value in keys.items()
    ]
    if declared and "crs" not in keys:
        guesses.append(Guess("crs", declared, "the files' own"))
    open_roles = {guess.role for guess in guesses if guess.candidates}
    if open_roles & {"x", "y"}:
        why = "for longitude and latitude, set EPSG:4326"
        return guesses if "crs" in keys else [*guesses, Guess("crs", None, why)], []
    source = _as_source(guesses)
    own = None if source.crs else settled(source, files).crs
    rows, whole = _read(source.model_copy(update={"crs": source.crs or own}), files)
    numbers = ["x", "y"] if "value" in open_roles else ["x", "y", "value"]
    if codes := [code for code in _NO_DATA_CODES if rows[numbers].eq(code).any(axis=None)]:
        guesses.append(Guess("missing", codes, "it looks like a code for no data"))
    usable = rows[~rows[numbers].isin(codes).any(axis=1)].dropna(subset=[*numbers, "year"])
    if usable.empty:
        raise InputError(f"No row has numbers in all of {', '.join(source.number_names)}.")
    if own:
        guesses.append(Guess("crs", own, "the files' own"))
    elif source.crs is None:
        guesses, usable = _with_system(guesses, source, usable)
    if "transform" not in keys:
        unknown = Guess("transform", "none", _OTHER_TRANSFORMS)
        guesses.append(unknown if "value" in open_roles else _guess_transform(source, usable))
    guesses.sort(key=lambda guess: guess.is_suggestion)
    return guesses, [] if open_roles else _describe(_as_source(guesses), usable, whole and are_all)


def _some_files(paths: list[Path], request: Request) -> tuple[SourceFiles, bool]:
    """The tables to sample, and whether they are all the tables."""
    tables: dict[str, Path] = {}
    sites = None
    if name := request.keys.get("sites"):
        sites = one_table(request.folder / name, name, SiteFile(path=name), request.scratch)
        paths = [
            path for path in paths if path.resolve() != (request.folder / name).resolve()
        ] or paths
    for path in spread(paths, _MOST_BATCHES):
        name = display_name(path, request.folder)
        tables |= tables_in(path, name, request.reading, request.scratch)
    some = dict(spread(list(tables.items()), _MOST_BATCHES))
    return SourceFiles(some, {}, sites), max(len(paths), len(tables)) <= _MOST_BATCHES


def _guess_layout(files: SourceFiles, request: Request) -> tuple[list[Guess], str | None]:
    """The format or the columns, and any system that a column of points names."""
    roles, reading = request.roles, request.reading
    value = list(filter(None, [roles.get("value")]))
    tables = (
        # In NetCDF, the value decides what a row is.
        open_table(
            path, name, _BATCH_BYTES, reading, value if suffix_of(path) in NETCDF_SUFFIXES else []
        )
        for name, path in files.paths.items()
    )
    if (table := next((each for each in tables if each.pieces), None)) is None:
        raise InputError(f"{next(iter(files.paths))} has a header but no rows.")
    if is_mlit(table):
        return [Guess("format", "mlit", "Japan's official land prices")], None
    sample, points = places = _sample(table, reading)
    if files.sites:
        places = _sample(open_table(*files.sites, _BATCH_BYTES), Reading())
    guesses: list[Guess] = []
    for guess in guess_axes(places[0], places[1] is not None, roles):
        guesses.append(request.chosen(guess, guesses))
    for guess in guess_others(sample, guesses, roles):
        guesses.append(request.chosen(guess, guesses))
    if "covariates" not in request.keys and (names := suggest_covariates(sample, guesses)):
        guesses.append(Guess("covariates", names, "these may help", is_suggestion=True))
    return guesses, points.crs if points and table.geometry is None else None


def _sample(table: TableFile, reading: Reading) -> tuple[Sample, Geometry | None]:
    """Some rows of a table, and its points if it has any."""
    geometry = table.geometry or with_written_points(table).geometry
    shapes = geometry.column if geometry else None
    columns = [each for each in table.columns if each != shapes and table.columns.count(each) == 1]
    sample = Sample.of(table, columns, _BATCHES_FOR_ROLES, reading)
    return sample, geometry if geometry and geometry.may_be_points else None


def _as_source(guesses: list[Guess]) -> Source:
    keys: dict[str, Any] = {"path": ""}
    for guess in (each for each in guesses if not each.is_suggestion):
        # While the value is open, any candidate will do to read the places.
        value = guess.candidates[0] if guess.candidates and guess.role == "value" else guess.value
        block, _, key = guess.key.rpartition(".")
        (keys.setdefault(block, {}) if block else keys)[key] = value
    return Source.model_validate(keys)


def _read(source: Source, files: SourceFiles) -> tuple[pd.DataFrame, bool]:
    """Rows in the long layout, and whether they are all the rows."""
    columns, parts, whole = source.columns, [], True
    fixed = [name for role, name in columns.by_role.items() if role not in columns.measured]
    for name, path in files.paths.items():
        table = open_source(path, name, _BATCH_BYTES, source, files.sites)
        if not table.pieces:
            continue
        values = value_columns(table, columns)
        table.require([*fixed, *values], "Give init files that have the same columns.")
        table.require(source.covariates, "Correct source.covariates.")
        sample = Sample.of(table, [*fixed, *values], _MOST_BATCHES // len(files.paths), source)
        places = pd.DataFrame(
            {"x": sample.coordinates(columns.x), "y": sample.coordinates(columns.y)}
        )
        if columns.site:
            places["site"] = sample.labels(columns.site).to_pandas()
        years = year_columns(values, columns.value)
        year = sample.years(columns.year) if columns.year else year_in_name(name) or 0
        parts += [places.assign(year=years.get(v, year), value=sample.numbers(v)) for v in values]
        whole &= sample.whole
    return pd.concat(parts, ignore_index=True), whole


def _with_system(
    guesses: list[Guess], source: Source, rows: pd.DataFrame
) -> tuple[list[Guess], pd.DataFrame]:
    """Degrees show in their names or their range. Nothing tells projections apart."""
    x, y = rows.x.to_numpy(), rows.y.to_numpy()
    fits, fits_swapped = (off_the_globe(*axes).mean() < 0.5 for axes in ((x, y), (y, x)))
    is_named = is_called(source.columns.x, LONGITUDE)
    if (fits or fits_swapped) and (is_named or _look_like_degrees(x, y)):
        clue = "their names and range" if is_named else "their range alone; remove it for a plane"
        system = Guess("crs", "EPSG:4326", f"longitude and latitude, by {clue}")
        if fits:
            return [*guesses, system], rows
        why = "swapped, as the other cannot be a latitude"
        swapped = [
            Guess("columns.x", source.columns.y, why),
            Guess("columns.y", source.columns.x, why),
        ]
        return [*swapped, *guesses[2:], system], rows.rename(columns={"x": "y", "y": "x"})
    remedy = "If they are degrees, set EPSG:4326" if fits else "Set its EPSG code if you know it"
    why = f"the coordinate system cannot be known, so x and y count as planar. {remedy}"
    return [*guesses, Guess("crs", None, why)], rows


def _look_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """A plane with such small numbers starts near its origin, or counts in whole steps."""
    low, high = np.quantile([x, y], [0.02, 0.98], axis=1)
    gaps = np.maximum(np.maximum(low, -high), 0)
    is_fine = np.mean((np.round(x * 2, 6) % 1 > 0) & (np.round(y * 2, 6) % 1 > 0)) > 0.5
    return bool(is_fine and (gaps > high - low).any())


def _guess_transform(source: Source, rows: pd.DataFrame) -> Guess:
    positive = (rows.value > 0).mean() > 0.99
    priced = is_called(source.columns.value, PRICE)
    if positive and priced and "site" in rows and _share_followed(rows) > 0.5:
        why = "prices of sites followed over the years; `log` maps their level, not their change"
        return Guess("transform", "log_return", why)
    if positive and (priced or rows.value.mean() > _SKEWED * rows.value.median()):
        return Guess("transform", "log", "positive amounts; `none` leaves them as they are")
    return Guess("transform", "none", _OTHER_TRANSFORMS)


def _share_followed(rows: pd.DataFrame) -> float:
    """The share of rows whose site has a value in the year before."""
    before = pd.MultiIndex.from_arrays([rows.site, rows.year + 1])
    return float(np.mean(pd.MultiIndex.from_frame(rows[["site", "year"]]).isin(before)))


def _describe(source: Source, rows: pd.DataFrame, whole: bool) -> list[str]:
    units = System.named(source.crs).units
    sites = f" at {rows.site.nunique():,} sites" if "site" in rows else ""
    spans = [
        (source.columns.x, rows.x, units),
        (source.columns.y, rows.y, units),
        (source.columns.value, rows.value, ""),
        *([("years", rows.year, "")] if rows.year.any() else []),
    ]
    return [
        f"Extent of {'all' if whole else 'a sample of'} {len(rows):,} usable rows{sites}:",
        *(
            f"  {name}: {of.min():.9g} to {of.max():.9g} {unit}".rstrip()
            for name, of, unit in spans
        ),
    ]
