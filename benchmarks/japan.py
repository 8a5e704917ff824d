"""The yearly routine on all of Japan's land prices: what adding 2022 costs under `through: 2020`.

Usage: python benchmarks/japan.py DATA
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, timed_run

COLUMNS = {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "site"}
SOURCE = {"path": "*.parquet", "columns": COLUMNS, "crs": "EPSG:4326", "transform": "log_return"}
STAGES, REPEATS = ("predict", "forecast"), 3
RESULTS = ("predictions", "maps", "forecasts", "forecast_maps", "parameters", "suspects")


def project(folder, prices):
    folder.mkdir(exist_ok=True)
    for year, rows in prices.groupby("year"):
        rows.to_parquet(folder / f"{year}.parquet")
    catalog = {"version": 1, "source": SOURCE, "stages": {"fit": {"through": 2020}}}
    (folder / "catalog.yaml").write_text(json.dumps(catalog))
    return folder


def hashes(folder):
    record = json.loads((folder / "data/output/catalog.lock.json").read_text())["datasets"]
    return {file["path"]: file["sha256"] for name in RESULTS for file in record[name]["files"]}


def written(folder):
    """Each year of predictions, with the times of its files and its map's."""
    output = folder / "data/output"
    return {
        (
            year.name,
            *sorted(
                f.stat().st_mtime_ns
                for n in RESULTS[:2]
                for f in (output / n / year.name).iterdir()
            ),
        )
        for year in (output / "predictions").iterdir()
    }


def main(root, prices):
    earlier, ratios = project(root / "earlier", prices[prices.year < 2022]), []
    timed_run(earlier, *STAGES)
    for repeat in range(REPEATS):
        whole, _ = timed_run(scratch := project(root / f"whole-{repeat}", prices), *STAGES)
        folder = shutil.copytree(earlier, root / f"added-{repeat}")
        idle, _ = min(timed_run(folder, *STAGES) for _ in range(2))
        before = written(folder)
        added, _ = timed_run(project(folder, prices[prices.year == 2022]), *STAGES)
        ratios.append(added / whole)
        print(
            f"whole {whole:.1f} s, idle {idle:.1f} s, adding 2022 {added:.1f} s; "
            f"{len(before & written(folder))} years untouched; the same bytes as the whole: "
            f"{hashes(folder) == hashes(scratch)}",
            flush=True,
        )
    print(f"median ratio {np.median(ratios):.2f}")


if __name__ == "__main__":
    path = data_folder(sys.argv[1:], __doc__) / "japan_land_prices.parquet"
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), pd.read_parquet(path))
