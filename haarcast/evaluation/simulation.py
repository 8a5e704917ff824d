"""Simulated panels of prices and simulated surveys, made in chunks so that they can be of any size.

Prices move with a yearly mean, smooth fields at several scales that persist from year to year,
and noise at each site. Sites cluster in towns, and some enter and leave. A survey's rates move
likewise, but by far more, and its values are drawn from a family's law.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from haarcast._kernels.compiling import kernel
from haarcast.arrays import Floats, Ints

_CHUNK_SITES = 500_000
_FIRST_YEAR = 2011
_TOWNS = 9
_KNOTS = 128
"""Each field repeats after this many knots, so that its memory does not grow with its detail."""


@dataclass(frozen=True)
class PanelChunk:
    year: int
    site: Ints
    lon: Floats
    lat: Floats
    price: Floats


def simulate_panel(sites: int, years: int, seed: int) -> Iterator[PanelChunk]:
    """Chunks in order of year. The same arguments give the same panel."""
    rng = np.random.default_rng([seed, 0])
    towns, octaves = _towns(rng), _octaves(sites)
    shape = (len(octaves), _KNOTS, _KNOTS)
    fields, growth = 0.35 * octaves * rng.standard_normal(shape), rng.standard_normal(shape)
    level, drift = np.log(200_000.0), 0.01
    for period in range(years):
        for first in range(0, sites, _CHUNK_SITES):
            ids = np.arange(first, min(first + _CHUNK_SITES, sites))
            u, v, present, own = _sites(np.random.default_rng([seed, 1, first]), ids, towns, period)
            price = np.exp(level + _interpolate(fields, u, v) + own).round(1)
            lon, lat = _degrees(u, v)
            yield PanelChunk(
                _FIRST_YEAR + period, ids[present], lon[present], lat[present], price[present]
            )
        growth = 0.75 * growth + np.sqrt(1 - 0.75**2) * rng.standard_normal(shape)
        drift = 0.01 + 0.7 * (drift - 0.01) + 0.006 * rng.standard_normal()
        fields, level = fields + 0.02 * octaves * growth, level + drift


@dataclass(frozen=True)
class SurveyChunk:
    year: int
    site: Ints
    lon: Floats
    lat: Floats
    value: Ints | Floats
    size: Ints | Floats
    """The exposure or the trials."""
    rate: Floats
    """The true mean of the value, for a size of 1."""


_Drawn = tuple[Ints | Floats, Ints | Floats, Floats]
"""The values, sizes and rates of a chunk."""


def simulate_survey(sites: int, years: int, seed: int, family: str) -> Iterator[SurveyChunk]:
    """Give the chunks of a survey in order of year. The same arguments give the same survey."""
    rng = np.random.default_rng([seed, 0])
    towns, octaves = _towns(rng), _octaves(sites)
    lasting, yearly = rng.standard_normal((2, len(octaves), _KNOTS, _KNOTS))
    level = 0.0
    for period in range(years):
        fields = octaves * (0.8 * lasting + 0.35 * yearly)
        for first in range(0, sites, _CHUNK_SITES):
            ids = np.arange(first, min(first + _CHUNK_SITES, sites))
            u, v, present, own = _sites(np.random.default_rng([seed, 1, first]), ids, towns, period)
            u, v = u[present], v[present]
            latent = level + _interpolate(fields, u, v) + own[present]
            drawn = _DRAWS[family](np.random.default_rng([seed, 2, first, period]), latent)
            lon, lat = _degrees(u, v)
            yield SurveyChunk(_FIRST_YEAR + period, ids[present], lon, lat, *drawn)
        yearly = 0.6 * yearly + 0.8 * rng.standard_normal(yearly.shape)
        level = 0.7 * level + 0.2 * rng.standard_normal()


def _exposures(rng: np.random.Generator, count: int) -> Floats:
    return rng.uniform(0.5, 2.0, count).round(2)


def _poisson(rng: np.random.Generator, latent: Floats) -> _Drawn:
    size, rate = _exposures(rng, len(latent)), np.exp(latent)
    return rng.poisson(size * rate), size, rate


def _negative_binomial(rng: np.random.Generator, latent: Floats) -> _Drawn:
    """Draw with a dispersion of 0.5."""
    size, rate = _exposures(rng, len(latent)), 3 * np.exp(latent)
    return rng.poisson(size * rate * rng.gamma(2.0, 0.5, len(size))), size, rate


def _binomial(rng: np.random.Generator, latent: Floats) -> _Drawn:
    size, rate = rng.integers(5, 41, len(latent)), 1 / (1 + np.exp(1.5 - latent))
    return rng.binomial(size, rate), size, rate


def _tweedie(rng: np.random.Generator, latent: Floats) -> _Drawn:
    """Draw with a power of 1.5 and a dispersion of 8, so that each amount is exponential."""
    size, rate = _exposures(rng, len(latent)), 15 * np.exp(latent)
    root = np.sqrt(size * rate)
    return rng.gamma(rng.poisson(root / 4), 4 * root).round(3), size, rate


_DRAWS: dict[str, Callable[[np.random.Generator, Floats], _Drawn]] = {
    "poisson": _poisson,
    "negative_binomial": _negative_binomial,
    "binomial": _binomial,
    "tweedie": _tweedie,
}


def _towns(rng: np.random.Generator) -> Floats:
    """Give each town's centre in the unit square, and its radius."""
    centres = rng.uniform(0.15, 0.85, (_TOWNS, 2))
    return np.column_stack([centres, rng.uniform(0.02, 0.08, _TOWNS)])


