"""The keys of `source` that suit some files, each with its reason."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.init.draft import Guess
from pipeline.init.families import guess_family
from pipeline.init.keys import with_any_family
from pipeline.init.layout import guess_layout
from pipeline.init.names import LONGITUDE, PRICE, is_called
from pipeline.init.request import Request
from pipeline.init.rows import MOST_BATCHES, Rows, read_rows
from pipeline.init.sample import spread
from stages.contract import InputError
from stages.ingest.opening import SourceFiles, settled
from stages.ingest.pooling import describe_groups, groups_of
from stages.ingest.selection import is_outside
from stages.ingest.source import Source
from stages.parsing.codes import codes_among
from stages.projection import System, off_the_globe
from stages.readers.archives import one_table, tables_in
from stages.readers.header import matching
from stages.readers.paths import display_name

_OTHER_TRANSFORMS = "or log, or log_return for the yearly change"
_SKEWED = 1.15
"""The ratio of mean to median beyond which logs suit a Gaussian model better."""


def guess_source(
    paths: list[Path], request: Request, scratch: Path
) -> tuple[list[Guess], list[str]]:
    """The guesses, and some lines on the extent of the data as they read it."""
    files, are_all = _some_files(paths, request, scratch)
    guesses = guess_layout(files, request)
    guessed = {guess.key for guess in guesses if not guess.is_suggestion}
    guesses += [
        Guess(key, value, "as you set it")
        for key, value in request.keys.items()
        if key not in ("columns", *guessed)
    ]
    open_roles = {guess.role for guess in guesses if guess.candidates}
    if open_roles & {"x", "y"}:
        why = "for longitude and latitude, set EPSG:4326"
        return guesses if "crs" in request.keys else [*guesses, Guess("crs", None, why)], []
    source = _as_source(guesses)
    own = None if source.crs else settled(source, files).crs
    rows = read_rows(source.model_copy(update={"crs": source.crs or own}), files)
    numbers = ["x", "y"] if "value" in open_roles else ["x", "y", "value"]
    codes = list(source.missing)
    if "missing" not in request.keys and (missing := _guess_missing(rows, numbers)):
        guesses.append(missing)
        codes = list(_as_source(guesses).missing)
    usable = _usable(rows.table, numbers, codes, source)
    if own:
        guesses.append(Guess("crs", own, "the files' own"))
    elif source.crs is None:
        guesses, usable = _with_system(guesses, source, usable)
    source = _as_source(guesses)
    usable = _selected(usable, source)
    if "value" not in open_roles and not source.format and (rows.may_be_survey or source.law):
        sizes = rows.sizes.loc[usable.index]
        given = {*request.keys, *request.roles}
        guesses = _with_family(
            guesses, guess_family(source, usable, sizes.mask(sizes.isin(codes)), given)
        )
    elif source.law and "family" not in request.keys:
        guesses.append(Guess("family", source.family, "it takes the sizes that you set"))
    if "transform" not in request.keys and _as_source(guesses).law is None:
        unknown = Guess("transform", "none", _OTHER_TRANSFORMS)
        guesses.append(unknown if "value" in open_roles else _guess_transform(source, usable))
    guesses += _suggest_where(rows, source)
    guesses.sort(key=lambda guess: (not guess.key.startswith("columns."), guess.is_suggestion))
    return guesses, [] if open_roles else _describe(source, usable, rows.whole and are_all)


def _some_files(paths: list[Path], request: Request, scratch: Path) -> tuple[SourceFiles, bool]:
    """The tables to sample, and whether they are all the tables."""
    tables: dict[str, Path] = {}
    sites = None
    if listed := request.sites:
        own = request.folder / listed.path
        sites = one_table(own, listed.path, listed, scratch)
        paths = [path for path in paths if path.resolve() != own.resolve()] or paths
    for path in spread(paths, MOST_BATCHES):
        tables |= tables_in(path, display_name(path, request.folder), request.reading, scratch)
    some = dict(spread(list(tables.items()), MOST_BATCHES))
    return SourceFiles(some, {}, sites), max(len(paths), len(tables)) <= MOST_BATCHES


def _as_source(guesses: list[Guess]) -> Source:
    keys: dict[str, Any] = {"path": ""}
    for guess in (each for each in guesses if not each.is_suggestion):
        # While the value is open, any candidate will do to read the places.
        value = guess.candidates[0] if guess.candidates and guess.role == "value" else guess.value
        block, _, key = guess.key.rpartition(".")
        (keys.setdefault(block, {}) if block else keys)[key] = value
    return with_any_family(keys)


def _guess_missing(rows: Rows, numbers: list[str]) -> Guess | None:
    found = {name: codes_among(rows.table[name].to_numpy(), name != "value") for name in numbers}
    if "value" in found:
        # A code holds for every column, and a real value must not go for a coordinate's code.
        real = rows.table.value[~rows.table.value.isin(found["value"])]
        found = {name: [code for code in found[name] if not real.eq(code).any()] for name in found}
    codes = sorted({code for each in found.values() for code in each})
    listed = [int(code) if code.is_integer() and abs(code) < 1e15 else code for code in codes]
    if not (listed or rows.no_data_words):
        return None
    return Guess("missing", [*listed, *rows.no_data_words], "they look like codes for no data")


def _usable(
    rows: pd.DataFrame, numbers: list[str], codes: list[float | str], source: Source
) -> pd.DataFrame:
    numeric = [code for code in codes if not isinstance(code, str)]
    # A file may hold a code in single precision.
    is_code = np.isclose(rows[numbers].to_numpy()[..., None], numeric, rtol=1e-6, atol=0)
    usable = rows[~is_code.any(axis=(1, 2))].dropna(subset=[*numbers, "year"])
    if usable.empty:
        raise InputError(f"No row has numbers in all of {', '.join(source.number_names)}.")
    return usable


def _selected(rows: pd.DataFrame, source: Source) -> pd.DataFrame:
    rows = rows[rows.year.between(*source.years_read)]
    if source.bounds:
        in_degrees = System.named(source.crs).units == "degrees"
        rows = rows[~is_outside(source.bounds, rows.x.to_numpy(), rows.y.to_numpy(), in_degrees)]
    if rows.empty:
        key = "bounds" if source.bounds else "years"
        raise InputError(f"No row lies within source.{key}. Correct it.")
    return rows


def _with_family(guesses: list[Guess], found: list[Guess]) -> list[Guess]:
    """Add the guesses about a family. Its column of sizes is no longer offered as a covariate."""
    taken = [each.value for each in found if each.key != "family"]
    kept = []
    for guess in guesses:
        if guess.is_suggestion and guess.key == "covariates" and isinstance(guess.value, list):
            names = [
                name
                for name in guess.value
                if not any(matching([name], str(each)) for each in taken)
            ]
            kept += [guess._replace(value=names)] if names else []
        else:
            kept.append(guess)
    return kept + found


def _suggest_where(rows: Rows, source: Source) -> list[Guess]:
    """Which unit or species to map is the user's choice, so the commonest is only suggested."""
    groups = {name: groups_of(name, mixture, source) for name, mixture in rows.mixtures.items()}
    name = max(groups, key=lambda name: len(groups[name]), default=None)
    if name is None or len(groups[name]) < 2:
        return []
    where = {column: list(kept) for column, kept in source.where.items()}
    why = f"{describe_groups(name, groups[name])}; to map one"
    return [Guess("where", {**where, name: next(iter(groups[name]))}, why, is_suggestion=True)]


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
