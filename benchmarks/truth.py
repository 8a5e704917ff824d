"""Simulated Gaussian panels whose law is not the model's: Matérn fields from random waves."""

import numpy as np
import pandas as pd

WAVES = 1500


def matern_fields(rng, places, smoothness, reach, count):
    """Independent fields of unit variance, shape (places, count)."""
    stretch = np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, (WAVES, 1)))
    frequencies = stretch * rng.standard_normal((WAVES, 2)) / reach
    phases, weights = rng.uniform(0, 2 * np.pi, WAVES), rng.standard_normal((WAVES, count))
    chunks = np.array_split(places, len(places) // 5000 + 1)
    waves = [
        np.cos((chunk @ frequencies.T + phases).astype(np.float32)) @ weights for chunk in chunks
    ]
    return np.sqrt(2 / WAVES) * np.concatenate(waves)


def gaussian_panel(seed, sites, years, smoothness, noise=0.3):
    """A persistent map, departures with rho 0.7, a wandering mean and noise; half in towns."""
    rng = np.random.default_rng(seed)
    towns = rng.uniform(0.2, 0.8, (5, 2))[rng.integers(5, size=sites)]
    in_town = towns + 0.07 * rng.standard_normal((sites, 2))
    places = np.where(rng.random((sites, 1)) < 0.5, in_town, rng.random((sites, 2)))
    fields = matern_fields(rng, places, smoothness, 0.15, years + 1)
    departure, mean, parts = fields[:, 1], 0.0, []
    for year in range(years):
        if year:
            departure = 0.7 * departure + np.sqrt(1 - 0.7**2) * fields[:, year + 1]
            mean += 0.3 * rng.standard_normal()
        value = mean + 0.7 * fields[:, 0] + departure + noise * rng.standard_normal(sites)
        columns = {"x": places[:, 0], "y": places[:, 1], "year": 2000 + year, "value": value}
        parts.append(pd.DataFrame({"site": np.arange(sites), **columns}))
    return pd.concat(parts, ignore_index=True)