def _octaves(sites: int) -> Floats:
    """Give the weight of each scale, down to about the distance between sites."""
    return np.asarray(0.7 ** np.arange(max(int(np.log2(sites) / 2), 3)))[:, None, None]


def _degrees(u: Floats, v: Floats) -> tuple[Floats, Floats]:
    return (10.0 + 0.9 * u).round(7), (50.0 + 0.55 * v).round(7)


def _sites(
    rng: np.random.Generator, ids: Ints, towns: Floats, period: int
) -> tuple[Floats, Floats, Ints, Floats]:
    """Places in the unit square, which of them are present, and each one's own log price."""
    count = len(ids)
    town = towns[rng.integers(_TOWNS, size=count)]
    in_town = town[:, :2] + town[:, 2:] * rng.standard_normal((count, 2))
    places = np.where(rng.random((count, 1)) < 0.7, in_town % 1, rng.random((count, 2)))
    enters = np.where(rng.random(count) < 0.9, 0, rng.geometric(0.2, count))
    leaves = enters + 1 + rng.geometric(0.02, count)
    enters[0], leaves[0] = 0, period + 1  # No year is empty, however few the sites.
    own = 0.1 * rng.standard_normal(count)
    for _ in range(period):
        own += 0.006 * rng.standard_normal(count)
    present = np.flatnonzero((enters <= period) & (period < leaves))
    return places[:, 0].copy(), places[:, 1].copy(), present, own


@kernel
def _interpolate(fields: Floats, u: Floats, v: Floats) -> Floats:
    """The sum of the fields, each turned its own way and twice as fine as the one before."""
    total = np.zeros(len(u))
    for octave, knots in enumerate(fields):
        cos, sin = 3 * 2.0**octave * np.cos(octave + 0.5), 3 * 2.0**octave * np.sin(octave + 0.5)
        for point in range(len(u)):
            x, y = cos * u[point] + sin * v[point], cos * v[point] - sin * u[point]
            col, row = int(np.floor(x)), int(np.floor(y))
            s, t = x - col, y - row
            s, t = s * s * (3 - 2 * s), t * t * (3 - 2 * t)
            left, right = knots[col % _KNOTS], knots[(col + 1) % _KNOTS]
            lower = (1 - s) * left[row % _KNOTS] + s * right[row % _KNOTS]
            upper = (1 - s) * left[(row + 1) % _KNOTS] + s * right[(row + 1) % _KNOTS]
            total[point] += (1 - t) * lower + t * upper
    return total
