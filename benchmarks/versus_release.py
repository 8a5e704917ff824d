"""Time and memory of this checkout beside another install, on one simulated panel.

Usage: python benchmarks/versus_release.py OTHER [--sites N] [--years N] [--stages [STAGE...]]
OTHER is the other install's `haarcast` command. The two take turns, each run starting from no
outputs. `--error` also scores both at hidden sites. `--first-run` times the sample instead, on
empty kernel caches. The work folder needs about 400 bytes a row, and is removed at the end.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from subprocess import DEVNULL, PIPE

import numpy as np
import pandas as pd
from common import HAARCAST
from truth import gaussian_panel

CHECKOUT = Path(__file__).resolve().parents[1]
WARM_UP = 5000, 6
HIDDEN_EVERY = 50
TOTAL, PEAK, SILENCE = "total, s", "peak memory, MB", "longest silence, s"


def call(command, *words, folder=None, environment=None):
    """The times at which it starts, writes each line of its log, and ends."""
    times, lines, given = [time.perf_counter()], [], os.environ | (environment or {})
    with subprocess.Popen(
        [command, *words], cwd=folder, env=given, stdout=DEVNULL, stderr=PIPE, text=True
    ) as process:
        for line in process.stderr:
            times.append(time.perf_counter())
            lines.append(line)
    if process.returncode:
        sys.exit(f"{command} {words[0]} failed:\n{''.join(lines)}")
    return [*times, time.perf_counter()]


def simulate(folder, sites, years):
    call(HAARCAST, "simulate", folder, "--sites", str(sites), "--years", str(years))
    return folder


def stations(folder, sites, years):
    """A network that never changes, in one file."""
    folder.mkdir()
    gaussian_panel(0, sites, years, smoothness=0.5).to_csv(folder / "stations.csv", index=False)
    source = "{path: stations.csv, columns: {x: x, y: y, value: value, year: year, site: site}}"
    (folder / "catalog.yaml").write_text(f"version: 1\nsource: {source}\n")
    return folder


def copy_sample(folder):
    """Without the catalog's settings, which an older install may not know."""
    shutil.copytree(CHECKOUT / "data/sample", folder / "data/sample")
    text = (CHECKOUT / "catalog.yaml").read_text()
    (folder / "catalog.yaml").write_text(text.partition("stages:")[0])
    return folder


def measure(command, folder, words, *, cold=False):
    """Each stage's seconds and the peak memory as the run recorded them, and its wall time."""
    cache = folder / "data/output/cache"
    empty = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(cache)) if cold else {}
    times = call(command, "run", *words, folder=folder, environment=empty)
    record = json.loads((folder / "data/output/last_run.json").read_text())
    shutil.rmtree(folder / "data/output")
    seconds = {f"{stage['name']}, s": stage["seconds"] for stage in record["stages"]}
    overall = {SILENCE: np.diff(times).max(), TOTAL: times[-1] - times[0]}
    return seconds | overall | {PEAK: record["peak_memory_bytes"] / 1e6}


def print_errors(commands, folder, flags):
    """Moves some sites from the panel to the targets, with their true returns."""
    hidden = []
    for path in sorted(folder.glob("prices_*")):
        is_csv = path.suffix == ".csv"
        rows = pd.read_csv(path) if is_csv else pd.read_parquet(path)
        hidden.append(rows[rows.site % HIDDEN_EVERY == 1])
        known = rows[rows.site % HIDDEN_EVERY != 1]
        (known.to_csv if is_csv else known.to_parquet)(path, index=False)
    rows = pd.concat(hidden)
    rows["truth"] = 100 * np.log(rows.price).groupby(rows.site).diff()
    rows.dropna()[["lon", "lat", "year", "truth"]].to_parquet(folder / "targets.parquet")
    with (folder / "catalog.yaml").open("a") as catalog:
        catalog.write("stages: {predict: {targets: targets.parquet}}\n")
    scores = []
    for name, command in commands.items():
        call(command, "run", "predict", *flags, folder=folder)
        found = pd.read_parquet(folder / "data/output/predictions")
        scores.append(np.sqrt(((found.truth - found["mean"]) ** 2).mean()))
        covered = found.truth.between(found.lower, found.upper).mean()
        print(f"  {name}: RMSE {scores[-1]:.5f}, coverage {covered:.4f} at {len(found):,} rows")
        shutil.rmtree(folder / "data/output")
    print(f"  ratio of the errors at hidden sites: {scores[0] / scores[1]:.4f}")


def take_turns(commands, folder, words, repeats, *, cold=False):
    """The runs of each command. They take turns to go first, since a machine's speed drifts."""
    runs = {name: [] for name in commands}
    for repeat in range(repeats):
        for name in list(commands)[:: -1 if repeat % 2 else 1]:
            runs[name].append(run := measure(commands[name], folder, words, cold=cold))
            print(f"  {name}: {run[TOTAL]:.1f} s, {run[PEAK]:,.0f} MB", flush=True)
    return runs


def print_medians(this, other):
    """A stage that only one install ran has a dash for the other."""
    stages = [row for row in this[0] | other[0] if row not in (SILENCE, TOTAL, PEAK)]
    print(f"{f'median of {len(this)}':20}{'this':>10}{'other':>10}{'ratio':>10}")
    for row in (*stages, SILENCE, TOTAL, PEAK):
        ours, theirs = (median(run.get(row, 0) for run in runs) for runs in (this, other))
        ratio = ours / theirs if theirs else 0
        cells = (f"{each:,.2f}" if each else "-" for each in (ours, theirs, ratio))
        print(f"{row:20}" + "".join(f"{cell:>10}" for cell in cells))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", help="the other install's haarcast command")
    parser.add_argument("--sites", type=int, default=500_000)
    parser.add_argument("--stages", nargs="*", default=["predict", "forecast"])
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--stations", action="store_true", help="no site enters or leaves")
    parser.add_argument("--error", action="store_true")
    parser.add_argument("--first-run", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--workers", default="2")
    parser.add_argument("--memory-limit", default="3GB")
    parser.add_argument("--folder", help="where to put the work folder")
    given = parser.parse_args()
    if not (other := shutil.which(given.other)):
        parser.error(f"{given.other} is not a command")
    if given.error and given.stations:
        parser.error("--error scores simulated prices, not --stations")
    if given.repeats < 1:
        parser.error("--repeats must be at least 1")
    commands = {"this": HAARCAST, "other": Path(other).absolute()}
    flags = ["--workers", given.workers, "--memory-limit", given.memory_limit]
    words = [*given.stages, *flags]
    with tempfile.TemporaryDirectory(prefix="haarcast-versus-", dir=given.folder) as root:
        if given.first_run:
            sample = copy_sample(Path(root, "sample"))
            print_medians(**take_turns(commands, sample, flags, given.repeats, cold=True))
            return
        print("Filling both kernel caches", flush=True)
        call(HAARCAST, "compile")
        call(other, "run", *words, folder=simulate(Path(root, "warm-up"), *WARM_UP))
        print(f"{given.sites:,} simulated sites, {given.years} years: run {' '.join(words)}")
        panel = (stations if given.stations else simulate)(
            Path(root, "panel"), given.sites, given.years
        )
        print_medians(**take_turns(commands, panel, words, given.repeats))
        if given.error:
            print_errors(commands, panel, flags)


if __name__ == "__main__":
    main()
