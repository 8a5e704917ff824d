"""Run 40 years of all Japan's land prices, and compare its Tokyo area with a run on that alone.

Usage: python benchmarks/japan.py
"""

import json
import re
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from common import SHARED, timed_run

COLUMNS = {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "site"}
SOURCE = {"path": "in.parquet", "columns": COLUMNS, "crs": "EPSG:4326", "transform": "log_return"}


def project(folder, prices, targets=None):
    folder.mkdir()
    prices.to_parquet(folder / "in.parquet")
    catalog = {"version": 1, "source": SOURCE}
    if targets is not None:
        targets.to_parquet(folder / "targets.parquet")
        catalog["stages"] = {"predict": {"targets": "targets.parquet"}}
    (folder / "catalog.yaml").write_text(json.dumps(catalog))
    return folder


def hidden_site_error(folder, known, targets):
    timed_run(project(folder, known, targets), "predict")
    rows = pd.read_parquet(folder / "data/output/predictions")
    return np.sqrt(((rows["truth"] - rows["mean"]) ** 2).mean())


def main(root):
    prices = pd.read_parquet(SHARED / "data" / "japan_land_prices.parquet")
    tokyo = pd.read_csv(SHARED / "data" / "tokyo_land_prices.csv", dtype={"site": str})
    in_tokyo = prices.site.isin(tokyo.site)
    hidden = prices.site.map(lambda site: zlib.crc32(site.encode()) % 5 == 0)
    before = prices[["site", "year", "price"]].assign(year=prices.year + 1)
    pairs = prices[hidden & in_tokyo].merge(before, on=["site", "year"], suffixes=("", "_before"))
    pairs = pairs[pairs.year.between(2009, 2013)]
    targets = pairs[["lon", "lat", "year"]].assign(
        truth=100 * np.log(pairs.price / pairs.price_before)
    )
    alone = hidden_site_error(root / "alone", prices[~hidden & in_tokyo], targets)
    within = hidden_site_error(root / "within", prices[~hidden], targets)
    print(f"Tokyo RMSE alone {alone:.4f}, within Japan {within:.4f}, ratio {within / alone:.3f}")
    print(f"run forecast: {timed_run(project(root / 'all', prices), 'forecast')[0]:.1f} s")
    seconds, log = timed_run(root / "all")
    print(
        f"the other stages: {seconds:.1f} s",
        *re.findall(r"\w+: (?:done in \S+ s|Skipped.*)", log),
        sep="\n  ",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
