"""Simulated panels that follow Matsuda's model, with parameters that may vary over space."""

from dataclasses import dataclass

import numpy as np

from haarcast.haar.basis import Cells, haar_transform
from haarcast.matsuda.kalman import StateMoments, collect_series
from haarcast.matsuda.kriging import YearState, krige
from haarcast.quadtree.frames import Frame, cell_centres, cell_levels

UNIT = Frame(0, 0, 1, 1)


@dataclass(frozen=True)
class Wave:
    """A function on the unit square: a level plus one plane wave."""

    level: float
    height: float = 0.0
    cycles: tuple[int, int] = (0, 0)
    phase: float = 0.0

    def __call__(self, u, v):
        turns = self.cycles[0] * u + self.cycles[1] * v
        return self.level + self.height * np.cos(2 * np.pi * turns + self.phase)

    def cell_averages(self, keys):
        """By quadrature, so that the truth does not rest on the closed form under test."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        offsets = np.outer(0.5 ** (cell_levels(keys) + 1), nodes)
        u, v = (centre[:, None] + offsets for centre in cell_centres(keys))
        return self(u[:, :, None], v[:, None, :]) @ weights @ weights / 4


@dataclass(frozen=True)
class Truth:
    depth: int = 4
    noise: float = 0.5
    log_c: Wave = Wave(0.7)
    d: Wave = Wave(1.8)
    atanh_rho: Wave = Wave(0.7)
    start_ratio: float | None = None

    def surface(self, name, u, v):
        if name == "rho":
            return np.tanh(self.atanh_rho(u, v))
        return np.exp(self.log_c(u, v)) if name == "C" else self.d(u, v)

    def dynamics(self, keys):
        """Each cell's variance in the first year, yearly innovation and rho."""
        decay = (cell_levels(keys) + 1.0) ** -self.d.cell_averages(keys)
        innovation = np.exp(self.log_c.cell_averages(keys)) * decay
        if self.start_ratio is not None:
            return self.start_ratio * innovation, innovation, np.ones(len(keys))
        rho = np.tanh(self.atanh_rho.cell_averages(keys))
        return innovation / (1 - rho**2), innovation, rho


def join_years(parts):
    """The years' transforms as one, and each row's year from 0."""
    return Cells.join(parts), np.repeat(np.arange(len(parts)), [len(part.key) for part in parts])


def simulate_years(truth, places, years, rng):
    """For each year, the places that are present, about nine in ten, and their values."""
    present = [places[rng.random(len(places)) < 0.9] for _ in range(years)]
    codes = [UNIT.codes(*each.T) for each in present]
    # A cell keeps the same contrasts in every year, so the basis needs all the years first.
    cells, period = join_years([haar_transform(each, np.zeros(len(each))) for each in codes])
    signal = cell_levels(cells.key) <= truth.depth
    basis = collect_series(cells.select(signal), period[signal], years)
    start, innovation, rho = (each[:, None] for each in truth.dynamics(basis.key))
    state = np.sqrt(start) * rng.standard_normal((len(basis.key), 3))
    for year in range(years):
        known = StateMoments(state, np.zeros((len(state), 6)))
        wavelets = YearState(basis.key, basis.kept, basis.counts[:, year].copy(), known)
        noise = np.sqrt(truth.noise) * rng.standard_normal(len(codes[year]))
        yield present[year], krige(wavelets, codes[year])[0] + noise
        state = rho * state + np.sqrt(innovation) * rng.standard_normal(state.shape)


def simulate_cells(truth, seed, years, sites=4000):
    """The transforms of a panel at uniform sites, and each row's year from 0."""
    rng = np.random.default_rng(seed)
    panel = simulate_years(truth, rng.random((sites, 2)), years, rng)
    return join_years([haar_transform(UNIT.codes(*places.T), values) for places, values in panel])
