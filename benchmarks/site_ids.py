"""Forecast simulated counters whose coordinates change, with their ids and without.

Usage: python -m benchmarks.site_ids
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import timed_run

SITES, LAST, SIDE = 200, 2020, 30_000.0
CASES = ("targets rounded to 100 m", "all jittered by 50 m", "a tenth moved 500 m", "row numbers")


def counters(case):
    """Log counts with a smooth pattern and an effect of each site, up to the year after `LAST`."""
    random = np.random.default_rng(0)
    x, y = random.uniform(0, SIDE, (2, SITES))
    level = 8 + 0.5 * np.sin(x / 5000) * np.cos(y / 7000) + random.normal(0, 0.7, SITES)
    sites = pd.DataFrame({"site": range(SITES), "x": x, "y": y, "value": level})
    rows = pd.concat(
        [sites.assign(year=year) for year in range(LAST - 5, LAST + 2)], ignore_index=True
    )
    rows["value"] += random.normal(0, 0.05, len(rows))
    if case == "targets rounded to 100 m":
        rows[["x", "y"]] = rows[["x", "y"]].mask(rows.year > LAST, rows[["x", "y"]].round(-2))
    elif case == "all jittered by 50 m":
        rows[["x", "y"]] += random.normal(0, 50, (len(rows), 2))
    elif case == "a tenth moved 500 m":
        rows["x"] += 500 * ((rows.site % 10 == 0) & (rows.year > LAST))
    else:
        rows["site"] = rows.groupby("year").site.transform(random.permutation)
    return rows


def forecast_error(rows, roles, folder):
    rows[rows.year <= LAST].to_csv(folder / "counts.csv", index=False)
    rows[rows.year > LAST].to_csv(folder / "targets.csv", index=False)
    source = {"path": "counts.csv", "columns": {role: role for role in roles}}
    stages = {"forecast": {"targets": "targets.csv", "map_cells": 100}}
    catalog = {"version": 1, "source": source, "output": "out", "stages": stages}
    (folder / "catalog.yaml").write_text(json.dumps(catalog))
    timed_run(folder, "forecast")
    found = pd.read_parquet(folder / "out" / "forecasts")
    return np.sqrt(np.mean((found["mean"] - found.value) ** 2))


def main():
    print("| Simulated case | RMSE with ids | Without |\n|---|---|---|")
    for case in CASES:
        errors = []
        for roles in (("year", "value", "site"), ("year", "value")):
            with tempfile.TemporaryDirectory() as folder:
                errors.append(forecast_error(counters(case), roles, Path(folder)))
        print(f"| {case.capitalize()} | {errors[0]:.3f} | {errors[1]:.3f} |", flush=True)


if __name__ == "__main__":
    main()
