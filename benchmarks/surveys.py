"""Whether totals are unbiased under each family, and their intervals hold, on simulated surveys.

Usage: python benchmarks/surveys.py totals [FIRST_SEED [ROWS:REPLICATES ...]] | steps
"""

import json
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from areas import FIRST_YEAR, SIDE, write_polygons
from fields import spectrum
from scipy import fft
from scipy.special import expit
from typer.testing import CliRunner

from haarcast.trend.yearly_mean import RATE_STEP, YearlyMean
from pipeline.cli import app
from stages import STAGES

YEARS = 4
PLAN = "200:8", "2000:4", "20000:2"
LEVELS = {
    "poisson": {"rare": -2.2, "common": 1.5},
    "negative_binomial": {"rare": -1.8, "common": 2.0},
    "binomial": {"rare": -4.0, "common": -0.5},
    "tweedie": {"rare": -0.5, "common": 4.0},
}
"""The mean link of the rate. About four in five of a rare survey's values are zero."""
BOXES = {"all": (0, 0, SIDE, SIDE)} | {
    f"part {i} {j}": tuple(SIDE // 4 * np.array([i, j, i + 1, j + 1])) for i, j in np.ndindex(4, 4)
}


def latent_field(rng):
    """A lasting map and yearly ones with a total sd of 1, and a walk of the yearly mean."""
    power = spectrum(SIDE, rng.choice([0.5, 1.5]), 1) ** 0.5
    white = (fft.rfft2(rng.standard_normal((2 * SIDE, 2 * SIDE))) for _ in range(YEARS + 2))
    lasting, *yearly = (fft.irfft2(each * power)[:SIDE, :SIDE] for each in white)
    walk = rng.normal(0, 0.25, YEARS + 1).cumsum()[:, None, None]
    return 0.85 * (lasting - lasting.mean()) + 0.5 * np.array(yearly) + walk


def draw(family, mean, size, rng):
    if family == "binomial":
        return rng.binomial(size, mean / size)
    if family == "tweedie":
        return rng.gamma(rng.poisson(mean**0.5 / 4), 4 * mean**0.5)
    return rng.poisson(mean * (rng.gamma(1.5, 1 / 1.5, len(mean)) if family != "poisson" else 1))


def trial(family, level, count, seed, folder):
    """Give each area's figures beside the truth. The last year is a forecast."""
    rng = np.random.default_rng([seed, count, list(LEVELS).index(family), level == "rare"])
    is_share, latent = family == "binomial", LEVELS[family][level] + latent_field(rng)
    rate = expit(latent) if is_share else np.exp(latent)
    (x, y), year = rng.uniform(0, SIDE, (2, count)), np.arange(count) % YEARS
    size = rng.integers(1, 20, count) if is_share else rng.uniform(0.5, 2, count)
    mean = size * rate[year, x.astype(int), y.astype(int)]
    rows = {"x": x, "y": y, "year": FIRST_YEAR + year, "value": draw(family, mean, size, rng)}
    rows = pd.DataFrame(rows | {"trials" if is_share else "exposure": size})
    rows.to_parquet(folder / "rows.parquet")
    write_polygons(folder / "areas.geojson", {n: shapely.box(*box) for n, box in BOXES.items()})
    source = {"path": "rows.parquet", "columns": {n: n for n in rows}, "family": family}
    stages = {"areas": {"path": "areas.geojson", "id": "name"}}
    catalog = {"version": 1, "source": source, "stages": stages, "output": "out"}
    (folder / "catalog.yaml").write_text(json.dumps(catalog))
    words = ["run", "areas", "--workers", "1", "--catalog", str(folder / "catalog.yaml")]
    if (done := CliRunner().invoke(app, words, obj=STAGES)).exit_code:
        sys.exit(done.output)
    found = pd.read_parquet(folder / "out/area_means").astype({"year": int})
    sums = {n: rate[:, w:e, s:north].sum((1, 2)) for n, (w, s, e, north) in BOXES.items()}
    truth = np.array([sums[n][[t - FIRST_YEAR, 0]] for n, t in found[["area", "year"]].values])
    found["true_total"], found["true_index"] = truth[:, 0], 100 * truth[:, 0] / truth[:, 1]
    luck = rows.value.sum() / mean.sum()
    return found.assign(family=family, level=level, rows=count, seed=seed, luck=luck)


def summary(found):
    """A survey whose values happen to be high has high totals. `less luck` takes that out."""
    past = found[~found.is_forecast]
    whole, later = past[past.area == "all"], past[past.year > FIRST_YEAR]
    surveys = whole.groupby(["family", "level", "rows", "seed"])
    ratio = surveys.total.sum() / surveys.true_total.sum()
    fair = 1 + ratio - surveys.luck.first()

    def held(rows, name="total"):
        return rows[f"true_{name}"].between(rows[f"{name}_lower"], rows[f"{name}_upper"]).mean()

    figures = {"total / true": ratio.mean(), "less luck": fair.mean(), "+-": fair.sem()}
    figures |= {"whole held": held(whole), "parts held": held(past[past.area != "all"])}
    figures |= {"index held": held(later, "index"), "forecast held": held(found[found.is_forecast])}
    return pd.Series({"surveys": len(ratio)} | {name: 100 * each for name, each in figures.items()})


def totals(root, first="200", *plan):
    runs = [tuple(map(int, step.split(":"))) for step in plan or PLAN]
    found = pd.concat(
        trial(family, level, count, seed, Path(tempfile.mkdtemp(dir=root)))
        for (count, replicates), family, level in product(runs, LEVELS, ("rare", "common"))
        for seed in range(int(first), int(first) + replicates)
    )
    print("In percent. The intervals are for 95%, and a part is a sixteenth of the map.")
    groups = (each for by in ("family", "level", "rows") for each in found.groupby(by, sort=False))
    print(
        pd.DataFrame({n: summary(rows) for n, rows in [*groups, ("all", found)]})
        .T.round(1)
        .to_string()
    )
    return found


def steps(_):
    """Forecast a log rate from a few years, each measured with an sd of 0.15."""
    rng, found = np.random.default_rng(0), []
    for years, sd, _ in product((2, 3, 8), (0.05, 0.25, 0.6), range(100)):
        truth = rng.normal(0, sd, years + 1).cumsum()
        seen = tuple(truth[:-1] + rng.normal(0, 0.15, years))
        for prior in (RATE_STEP, None):
            series = YearlyMean(tuple(range(years)), seen, (0.15**2,) * years, usual_step=prior)
            mean, variance = series.infer(years)
            held = 100 * (abs(truth[-1] - mean) < 1.96 * variance**0.5)
            found.append((years, bool(prior), held, 100 * (variance / 2 > np.log(2))))
    columns = ["years", "prior", "held, %", "mean over twice the median, %"]
    print(pd.DataFrame(found, columns=columns).groupby(columns[:2]).mean().round(1))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"totals": totals, "steps": steps}[sys.argv[1]](scratch, *sys.argv[2:])
