"""Write a simulated panel or survey, one file a year, with a catalog that runs on it."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as pv
import pyarrow.parquet as pq

from haarcast.evaluation.simulation import PanelChunk, SurveyChunk, simulate_panel, simulate_survey
from haarcast.observation.families import family_named
from pipeline import reporter
from pipeline.errors import abridge, suggest
from stages.contract import InputError

MAX_CSV_ROWS = 1_000_000
CATALOG_NAME = "catalog.yaml"
CATALOG = """\
# These {subject} are simulated. They describe no real place, and come from
#   haarcast simulate FOLDER {options}
version: 1
source:
  path: {stem}_*.{suffix}  # one file a year
  columns: {{x: lon, y: lat, year: year, {measured}, site: site}}
  crs: EPSG:4326  # longitude and latitude in degrees
  {law}
output: data/output  # where `haarcast run` writes its datasets
"""
RETURNS = "transform: log_return  # 100 times the yearly change in log price"
LEVELS = "transform: log  # a single year has no returns"
_SURVEY_COLUMNS = {
    "poisson": ("count", "effort"),
    "negative_binomial": ("count", "effort"),
    "binomial": ("positive", "tested"),
    "tweedie": ("catch", "effort"),
}
"""The names of the value and of its size."""


def write_panel(folder: Path, sites: int, years: int, seed: int, family: str = "gaussian") -> int:
    """Write the files and their catalog into `folder`, and return the number of rows."""
    if family not in (known := ["gaussian", *_SURVEY_COLUMNS]):
        raise InputError(f"--family: unknown family {family!r}. {suggest(family, known)}")
    options = f"--sites {sites} --years {years} --seed {seed}"
    if family in _SURVEY_COLUMNS:
        value, size = _SURVEY_COLUMNS[family]
        stem, subject, law = "survey", "surveys", f"family: {family}"
        options += f" --family {family}"
        measured = f"value: {value}, {family_named(family).size_role}: {size}"
        survey = simulate_survey(sites, years, seed, family)
        tables = (_table(each, {value: each.value, size: each.size}) for each in survey)
    else:
        stem, subject, law = "prices", "prices", RETURNS if years > 1 else LEVELS
        measured, panel = "value: price", simulate_panel(sites, years, seed)
        tables = (_table(each, {"price": each.price}) for each in panel)
    # Other years' files would not be overwritten, but the new catalog would read them.
    check_vacant(folder, (CATALOG_NAME, f"{stem}_*.csv", f"{stem}_*.parquet"))
    suffix = "csv" if sites * years <= MAX_CSV_ROWS else "parquet"
    text = CATALOG.format(
        subject=subject, options=options, stem=stem, suffix=suffix, measured=measured, law=law
    )
    folder.mkdir(parents=True, exist_ok=True)
    # Written aside, so that an interrupted attempt leaves nothing in the way of the next.
    with tempfile.TemporaryDirectory(prefix=".simulate-", dir=folder) as name:
        aside = Path(name)
        rows = _write_years(aside / stem, suffix, tables, years)
        (aside / CATALOG_NAME).write_text(text, encoding="utf-8")
        for path in [*aside.glob(f"{stem}_*"), aside / CATALOG_NAME]:
            path.rename(folder / path.name)
    return rows


def check_vacant(folder: Path, patterns: Iterable[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to simulate into.")
    if found := [path.name for pattern in patterns for path in sorted(folder.glob(pattern))]:
        raise InputError(
            f"{folder} already holds {abridge(found)}. Choose another folder, or remove them."
        )


def _write_years(stem: Path, suffix: str, tables: Iterable[pa.Table], years: int) -> int:
    write = _write_csv if suffix == "csv" else _write_parquet
    by_year = groupby(filter(len, tables), lambda table: table["year"][0].as_py())
    rows = 0
    with reporter.progress("simulate") as progress:
        for done, (year, of_year) in enumerate(by_year, start=1):
            rows += write(Path(f"{stem}_{year}.{suffix}"), of_year)
            progress(done, years)
    return rows


def _table(chunk: PanelChunk | SurveyChunk, measured: dict[str, object]) -> pa.Table:
    years = pa.repeat(int(chunk.year), len(chunk.site))
    columns = {"site": chunk.site, "year": years, "lon": chunk.lon, "lat": chunk.lat}
    return pa.table(columns | measured)


def _write_csv(path: Path, tables: Iterator[pa.Table]) -> int:
    table = pa.concat_tables(tables)  # Only small panels are written as CSV.
    with path.open("wb") as file:
        file.write(f"{','.join(table.column_names)}\n".encode())  # Arrow would quote the names.
        pv.write_csv(table, file, pv.WriteOptions(include_header=False))
    return len(table)


def _write_parquet(path: Path, tables: Iterator[pa.Table]) -> int:
    first, rows = next(tables), 0
    with pq.ParquetWriter(path, first.schema, use_dictionary=["year"]) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
            rows += len(table)
    return rows
