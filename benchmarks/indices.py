"""Whether the intervals of areas' indices hold on simulated prices, with long records and gaps.

Usage: python benchmarks/indices.py [REPLICATES [WORD...]]. Words choose among the panels, such as
`log_return one-year`, or switch a rule off, such as `without-trends`.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import shapely
from areas import table, write_polygons
from fields import spectrum
from scipy import fft
from typer.testing import CliRunner

from pipeline.cli import app
from stages import STAGES

SIDE, BLOCKS, SITES, FIRST_YEAR = 128, 4, 200, 1981
NOISE = 0.01
"""Of a log price, new in each year."""
LAWS = {"drift": (0.015, 0.01), "walk": (0.0, 0.03), "still": (0.0, 0.0)}
"""The standard deviations of a place's lasting yearly slope and of its yearly step."""

SWITCHES = {
    "without-trends": patch("haarcast.methods.ensemble.drifting_profile", lambda _: None),
    "without-changes": patch("haarcast.calibration.local_fits.fit_of_changes", lambda *_: None),
    "without-measured-noise": patch(
        "haarcast.calibration.joint_gains._MOST_ON_MEASURED_NOISE", np.inf
    ),
    "without-bridges": patch("haarcast.observation.gaps.LONGEST_GAP", 1),
}


class Panel(NamedTuple):
    transform: str
    law: str
    years: int
    gaps: str


PANELS = [
    Panel(transform, *rest)
    for transform in ("log", "log_return")
    for rest in [
        ("drift", 36, "none"),
        ("walk", 36, "none"),
        ("drift", 12, "none"),
        ("still", 12, "none"),
        ("walk", 12, "one-year"),
        ("walk", 12, "district"),
        ("drift", 16, "three-years"),
        ("walk", 17, "every-second"),
        ("walk", 12, "at-random"),
    ]
]


def missing(gaps, step, x, y, rng):
    """Tell which rows are lost, given their steps from the first year and their places."""
    return {
        "none": step < 0,
        "one-year": step == 5,
        "district": (step == 5) & (x < SIDE / 2) & (y < SIDE / 2),
        "three-years": (step > 5) & (step < 9),
        "every-second": step % 2 == 1,
        "at-random": rng.random(len(step)) < 0.25,
    }[gaps]


def simulate(panel, rng):
    """Give the rows, and the true log price in each year, shape (years, x, y)."""
    power = spectrum(SIDE, 1.5, 1) ** 0.5

    def field():
        return fft.irfft2(fft.rfft2(rng.standard_normal((2 * SIDE,) * 2)) * power)[:SIDE, :SIDE]

    slope, step = LAWS[panel.law]
    drift = slope * field()
    steps = [drift + step * field() + rng.normal(0.02, 0.04) for _ in range(panel.years)]
    surface = 0.4 * field() + np.cumsum(steps, axis=0)
    x, y = np.divmod(site := rng.choice(SIDE**2, SITES, replace=False), SIDE)
    log = surface[:, x, y] + rng.normal(0, 0.1, SITES) + rng.normal(0, NOISE, (panel.years, SITES))
    year = FIRST_YEAR + np.arange(panel.years)[:, None]
    rows = table({"site": site, "x": x + 0.5, "y": y + 0.5, "year": year, "value": np.exp(log)})
    return rows[~missing(panel.gaps, rows.year - FIRST_YEAR, rows.x, rows.y, rng)], surface


def errors(panel, seed, folder):
    """Give each index's error and the half-width of its interval, on the log scale."""
    rows, surface = simulate(panel, np.random.default_rng([seed, PANELS.index(panel)]))
    side = SIDE // BLOCKS
    squares = enumerate(np.ndindex(BLOCKS, BLOCKS))
    shapes = {n: shapely.box(*side * np.array([i, j, i + 1, j + 1])) for n, (i, j) in squares}
    rows.to_parquet(folder / "rows.parquet")
    write_polygons(folder / "areas.geojson", shapes)
    source = {"path": "rows.parquet", "columns": {n: n for n in rows}, "transform": panel.transform}
    areas = {"path": "areas.geojson", "id": "name", "horizon": 0, "base_year": FIRST_YEAR}
    catalog = {"version": 1, "source": source, "output": "out", "stages": {"areas": areas}}
    (folder / "catalog.yaml").write_text(json.dumps(catalog))
    words = ["run", "areas", "--workers", "1", "--catalog", str(folder / "catalog.yaml")]
    if (done := CliRunner().invoke(app, words, obj=STAGES)).exit_code:
        sys.exit(done.output)
    found = pd.read_parquet(folder / "out/area_means").astype({"year": int, "area": int})
    found = found[found.year > FIRST_YEAR]
    means = surface.reshape(-1, BLOCKS, side, BLOCKS, side).mean((2, 4)).reshape(panel.years, -1)
    error = np.log(found["index"] / 100) - (means - means[0])[found.year - FIRST_YEAR, found.area]
    reach = np.log(found.index_upper / found["index"])
    return pd.DataFrame({"error": error, "reach": reach, "in_gap": found.sites == 0})


def scores(found):
    held = 100 * (found.error.abs() <= found.reach)
    rmse, sd = ((each**2).mean() ** 0.5 for each in (found.error, found.reach / 1.96))
    in_gaps = held[found.in_gap].mean()
    return f"held {held.mean():5.1f}%, in gaps {in_gaps:5.1f}%, RMSE {rmse:.4f}, sd {sd:.4f}"


def main(root, replicates="5", *words):
    for name in SWITCHES.keys() & words:
        SWITCHES[name].start()
    every, wanted = [], set(words) - SWITCHES.keys()
    for panel in (each for each in PANELS if wanted <= set(map(str, each))):
        seeds = range(int(replicates))
        every.append(pd.concat(errors(panel, s, Path(tempfile.mkdtemp(dir=root))) for s in seeds))
        print(f"{' '.join(map(str, panel)):34}{scores(every[-1])}", flush=True)
    print(f"{'all':34}{scores(pd.concat(every))}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
