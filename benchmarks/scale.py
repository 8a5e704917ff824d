"""Time and memory of whole runs on large simulated panels.

Usage: python benchmarks/scale.py FOLDER CASE...
A case is SITES[,town|,year|,smooth][,workers=N][,limit=SIZE], such as 5000000,town. `town` moves
nine sites in ten into one town; `year` keeps a ninetieth of the rows of all years but one; `smooth`
is one year of a smooth field, which needs local kriging. FOLDER needs about 400 bytes a row, and
each case is removed after its run.
"""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from common import HAARCAST

YEARS = 10
TO_FORECAST = ("ingest", "screen", "basis", "fit", "filter", "forecast")


def squeeze_into_town(table, year):
    inside = table["site"].cast(pa.int64()).to_numpy() % 10 > 0
    for name, centre in (("lon", 10.4), ("lat", 50.3)):
        values = table[name].to_numpy().copy()
        values[inside] = centre + (values[inside] - centre) / 50
        table = table.set_column(table.column_names.index(name), name, pa.array(values))
    return table


def thin_other_years(table, year):
    return (
        table if year == 2015 else table.filter(table["site"].cast(pa.int64()).to_numpy() % 90 == 0)
    )


def write_smooth_field(folder, sites):
    """Waves down to ten spacings long, with hardly any noise."""
    rng = np.random.default_rng(0)
    places, value = rng.random((sites, 2)), 0.01 * rng.standard_normal(sites)
    for cycles in np.geomspace(2, sites**0.5 / 10, 60):
        wave = 2 * np.pi * cycles * np.exp(2j * np.pi * rng.random())
        value += np.cos(places @ [wave.real, wave.imag] + 2 * np.pi * rng.random()) / cycles**0.5
    folder.mkdir()
    table = pa.table({"x": places[:, 0], "y": places[:, 1], "value": value})
    pq.write_table(table, folder / "field.parquet", 500_000)
    source = "{path: field.parquet, columns: {value: value}}"
    (folder / "catalog.yaml").write_text(f"version: 1\nsource: {source}\n")


def prepare(folder, sites, skew):
    if skew == "smooth":
        write_smooth_field(folder, int(sites))
        return
    words = ["simulate", folder, "--sites", sites, "--years", str(YEARS)]
    subprocess.run([HAARCAST, *words], check=True, capture_output=True)
    for path in sorted(folder.glob("*.parquet")) if skew else ():
        change = {"town": squeeze_into_town, "year": thin_other_years}[skew]
        pq.write_table(change(pq.read_table(path), int(path.stem[-4:])), path, 500_000)
    if skew == "year":  # Most sites then have no year before to take a return from.
        catalog = folder / "catalog.yaml"
        catalog.write_text(catalog.read_text().replace("transform: log_return", "transform: log"))


def read_input(folder):
    start = time.perf_counter()
    rows = sum(len(pq.read_table(path)) for path in folder.glob("*.parquet"))
    return rows, time.perf_counter() - start


def resident_bytes(process):
    try:
        return sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0


def watch(folder, flags):
    """Seconds, and each stage's seconds and peak memory as seen from outside the run."""
    log, start, peaks = folder / "log.txt", time.perf_counter(), {}
    with log.open("w") as file:
        process = psutil.Popen([HAARCAST, "run", *flags], cwd=folder, stderr=file)
        while process.poll() is None:
            stage = ["", *re.findall(r"(\w+): running", log.read_text())][-1]
            peaks[stage] = max(peaks.get(stage, 0), resident_bytes(process))
            time.sleep(0.1)
    if process.returncode:
        sys.exit(log.read_text())
    seconds = {
        name: float(s) for name, s in re.findall(r"(\w+): done in ([\d.]+)", log.read_text())
    }
    return time.perf_counter() - start, seconds, peaks


def run_case(root, case):
    sites, *extras = case.split(",")
    options = dict(extra.split("=") for extra in extras if "=" in extra)
    folder = root / case
    prepare(folder, sites, next((extra for extra in extras if "=" not in extra), None))
    rows, reading = read_input(folder)
    flags = [
        "--memory-limit",
        options.get("limit", "3GB"),
        "--workers",
        options.get("workers", "2"),
    ]
    total, seconds, peaks = watch(folder, flags)
    print(f"{case}: {rows:,} rows, {total:.0f} s, peak {max(peaks.values()) / 1e6:,.0f} MB")
    for stage, taken in seconds.items():
        print(f"  {stage:10} {taken:7.1f} s {peaks.get(stage, 0) / 1e6:6,.0f} MB")
    needed = sum(seconds[stage] for stage in TO_FORECAST)
    print(
        f"  to forecast: {rows / needed:,.0f} rows a second, {needed / reading:.0f} times reading"
    )
    estimates = pq.read_table(folder / "data/output/parameters").to_pylist()
    print(
        "  local weight", *(row["estimate"] for row in estimates if row["name"] == "local_weight")
    )
    shutil.rmtree(folder)
    return total


if __name__ == "__main__":
    first = None
    for name in sys.argv[2:]:
        taken = run_case(Path(sys.argv[1]), name)
        first = first or taken
        print(f"  {taken / first:.2f} times the first case", flush=True)
