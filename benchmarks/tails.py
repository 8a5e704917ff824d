"""What the screen lists under a family: simulated typos, and the big catches that must stay.

Usage: python benchmarks/tails.py
"""

from itertools import product

import numpy as np

from haarcast.observation.families import family_named
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations
from haarcast.screening.in_memory import screen_observations
from haarcast.screening.tails import TAIL_SHARE

SITES, YEARS, TYPOS, SEEDS = 1000, 6, 30, range(3)
ROWS = SITES * YEARS
RULES = {
    "tails": (8, True),
    "whole threshold": (8 / TAIL_SHARE, True),
    "Gaussian rules": (8, False),
}


def survey(rng, family, mean, noise, is_panel):
    x, y = np.tile(rng.random((2, SITES)), YEARS) if is_panel else rng.random((2, ROWS))
    latent = 0.6 * np.sin(6 * x) * np.cos(5 * y) + rng.normal(0, noise, ROWS)
    latent += is_panel * np.tile(rng.normal(0, 0.8, SITES), YEARS)
    size = rng.uniform(0.5, 2, ROWS)
    mean = mean * size * np.exp(latent)
    if family == "binomial":
        size = np.round(50_000 * size)
        value = rng.binomial(size.astype(int), (mean / size).clip(max=1))
    elif family == "tweedie":
        value = rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)
    else:
        value = rng.poisson(mean * (1 if family == "poisson" else rng.gamma(5, 0.2, ROWS)))
    return Observations(x, y, np.arange(ROWS) // SITES, value * 1.0, np.empty((ROWS, 0))), size


def listed(rows, size, family, threshold, by_tails):
    evidence = FamilyRows(family_named(family), rows.value, size) if by_tails else None
    return screen_observations(rows, (), "exclude", threshold, evidence).suspects.row.to_numpy()


for family in ("poisson", "negative_binomial", "binomial", "tweedie"):
    for rule, how in RULES.items():
        found, others, lost = [], 0, []
        for seed, mean, is_panel in product(SEEDS, (2, 20), (False, True)):
            rng = np.random.default_rng(seed)
            rows, size = survey(rng, family, mean, 0.2, is_panel)
            wrong = rng.choice(np.flatnonzero(rows.value), TYPOS, replace=False)
            rows.value[wrong] *= 100
            own = listed(rows, size, family, *how)
            found.append(np.isin(wrong, own).mean())
            others += len(np.setdiff1d(own, wrong))
            rows, size = survey(rng, family, mean / 10, 1.8, is_panel)
            lost.append(rows.value[listed(rows, size, family, *how)].sum() / rows.value.sum())
        print(
            f"{family}, {rule}: {np.mean(found):.0%} of the typos and {others} other rows listed. "
            f"Of clumped values, {np.mean(lost):.1%} of the sum is left out."
        )
