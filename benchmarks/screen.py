"""What the screen finds in mistyped prices, what it takes from clean data, and what it costs.

Usage: python benchmarks/screen.py typos DATA [TRANSFORM...] | clean DATA | cost [SITES]
"""

import json
import re
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from cases import is_hidden
from common import HAARCAST, data_folder, timed_run

PRICES = {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "site"}
BLOCKS = {"x": "longitude", "y": "latitude", "value": "median_house_value"}
LEVELS = ("none", "log")
CLEAN = [
    ("tokyo_land_prices.csv", PRICES, (*LEVELS, "log_return"), ["land_use"]),
    ("tokyo_prefecture_all_sites.csv", PRICES, (*LEVELS, "log_return"), []),
    ("japan_land_prices.parquet", PRICES, (*LEVELS, "log_return"), []),
    ("lucas_county_house_sales.csv", PRICES | {"x": "x", "y": "y"}, LEVELS, ["living_area"]),
    ("california_housing.csv", BLOCKS, LEVELS, ["median_income"]),
    ("heaton_satellite.parquet", {"x": "lon", "y": "lat", "value": "temp"}, ("none",), []),
    ("mercer_hall_wheat.csv", {"x": "col", "y": "row", "value": "grain"}, ("none",), []),
]


def run(root, stage, source, stages=None):
    """A function that reads the datasets of a fresh run."""
    folder = Path(tempfile.mkdtemp(dir=root))
    catalog = {"version": 1, "source": source, "stages": stages, "output": "out"}
    (folder / "catalog.yaml").write_text(json.dumps(catalog))
    timed_run(folder, stage)
    return lambda name: pd.read_parquet(folder / "out" / name)


def tokyo(data, transform):
    """Prices to learn from, and the true values at a hidden fifth of the sites, 2009 to 2013."""
    prices = pd.read_csv(data / "tokyo_land_prices.csv", dtype={"site": str})
    prices = prices[prices.year.between(2009 - (transform == "log_return"), 2013)]
    prices = prices.sort_values(["site", "year"])
    truth = prices.price if transform == "none" else np.log(prices.price)
    if transform == "log_return":
        follows = prices.groupby("site").year.diff() == 1
        truth = 100 * truth.groupby(prices.site).diff().where(follows)
    hidden = is_hidden(prices.site)
    targets = prices.assign(truth=truth)[hidden].dropna(subset="truth")
    return prices[~hidden].reset_index(drop=True), targets[["lon", "lat", "year", "truth"]]


def typos(root, *words):
    data = data_folder(words[:1], __doc__)
    for transform in words[1:] or ("log_return", "log", "none"):
        known, targets = tokyo(data, transform)
        rng = np.random.default_rng(0)
        wrong = rng.choice(len(known), len(known) // 200, replace=False)
        factors = np.ones(len(known))
        factors[wrong] = rng.choice([0.01, 0.1, 10, 100], len(wrong))
        known.to_csv(root / "clean.csv", index=False)
        known.assign(price=known.price * factors).to_csv(root / "typos.csv", index=False)
        targets.to_csv(root / "targets.csv", index=False)
        print(f"{transform}: {len(wrong)} of {len(known):,} prices mistyped")
        for name, action in product(("clean", "typos"), ("off", "exclude")):
            source = {"path": f"../{name}.csv", "columns": PRICES, "crs": "EPSG:4326"}
            stages = {"screen": {"action": action}, "predict": {"targets": "../targets.csv"}}
            read = run(root, "predict", source | {"transform": transform}, stages)
            rows, listed = read("predictions"), read("suspects").line - 2
            found = np.isin(wrong, listed)
            error = np.sqrt(((rows.truth - rows["mean"]) ** 2).mean())
            print(
                f"  {name}, {action}: RMSE {error:.5g}, and listed are {found.mean():.1%} of the "
                f"typos and {len(listed) - found.sum()} other rows"
            )


def clean(root, *words):
    data = data_folder(words, __doc__)
    for name, columns, transforms, covariates in CLEAN:
        for transform in transforms:
            for chosen in [[], covariates] if covariates else [[]]:
                source = {"path": str(data / name), "columns": columns, "covariates": chosen}
                source |= {
                    "transform": transform,
                    "crs": "EPSG:4326" if "lon" in columns["x"] else None,
                }
                read = run(root, "screen", source)
                rows, kept = len(read("points")), len(read("screened"))
                copies = read("suspects").reason.str.startswith("copy").sum()
                gross = (rows - kept - copies) / rows
                print(f"{name}, {transform}, {chosen}: {gross:.3%} left out, and {copies} copies")


def cost(root, sites="500000"):
    for folder, size in ((root / "warm", "2000"), (root / "timed", sites)):
        words = [HAARCAST, "simulate", folder, "--sites", size, "--years", "10"]
        subprocess.run(words, check=True, capture_output=True)
        seconds, log = timed_run(folder, "predict", "forecast")
    own = float(re.search(r"screen: done in (\S+) s", log)[1])
    print(f"The screen took {own} of {seconds:.1f} s, adding {own / (seconds - own):.1%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"typos": typos, "clean": clean, "cost": cost}[sys.argv[1]](Path(scratch), *sys.argv[2:])
