"""Setting the variance's factors, and the law of the errors, from held-out rows."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, ndtri

from haarcast.arrays import Floats
from haarcast.calibration.holdout import LEAST_ROWS, HeldOut
from haarcast.prediction import ANCHOR, ErrorLaw
from haarcast.variance import VarianceFactors

ROUGHNESS_POWERS = np.linspace(0.0, 1.25, 6)
TAIL_WEIGHTS = np.linspace(0.0, 0.4, 17)
IN_A_HOLE = 1.5
"""A row of a held-out block is in a hole if the trees' variance is this many times the usual."""
_SURFACE_FACTORS, _HOLE_FACTORS = (1e-3, 100.0), (1.0, 100.0)
"""Real holes are seldom random, so blocks may widen their intervals but not narrow them."""


def informative(held: HeldOut) -> HeldOut:
    """Keep the rows that can judge the model's variance: those whose own error is the smaller.

    A stand-in's precision depends on its value, so choosing by it would bias the errors.
    """
    held = held.completed()
    return held.select(held.model_share >= 0.5)


def fit_factors(sites: HeldOut, blocks: HeldOut | None, years: int) -> VarianceFactors:
    """Choose the factors with which 95% intervals hold at held-out sites and in blocks."""
    power = _choose_power(sites)
    factors = VarianceFactors(
        usual_variance=float(np.median(sites.terms.space_of_trees)) or 1e-300,
        roughness_power=power,
        roughness_norm=float(np.mean(sites.terms.roughness ** (2 * power))),
    )
    factors = cover_sites(factors, sites)
    if blocks is None:
        return factors
    in_holes = blocks.select(blocks.terms.space_of_trees > IN_A_HOLE * factors.usual_variance)
    if len(in_holes.row) < LEAST_ROWS * years:
        return factors
    # The two factors overlap on the rim of a hole, so the first is set once more.
    return cover_sites(_covering(factors, "hole_factor", in_holes, _HOLE_FACTORS), sites)


def cover_sites(factors: VarianceFactors, sites: HeldOut) -> VarianceFactors:
    """Set the surface's factor anew."""
    return _covering(factors, "surface_factor", sites, _SURFACE_FACTORS)


def standardised_sizes(factors: VarianceFactors, held: HeldOut) -> Floats:
    """Give the size of each error over its standard deviation."""
    surface, noise, _ = factors.applied(held.terms)
    return np.asarray(np.abs(held.expected_errors()) / np.sqrt(surface + noise + held.own_variance))


def _choose_power(held: HeldOut) -> float:
    """Choose the power of the roughness by a Laplace likelihood, which outliers sway little."""
    terms = held.terms
    size = np.abs(held.error) / np.sqrt(terms.space + terms.noise + held.own_variance)
    logs = np.outer(ROUGHNESS_POWERS, np.log(terms.roughness))
    misfit = logs.sum(axis=1) + len(size) * np.log(np.exp(-logs) @ size + 1e-300)
    return float(ROUGHNESS_POWERS[np.argmin(misfit)])


def _covering(
    known: VarianceFactors, name: str, held: HeldOut, limits: tuple[float, float]
) -> VarianceFactors:
    """Find the factor at which the 95% interval would hold a new error with that probability."""
    rank = min(ANCHOR * (len(held.row) + 1), len(held.row)) - 1
    either_side = [math.floor(rank), math.ceil(rank)]

    def with_factor(log_factor: float) -> VarianceFactors:
        return replace(known, **{name: math.exp(log_factor)})

    @cache
    def excess(log_factor: float) -> float:
        sizes = standardised_sizes(with_factor(log_factor), held)
        reach = np.interp(rank, either_side, np.partition(sizes, either_side)[either_side])
        return math.log(reach / ndtri((1 + ANCHOR) / 2) + 1e-300)

    low, high = map(math.log, limits)
    if excess(low) <= 0:
        return with_factor(low)
    return with_factor(high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-8))


def fit_law(sizes: Floats) -> ErrorLaw:
    """Find the most likely tail weight for errors that are already scaled to cover 95%."""

    def log_likelihood(law: ErrorLaw) -> float:
        if not law.tail_weight:
            return float(-(sizes**2 + math.log(2 * math.pi)).sum() / 2)
        freedom = 1 / law.tail_weight
        norm = math.log(law.scale * math.sqrt(freedom)) + betaln(0.5, freedom / 2)
        misfit = np.log1p((sizes / law.scale) ** 2 / freedom).sum() * (freedom + 1) / 2
        return float(-misfit - len(sizes) * norm)

    return max((ErrorLaw(each) for each in TAIL_WEIGHTS.tolist()), key=log_likelihood)
