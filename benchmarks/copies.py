"""What the rule for copied rows keeps of simulated surveys, against dividing every site's counts.

Usage: python benchmarks/copies.py
"""

import numpy as np
import pandas as pd

from haarcast.screening.copies import find_copies

SITES, SEEDS = 300, 100


def survey(seed, visits, times):
    """Visit each site several times, finding something in one of ten, and repeat the file."""
    found = np.random.default_rng(seed).random(SITES * visits) < 0.1
    rows = pd.DataFrame({"site": np.repeat(range(SITES), visits), "value": found * 1.0})
    return pd.concat([rows] * times).sort_values(["site", "value"], ignore_index=True)


def by_rule(rows):
    same_site, same = rows.duplicated("site").to_numpy(), rows.duplicated().to_numpy()
    return rows[~find_copies(np.zeros(len(rows), int), rows.value.to_numpy(), same_site, same)[0]]


def by_divisor(rows):
    counts = rows.value_counts(sort=False)
    kept = counts // counts.groupby("site").transform(lambda each: np.gcd.reduce(each.to_numpy()))
    return kept.index.repeat(kept).to_frame(index=False)


if __name__ == "__main__":
    for visits, times in ((2, 1), (10, 1), (10, 2)):
        for keep in (by_rule, by_divisor):
            kept = [keep(survey(seed, visits, times)) for seed in range(SEEDS)]
            rows, mean = np.mean([(len(each), each.value.mean()) for each in kept], axis=0)
            print(f"{visits} visits x {times}, {keep.__name__}: {rows:.0f} rows, mean {mean:.3f}")
