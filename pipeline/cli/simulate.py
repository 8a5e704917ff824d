"""Write a simulated panel, one file a year, with a catalog that runs on it."""

import tempfile
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as pv
import pyarrow.parquet as pq

from haarcast.evaluation.simulation import PanelChunk, simulate_panel
from pipeline import reporter
from pipeline.errors import abridge
from stages.contract import InputError

MAX_CSV_ROWS = 1_000_000
CATALOG_NAME = "catalog.yaml"
SCHEMA = pa.schema(
    {
        "site": pa.int64(),
        "year": pa.int64(),
        "lon": pa.float64(),
        "lat": pa.float64(),
        "price": pa.float64(),
    }
)
CATALOG = """\
# These prices are simulated. They describe no real place, and come from
#   haarcast simulate FOLDER --sites {sites} --years {years} --seed {seed}
version: 1
source:
  path: prices_*.{suffix}  # one file a year
  columns: {{x: lon, y: lat, year: year, value: price, site: site}}
  crs: EPSG:4326  # longitude and latitude in degrees
  transform: {transform}
output: data/output  # where `haarcast run` writes its datasets
"""
RETURNS = "log_return  # 100 times the yearly change in log price"
LEVELS = "log  # a single year has no returns"


def write_panel(folder: Path, sites: int, years: int, seed: int) -> int:
    """Write the files and their catalog into `folder`, and return the number of rows."""
    # Other years' files would not be overwritten, but the new catalog would read them.
    check_vacant(folder, (CATALOG_NAME, "prices_*.csv", "prices_*.parquet"))
    suffix = "csv" if sites * years <= MAX_CSV_ROWS else "parquet"
    transform = RETURNS if years > 1 else LEVELS
    text = CATALOG.format(sites=sites, years=years, seed=seed, suffix=suffix, transform=transform)
    folder.mkdir(parents=True, exist_ok=True)
    # Written aside, so that an interrupted attempt leaves nothing in the way of the next.
    with tempfile.TemporaryDirectory(prefix=".simulate-", dir=folder) as name:
        aside = Path(name)
        rows = _write_years(aside, suffix, simulate_panel(sites, years, seed), years)
        (aside / CATALOG_NAME).write_text(text, encoding="utf-8")
        for path in [*aside.glob("prices_*"), aside / CATALOG_NAME]:
            path.rename(folder / path.name)
    return rows


def check_vacant(folder: Path, patterns: Iterable[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to simulate into.")
    if found := [path.name for pattern in patterns for path in sorted(folder.glob(pattern))]:
        raise InputError(
            f"{folder} already holds {abridge(found)}. Choose another folder, or remove them."
        )


def _write_years(folder: Path, suffix: str, chunks: Iterable[PanelChunk], years: int) -> int:
    write = _write_csv if suffix == "csv" else _write_parquet
    rows = 0
    with reporter.progress("simulate") as progress:
        for done, (year, of_year) in enumerate(groupby(chunks, lambda chunk: chunk.year), start=1):
            rows += write(folder / f"prices_{year}.{suffix}", map(_table, of_year))
            progress(done, years)
    return rows


def _table(chunk: PanelChunk) -> pa.Table:
    years = pa.repeat(int(chunk.year), len(chunk.site))
    return pa.table([chunk.site, years, chunk.lon, chunk.lat, chunk.price], schema=SCHEMA)


def _write_csv(path: Path, tables: Iterable[pa.Table]) -> int:
    table = pa.concat_tables(tables)  # Only small panels are written as CSV.
    with path.open("wb") as file:
        file.write(f"{','.join(SCHEMA.names)}\n".encode())  # Arrow would quote the names.
        pv.write_csv(table, file, pv.WriteOptions(include_header=False))
    return len(table)


def _write_parquet(path: Path, tables: Iterable[pa.Table]) -> int:
    rows = 0
    with pq.ParquetWriter(path, SCHEMA, use_dictionary=["year"]) as writer:
        for table in tables:
            writer.write_table(table)
            rows += len(table)
    return rows
