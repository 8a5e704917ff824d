"""A sample of the source's rows, read with the columns that were guessed."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pipeline.init.sample import Sample
from pipeline.init.sizes import possible_sizes
from pipeline.init.tables import BATCH_BYTES
from stages.contract import InputError
from stages.ingest.mixtures import Mixture, place_hashes
from stages.ingest.opening import SourceFiles, open_source
from stages.ingest.pooling import watched_columns
from stages.ingest.selection import Matches, absent_values, rows_where
from stages.ingest.source import Source
from stages.ingest.wide import column_years, value_columns
from stages.parsing.codes import NO_DATA_WORDS
from stages.readers.decimals import CURRENCY
from stages.readers.paths import year_in_name
from stages.readers.table import TableFile

MOST_BATCHES = 48

_OF_THE_ROW = ("x", "y", "year", "site")


@dataclass(frozen=True)
class Rows:
    table: pd.DataFrame
    """In the long layout: `x`, `y`, `year`, `value`, and `site` if there are ids."""
    whole: bool
    """Whether these are all the rows of the files."""
    no_data_words: list[str]
    """Those that the values hold."""
    mixtures: dict[str, Mixture]
    """Of the columns that may name units or species."""
    sizes: pd.DataFrame
    """For the same rows, the columns of every file that may hold exposures or trials."""
    may_be_survey: bool
    """Whether the values are free of currency signs and detection limits."""


def read_rows(source: Source, files: SourceFiles) -> Rows:
    opened = (
        open_source(path, name, BATCH_BYTES, source, files.sites)
        for name, path in files.paths.items()
    )
    tables = [table for table in opened if table.pieces]
    parts, words, whole = [], set(), True
    mixtures: dict[str, Mixture] = {}
    sizes, may_be_survey = [], True
    for table in tables:
        values, watched = value_columns(table, source), watched_columns(table.columns, source)
        names = [name for role, name in source.columns.by_role.items() if role in _OF_THE_ROW]
        names += values
        table.require(names, "Give init files that have the same columns.")
        table.require(source.covariates, "Correct source.covariates.")
        table.require(source.where, "Correct source.where.")
        batches = MOST_BATCHES // len(files.paths)
        beside = possible_sizes(table.columns, source)
        more = [*watched, *(name for of_year in beside for name in of_year.values())]
        sample = Sample.of(table, [*names, *more], batches, source, source.where)
        whole &= sample.whole
        if not sample.batches:
            continue
        parts += _long_rows(sample, values, source)
        for name, of_year, part in zip(values, beside, parts[-len(values) :], strict=True):
            sizes.append(pd.DataFrame(_readable(sample, of_year), part.index))
            may_be_survey &= not _has_money_or_limits(sample, name)
            held = pc.unique(sample.labels(name).filter(np.isnan(sample.numbers(name))))
            words |= {word for word in held.to_pylist() if word.lower() in NO_DATA_WORDS}
        # Only the labels are told here. The run judges the values and places.
        ones = np.ones(len(parts[-1]))
        places = place_hashes(np.arange(len(ones), dtype=float), ones)
        for name in watched:
            found = Mixture.of(sample.labels(name), ones, places, None)
            mixtures.setdefault(name, Mixture()).add(found)
    if not parts:
        raise _nothing_kept(tables[0], source)
    rows, shared = (pd.concat(each, ignore_index=True, join="inner") for each in (parts, sizes))
    return Rows(rows, whole, sorted(words), mixtures, shared, may_be_survey)


def _readable(sample: Sample, columns: dict[str, str]) -> dict[str, np.ndarray]:
    """Read some columns that nobody asked for, leaving out any whose notation is unclear."""
    numbers = {}
    for key, name in columns.items():
        with suppress(InputError):
            numbers[key] = sample.numbers(name)
    return numbers


def _has_money_or_limits(sample: Sample, name: str) -> bool:
    is_limit = pc.match_substring_regex(sample.labels(name), "^[<>≤≥]")
    return bool(re.search(CURRENCY, sample.units.get(name, "")) or pc.any(is_limit).as_py())


def _long_rows(sample: Sample, values: list[str], source: Source) -> list[pd.DataFrame]:
    columns = source.columns
    places = pd.DataFrame({"x": sample.coordinates(columns.x), "y": sample.coordinates(columns.y)})
    if columns.site:
        places["site"] = sample.labels(columns.site).to_pandas()
    years = column_years(values, source)
    year = sample.years(columns.year) if columns.year else year_in_name(sample.file) or 0
    return [
        places.assign(year=years.get(name, year), value=sample.numbers(name)) for name in values
    ]


def _nothing_kept(table: TableFile, source: Source) -> InputError:
    matches = {name: Matches() for name in source.where}
    for batch in Sample.of(table, list(source.where), MOST_BATCHES, source).batches:
        for name, wanted in source.where.items():
            matches[name].add(rows_where(batch, name, wanted)[1])
    findings = list(absent_values(source.where, matches))
    return InputError(" ".join([*findings, "No row meets all of source.where."]))
