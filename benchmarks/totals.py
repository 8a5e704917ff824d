"""Whether the intervals of totals and weighted means hold on simulated panels, and their cost.

Usage: python benchmarks/totals.py coverage [REPLICATES] | cost [SITES [POLYGONS]]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import shapely
import yaml
from areas import FIRST_YEAR, SIDE, Panel, simulate, table, write_polygons
from common import HAARCAST, timed_run
from scipy.ndimage import gaussian_filter
from typer.testing import CliRunner

from pipeline.cli import app
from stages import STAGES

BLOCKS = (2, 6, 32)
"""Squares along each side of the map, for large, middling and small areas."""
PANELS = {
    "rough": Panel(600, 5, 0.5, 0.3, True, "log"),
    "rough, new sites": Panel(300, 5, 0.5, 0.5, False, "log"),
    "smooth": Panel(600, 5, 1.5, 0.1, True, "log"),
    "smooth, new sites": Panel(400, 5, 1.5, 0.5, False, "log"),
    "every second year": Panel(300, 9, 0.5, 0.3, False, "log"),
    "with a covariate": Panel(400, 5, 1.5, 0.3, True, "log"),
}


def field(rng, length):
    values = gaussian_filter(rng.standard_normal((SIDE, SIDE)), length)
    return values / values.std()


def write_raster(path, values, box=(0, 0, SIDE, SIDE), crs=None):
    """Write values of shape (x, y)."""
    (cols, rows), (west, south, east, north) = values.shape, box
    place = rasterio.Affine((east - west) / cols, 0, west, 0, (south - north) / rows, north)
    with rasterio.open(path, "w", "GTiff", cols, rows, 1, crs, place, "float32") as file:
        file.write(values.T[::-1], 1)


def squares():
    for blocks in BLOCKS:
        step = SIDE // blocks
        for i, j in np.ndindex(blocks, blocks):
            if blocks < BLOCKS[-1] or i % 6 == j % 6 == 0:
                yield f"{blocks} {i} {j}", step * np.array([i, j, i + 1, j + 1])


def truths(surface, noise, weights):
    for name, (west, south, east, north) in squares():
        own, weight = surface[:, west:east, south:north], weights[west:east, south:north]
        mean, total = ((each * weight).sum((1, 2)) for each in (own, np.exp(own + noise / 2)))
        columns = {"area": name, "year": FIRST_YEAR + np.arange(len(own))}
        yield table(columns | {"true_mean": mean / weight.sum(), "true_total": total})


def trial(name, seed, folder):
    """Give each area's figures beside the truth: by area, and weighted by patchy people."""
    rng = np.random.default_rng([seed, list(PANELS).index(name)])
    rows, surface = simulate(PANELS[name], rng)
    source = {"path": "rows.parquet", "columns": {n: n for n in rows}, "transform": "log"}
    if name == "every second year":
        rows = rows[(rows.year - FIRST_YEAR) % 2 == 0]
    if name == "with a covariate":
        write_raster(folder / "height.tif", height := field(rng, 1) + field(rng, 30))
        rows["height"] = height[rows.x.astype(int), rows.y.astype(int)]
        rows["value"], surface = rows.value * np.exp(rows.height / 2), surface + height / 2
        source |= {"covariates": ["height"], "map_covariates": "height.tif"}
    rows.to_parquet(folder / "rows.parquet")
    write_raster(folder / "people.tif", people := np.exp(1.5 * field(rng, 6) + field(rng, 0)))
    write_polygons(folder / "areas.geojson", {name: shapely.box(*box) for name, box in squares()})
    for weights, values in (("area", np.ones((SIDE, SIDE))), ({"path": "people.tif"}, people)):
        stages = {"areas": {"path": "areas.geojson", "id": "name", "weights": weights}}
        catalog = {"version": 1, "source": source, "output": "out", "stages": stages}
        (folder / "catalog.yaml").write_text(json.dumps(catalog))
        words = ["run", "areas", "--workers", "1", "--catalog", str(folder / "catalog.yaml")]
        if (done := CliRunner().invoke(app, words, obj=STAGES)).exit_code:
            sys.exit(done.output)
        found = pd.read_parquet(folder / "out/area_means").astype({"year": int})
        found = found.merge(pd.concat(truths(surface, PANELS[name].noise, values)))
        yield found.assign(panel=name, seed=seed, is_weighted=weights != "area")


def coverage(root, replicates="10"):
    found = pd.concat(
        each
        for name in PANELS
        for seed in range(int(replicates))
        for each in trial(name, seed, Path(tempfile.mkdtemp(dir=root)))
    )
    found["blocks"] = found.area.str.split().str[0]
    found["mean held"] = 100 * found.true_mean.between(found.lower, found.upper)
    found["total held"] = 100 * found.true_total.between(found.total_lower, found.total_upper)
    found["true total, % of ours"] = 100 * found.true_total / found.total
    print("Percent held by the 95% interval. The mean in the source's units is as the total.")
    figures, past = list(found.columns[-3:]), found[~found.is_forecast]
    for rows, by in ((past, "panel"), (past, "blocks"), (found, "is_forecast")):
        held = rows.pivot_table(figures, by, "is_weighted", margins=True, sort=False)
        print(held.round(1).to_string())


def cost(root, sites="500000", polygons="1000"):
    """The polygons are the Voronoi cells of random places. The weights have 4 million pixels."""
    folder, box, rng = root / "timed", (10, 50, 10.9, 50.55), np.random.default_rng(0)
    words = [HAARCAST, "simulate", folder, "--sites", sites, "--years", "10"]
    subprocess.run(words, check=True, capture_output=True)
    centres = rng.uniform(box[:2], box[2:], (int(polygons), 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(centres)))
    shapes = shapely.intersection(cells, shapely.box(*box))
    write_polygons(folder / "areas.geojson", dict(enumerate(shapes)))
    write_raster(folder / "people.tif", people := rng.gamma(0.3, 1, (2000, 2000)), box, "EPSG:4326")
    catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
    catalog["source"]["transform"] = "log"
    for weights in ("area", {"path": "people.tif"}):
        catalog["stages"] = {"areas": {"path": "areas.geojson", "id": "name", "weights": weights}}
        (folder / "catalog.yaml").write_text(json.dumps(catalog))
        timed_run(folder, "predict", "areas", "--memory-limit", "3GB")
        record = json.loads((folder / "data/output/last_run.json").read_text())
        print(f"weights: {weights}; peak memory {record['peak_memory_bytes'] / 1e6:,.0f} MB")
        print(" ", {stage["name"]: stage.get("seconds") for stage in record["stages"]})
        last = pd.read_parquet(folder / "data/output/area_means").groupby("area").last()
        print(f"  the weights add up to {(last.total / last.original_mean).sum():,.0f}", flush=True)
    print(f"  those in the file add up to {people.sum():,.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"coverage": coverage, "cost": cost}[sys.argv[1]](Path(scratch), *sys.argv[2:])
