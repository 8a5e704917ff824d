"""Time a first run and reruns on Tokyo land prices, and score the forecast of 2014.

Usage: python benchmarks/reruns.py [METHOD]
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import SHARED, timed_run

CATALOG = """
version: 1
source:
  path: prices_*.csv
  columns: {{x: lon, y: lat, year: year, value: price, site: site}}
  crs: EPSG:4326
  transform: log_return
stages:
  fit: {{method: {method}}}
  forecast: {{horizon: {horizon}}}
"""


def run(folder, label, first, *flags):
    seconds, log = timed_run(folder, "predict", "forecast", *flags)
    stages = " ".join(re.findall(r"(\w+): running", log)) or "nothing"
    print(
        f"{label:16} {seconds:5.2f} s  {seconds / (first or seconds):4.2f} of the first  {stages}"
    )
    return seconds


def set_up(folder, prices, method, last_year, horizon=1):
    (folder / "catalog.yaml").write_text(CATALOG.format(method=method, horizon=horizon))
    for year, rows in prices[prices.year <= last_year].groupby("year"):
        rows.to_csv(folder / f"prices_{year}.csv", index=False)


def main(method):
    prices = pd.read_csv(SHARED / "data" / "tokyo_land_prices.csv", dtype={"site": str})
    with tempfile.TemporaryDirectory() as warm, tempfile.TemporaryDirectory() as scratch:
        set_up(Path(warm), prices, method, 2006)
        timed_run(warm, "predict", "forecast")  # Compiles the kernels.
        folder = Path(scratch)
        set_up(folder, prices, method, 2013)
        first = run(folder, "first run", None)
        forecasts = pd.read_parquet(folder / "data/output/forecasts").set_index("site")["mean"]
        run(folder, "second run", first)
        set_up(folder, prices, method, 2013, horizon=2)
        run(folder, "new horizon", first)
        set_up(folder, prices, method, 2014, horizon=2)
        run(folder, "new year", first)
    wide = np.log(prices.pivot(index="site", columns="year", values="price"))
    returns = 100 * (wide[2014] - wide[2013]).reindex(forecasts.index).dropna()
    ratio = (returns - forecasts).var() / returns.var()
    print(f"2014: variance of the errors over that of the returns {ratio:.3f}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "ensemble")
