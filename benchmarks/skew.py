"""Whether areas' intervals hold on skewed values with no transform, and whether the run warns.

Usage: python benchmarks/skew.py [REPLICATES]
"""

import json
import sys
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from fields import spectrum
from scipy import fft
from typer.testing import CliRunner

from pipeline.cli import app
from stages import STAGES

SIDE, BLOCKS, SITES, YEARS, FIRST_YEAR = 128, 4, 400, 5, 2001


def log_normal(field_sd, noise_sd):
    def draw(field, rng):
        mean = np.exp(field_sd * field)
        return mean, mean * np.exp(rng.normal(-(noise_sd**2) / 2, noise_sd, field.shape))

    return draw


def student(freedom):
    return lambda field, rng: (field, field + rng.standard_t(freedom, field.shape))


KINDS = {
    "normal": student(1000),
    "t, 3 degrees of freedom": student(3),
    "t, 2 degrees of freedom": student(2),
    "log-normal, field 0.2, noise 0.2": log_normal(0.2, 0.2),
    "log-normal, field 0.4, noise 0.4": log_normal(0.4, 0.4),
    "log-normal, field 0.7, noise 0.7": log_normal(0.7, 0.7),
    "log-normal, field 1, noise 1": log_normal(1, 1),
    "log-normal, field 1, noise 0.2": log_normal(1, 0.2),
    "log-normal, field 0.2, noise 1": log_normal(0.2, 1),
    "log-normal, field 1.5, noise 1": log_normal(1.5, 1),
}
"""Each turns a normal field into the true surface, and a value at each of its pixels."""


def simulate(kind, rng):
    """The rows, and the true mean of each square in each year."""
    white = fft.rfft2(rng.standard_normal((YEARS + 1, 2 * SIDE, 2 * SIDE)))
    fields = fft.irfft2(white * spectrum(SIDE, 0.5, 1) ** 0.5)[:, :SIDE, :SIDE]
    surface, values = kind(0.8**0.5 * fields[0] + 0.2**0.5 * fields[1:], rng)
    year, (x, y) = np.arange(YEARS).repeat(SITES), rng.integers(SIDE, size=(2, YEARS * SITES))
    rows = pd.DataFrame({"x": x + 0.5, "y": y + 0.5, "year": year, "value": values[year, x, y]})
    squares = surface.reshape(YEARS, BLOCKS, -1, BLOCKS, SIDE // BLOCKS).mean(axis=(2, 4))
    rows["year"] += FIRST_YEAR
    return rows.drop_duplicates(["x", "y", "year"]), squares.reshape(YEARS, -1)


def replicate(kind, seed, folder):
    rows, truth = simulate(kind, np.random.default_rng(seed))
    rows.to_parquet(folder / "rows.parquet")
    corners = np.indices((BLOCKS, BLOCKS)).reshape(2, -1) * SIDE / BLOCKS
    squares = shapely.box(*corners, *(corners + SIDE / BLOCKS))
    geopandas.GeoDataFrame(geometry=squares).to_parquet(folder / "areas.parquet")
    source = {"path": "rows.parquet", "columns": {name: name for name in rows}}
    stages = {"areas": {"path": "areas.parquet", "horizon": 0}}
    catalog = {"version": 1, "source": source, "output": "out", "stages": stages}
    (folder / "catalog.yaml").write_text(json.dumps(catalog))
    words = ["run", "areas", "--workers", "1", "--catalog", str(folder / "catalog.yaml")]
    if (done := CliRunner().invoke(app, words, obj=STAGES)).exit_code:
        sys.exit(done.output)
    found = pd.read_parquet(folder / "out/area_means").astype({"year": int, "area": int})
    true = truth[found.year - FIRST_YEAR, found.area - 1]
    held = (found.lower < true) & (true < found.upper)
    highest = true > np.quantile(true, 0.75)
    return {"all": held.mean(), "highest": held[highest].mean(), "warned": "skewed" in done.output}


def main(replicates="10"):
    print("Percent of true means inside the 95% interval: all, and the highest quarter")
    print("Then the percent of runs that warn")
    for name, kind in KINDS.items():
        with tempfile.TemporaryDirectory() as root:
            folders = (Path(tempfile.mkdtemp(dir=root)) for _ in range(int(replicates)))
            found = pd.DataFrame(replicate(kind, *each) for each in enumerate(folders))
        print(f"{name:34}", *(f"{n} {100 * v:5.1f}" for n, v in found.mean().items()), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
