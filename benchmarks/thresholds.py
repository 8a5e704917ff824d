"""How often a new observation exceeds a threshold, by the chance given, on simulated panels.

Usage: python benchmarks/thresholds.py
"""

from itertools import product

import numpy as np
import pandas as pd
from truth import gaussian_panel

from haarcast import Haarcast

FIELDS = {"rough": 0.5, "smooth": 2.5}
ADDED_NOISE = {"none": 0.0, "heavy-tailed": 0.3}
"""The scale of Student's t noise with 3 degrees of freedom, as a share of the values' spread."""
CHANCES, NEAR = (0.1, 0.5, 0.9), 0.05
SITES, HIDDEN_SITES, YEARS, REPLICATES = 500, 500, 5, 20


def outcomes(model, rows, thresholds):
    """The chance given to each row of exceeding each threshold, and whether it did."""
    sites = rows.drop_duplicates("site")
    truth = rows.pivot(index="year", columns="site", values="value")[sites.site].to_numpy()
    for threshold in thresholds:
        chance = model.predict(sites.x, sites.y, rows.year, threshold=threshold).chance_above
        yield pd.DataFrame({"chance": chance.values.ravel(), "above": (truth > threshold).ravel()})


def replicate(smoothness, noise, seed):
    rows = gaussian_panel([seed], SITES + HIDDEN_SITES, YEARS + 1, smoothness)
    rows["value"] += noise * rows.value.std() * np.random.default_rng(seed).standard_t(3, len(rows))
    past, hidden = rows.year < rows.year.max(), rows.site >= SITES
    known = rows[past & ~hidden]
    model = Haarcast().fit(known.x, known.y, known.value, known.year)
    thresholds = known.value.quantile([0.2, 0.5, 0.8])
    cases = {"hidden sites": rows[past & hidden], "next year": rows[~past & ~hidden]}
    for name, case in cases.items():
        yield pd.concat(outcomes(model, case, thresholds)).assign(case=name)


def main():
    for field, noise in product(FIELDS, ADDED_NOISE):
        runs = (replicate(FIELDS[field], ADDED_NOISE[noise], seed) for seed in range(REPLICATES))
        for case, rows in pd.concat(part for run in runs for part in run).groupby("case"):
            near = (rows[(rows.chance - each).abs() < NEAR] for each in CHANCES)
            cells = (f"{each.above.mean():.1%} of {each.chance.mean():.1%}" for each in near)
            print(f"{field:6} added noise {noise:12} {case:12}", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    main()
