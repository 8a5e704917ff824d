"""Fitting Matsuda's model by the likelihood of the wavelet coefficients."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.haar.basis import Cells
from haarcast.matsuda.kalman import CellSeries, collect_series, deviance
from haarcast.matsuda.model import RHO_LIMIT, TERMS, MatsudaModel, cell_terms, fourier_terms
from haarcast.optimisation import (
    DIFFERENCE_STEP,
    Estimate,
    Optimum,
    covariance_at,
    minimise,
    standard_errors,
)
from haarcast.quadtree.domain import DEPTH
from haarcast.quadtree.frames import cell_levels

Surface = Literal["C", "d", "rho"]

_WAVE_PRIOR_SD = 0.5
"""Keeps a surface tame over the parts of the square that have no data."""

_BOUNDS = {
    "sigma2": (-16.0, 6.0),
    "C": (-20.0, 20.0),
    "d": (1.0, 12.0),
    "rho": (-3.0, 4.0),
    "start_ratio": (-5.0, 16.0),
}
_STARTS = {"sigma2": -1.0, "C": -1.0, "d": 1.5, "rho": 0.3, "start_ratio": 1.0}


@dataclass(frozen=True)
class MatsudaFit:
    model: MatsudaModel
    estimates: tuple[Estimate, ...]
    """sigma2, C, d and rho or start_ratio. For a surface, its value without the waves."""
    covariances: dict[str, Floats]
    """Of each surface's coefficients, on its link scale."""
    converged: bool

    def surface(self, name: str, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """One of the fitted surfaces at points of the unit square, and its standard error."""
        coefficients = {"C": self.model.log_c, "d": self.model.d, "rho": self.model.atanh_rho}[name]
        terms = fourier_terms(u, v)
        value, slope = from_link(name, terms @ coefficients)
        return value, slope * np.sqrt((terms @ self.covariances[name] * terms).sum(axis=1))


def fit_year(cells: Cells, depth: int, noise_depth: int = DEPTH) -> MatsudaFit:
    """The Whittle fit, equation (8) of Matsuda (2014), with w w' as its W.

    Levels 0 to `depth` count in full, and those down to `noise_depth` as noise.
    """
    cells = cells.select(cell_levels(cells.key) <= noise_depth)
    return fit_years(cells, np.zeros(len(cells.key), np.int64), depth)


def fit_years(
    cells: Cells,
    period: Ints,
    depth: int,
    *,
    surfaces: Collection[Surface] = (),
    random_walk: bool = False,
) -> MatsudaFit:
    """The space-time fit, where `period` counts each row's year from 0. Finer levels are noise."""
    likelihood = WhittleLikelihood(cells, period, depth, random_walk=random_walk)
    optimum = likelihood.maximise(likelihood.constants_only())
    if any(name in likelihood.terms for name in surfaces):
        constants = dict(zip(likelihood.terms, optimum.point, strict=True))
        likelihood.vary(surfaces)
        optimum = likelihood.maximise(constants)
    return likelihood.report(optimum)


class WhittleLikelihood:
    """The deviance as a function of one vector, for data scaled to unit mean square.

    The vector holds log sigma2, log C, d and then atanh rho or log start_ratio, in that order,
    with as many entries for each as `terms` says.
    """

    def __init__(self, cells: Cells, period: Ints, depth: int, *, random_walk: bool) -> None:
        if not len(cells.key):
            raise ValueError("the model needs two distinct places in at least one year")
        periods = int(period.max()) + 1
        signal = cell_levels(cells.key) <= depth
        squares, freedom = _totals(cells)
        self.depth, self.unit = depth, squares / freedom or 1.0
        cells = cells._replace(coefficients=cells.coefficients / math.sqrt(self.unit))
        self.series: CellSeries = collect_series(cells.select(signal), period[signal], periods)
        self.noise_squares, self.noise_freedom = _totals(cells.select(~signal))
        self.log_level = np.log(cell_levels(self.series.key) + 1.0)
        self.design = cell_terms(self.series.key, 1)
        self.terms = dict.fromkeys(["sigma2", "C", "d"], 1)
        if period.min() < period.max():
            self.terms["start_ratio" if random_walk else "rho"] = 1

    def vary(self, surfaces: Collection[Surface]) -> None:
        self.terms = {name: TERMS if name in surfaces else 1 for name in self.terms}
        self.design = cell_terms(self.series.key, TERMS)

    def constants_only(self) -> dict[str, float]:
        return {name: _STARTS[name] for name in self.terms}

    def positions(self) -> dict[str, Ints]:
        ends = np.cumsum(list(self.terms.values()))
        return dict(zip(self.terms, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def model(self, point: Floats) -> MatsudaModel:
        part = {name: tuple(point[at].tolist()) for name, at in self.positions().items()}
        return MatsudaModel(
            depth=self.depth,
            noise=math.exp(part["sigma2"][0]),
            log_c=part["C"],
            d=part["d"],
            atanh_rho=part.get("rho", (0.0,)),
            start_ratio=math.exp(part["start_ratio"][0]) if "start_ratio" in part else None,
        )

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        value, by_noise, by_cell = self._slopes(point)
        gradient = np.concatenate(
            [[by_noise]] + [slope @ self._design_of(name) for name, slope in by_cell.items()]
        )
        pull = point * self._is_wave() / _WAVE_PRIOR_SD**2
        return float(value + pull @ point), gradient + 2 * pull

    def information(self, point: Floats) -> Floats:
        """Half the Hessian.

        A cell feels a surface only through its own value of it. So one step in each constant term
        gives the curvature in all the waves too.
        """
        positions, (_, by_noise, by_cell) = self.positions(), self._slopes(point)
        hessian = np.diag(2 * self._is_wave() / _WAVE_PRIOR_SD**2)
        for moved, columns in positions.items():
            step = DIFFERENCE_STEP * np.eye(len(point))[columns[0]]
            _, new_by_noise, new_by_cell = self._slopes(point + step)
            for name, slope in by_cell.items():
                change = (new_by_cell[name] - slope)[:, None] / DIFFERENCE_STEP
                block = self._design_of(name).T @ (change * self._design_of(moved))
                hessian[np.ix_(positions[name], columns)] += block
            if moved == "sigma2":
                hessian[0, 0] = (new_by_noise - by_noise) / DIFFERENCE_STEP
        hessian[0] = hessian[:, 0]
        return np.asarray((hessian + hessian.T) / 4)

    def _design_of(self, name: str) -> Floats:
        return self.design[:, : self.terms[name]]

    def _slopes(self, point: Floats) -> tuple[float, float, dict[str, Floats]]:
        """Without the prior: the deviance, its slope in log sigma2, and each cell's in the rest."""
        model = self.model(point)
        dynamics = model.dynamics_from(self.design, self.log_level)
        fit, rho = deviance(self.series, dynamics, model.noise), dynamics.rho
        by_log_variance = fit.by_log_start + fit.by_log_innovation
        by_cell = {"C": by_log_variance, "d": -by_log_variance * self.log_level}
        if "rho" in self.terms:
            by_rho = fit.by_rho + fit.by_log_start * 2 * rho / (1 - rho**2)
            by_cell["rho"] = by_rho * (RHO_LIMIT - rho**2 / RHO_LIMIT)
        if "start_ratio" in self.terms:
            by_cell["start_ratio"] = fit.by_log_start
        misfit = self.noise_squares / model.noise
        value = fit.value + self.noise_freedom * point[0] + misfit
        return value, fit.by_log_noise + self.noise_freedom - misfit, by_cell

    def _is_wave(self) -> Floats:
        return np.concatenate([np.arange(count) > 0 for count in self.terms.values()]) * 1.0

    def maximise(self, constants: dict[str, float]) -> Optimum:
        start = np.concatenate(
            [constants[name] * np.eye(1, n)[0] for name, n in self.terms.items()]
        )
        # The prior holds the waves. Were every parameter bounded, L-BFGS-B would open with a full
        # gradient step, and the variances there overflow.
        bounds = [
            (-math.inf, math.inf) if term else _BOUNDS[name]
            for name, count in self.terms.items()
            for term in range(count)
        ]
        spread = np.full(len(start), 3 / math.sqrt(self.series.freedom.sum() + 9))
        return minimise(self, start, bounds, spread)

    def report(self, optimum: Optimum) -> MatsudaFit:
        """The fit in the data's own units."""
        positions = self.positions()
        covariance = covariance_at(self.information(optimum.point), optimum)
        errors, point = standard_errors(covariance), optimum.point.copy()
        point[[positions["sigma2"][0], positions["C"][0]]] += math.log(self.unit)
        estimates = tuple(
            _unlink(name, point[at[0]], errors[at[0]], at_bound=bool(optimum.at_bound[at].any()))
            for name, at in positions.items()
        )
        blocks = {name: covariance[np.ix_(at, at)] for name, at in positions.items() if len(at) > 1}
        return MatsudaFit(self.model(point), estimates, blocks, optimum.converged)


def _totals(cells: Cells) -> tuple[float, float]:
    """The sum of squares that some cells carry, and its degrees of freedom."""
    apart = cells._replace(key=np.arange(len(cells.key)))
    series = collect_series(apart, np.zeros(len(cells.key), np.int64), 1)
    return float(series.squares.sum()), float(series.freedom.sum())


def _unlink(name: str, linked: float, error: float, *, at_bound: bool) -> Estimate:
    value, slope = from_link(name, np.array(linked))
    return Estimate(name, float(value), float(slope * error), at_bound)


def from_link(name: str, linked: Floats) -> tuple[Floats, Floats]:
    """A parameter on its own scale, and its derivative by the link scale."""
    if name == "d":
        return linked, np.ones_like(linked)
    if name == "rho":
        return RHO_LIMIT * np.tanh(linked), RHO_LIMIT / np.cosh(linked) ** 2
    return np.exp(linked), np.exp(linked)
