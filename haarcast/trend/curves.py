"""The terms that let a numeric covariate's effect bend.

They have mean zero and no straight-line part over the sample, so the covariate's own slope stays
its average slope. They are constant beyond the sample's range, and are zero, their mean, at a gap.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from haarcast.arrays import Floats
from haarcast.trend.stepwise import OVERLAP, Regression, step_weights

PIECES = 9
"""A curve has this many quadratic pieces, unless very many covariates must share the terms."""
_MOST_PIECES_IN_ALL = 108
_FEWEST_ROWS = 30
_LARGE_SAMPLE = 5000
_BY_CHANCE = 0.05
_TAIL = 0.005
_LOOSEST = 1e3
"""The most by which a far value may loosen a curve, which keeps the algebra well conditioned."""


@dataclass(frozen=True)
class Curve:
    """A quadratic spline in one column, with one term for each bend.

    The terms are scaled so that equal penalties on them make the curve smooth. Knots follow the
    ranks of the values, so a skewed covariate may bend fastest where its values crowd.
    """

    columns: tuple[int]
    knots: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]
    """Of the B-splines in each term; shape (knots + 1, terms)."""
    moments: tuple[tuple[float, ...], ...]
    """The terms' covariance over the sample."""

    @classmethod
    def of(cls, column: int, known: Floats, pieces: int) -> "Curve":
        """Lay a curve out over a column's known values, of which three or more differ."""
        knots = _knots(np.unique(known), pieces)
        steps = np.convolve(np.diff(knots), [0.5, 0.5]) / np.ptp(knots)
        left, right = np.append(0, steps.cumsum()), np.append(steps[::-1].cumsum()[::-1], 0)
        tents = np.minimum(left[:, None] / left[1:-1], right[:, None] / right[1:-1])
        # This height makes a term's change of slope, times the spacing around it, equal to 1.
        heights = (1 / steps[:-1] + 1 / steps[1:]) / (1 / left[1:-1] + 1 / right[1:-1])
        bends, line = tents * np.minimum(heights, _LOOSEST), np.c_[np.ones(len(left)), left]
        splines = _spline(tuple(knots), np.eye(len(left)), known)
        products = splines.T @ splines / len(known)
        bends -= line @ np.linalg.solve(line.T @ products @ line, line.T @ products @ bends)
        moments = bends.T @ products @ bends
        return cls((column,), tuple(knots.tolist()), _nested(bends), _nested(moments))

    @property
    def size(self) -> int:
        return len(self.moments)

    def times(self, design: Floats, slopes: Floats) -> Floats:
        """Multiply the terms of each row of a design matrix by a vector or a matrix."""
        values = design[:, self.columns[0]]
        found = _spline(self.knots, np.array(self.coefficients) @ slopes, np.nan_to_num(values))
        found[np.isnan(values)] = 0.0
        return found

    def variance(self, slopes: Floats) -> float:
        """Give the variance over the sample of the effect that some slopes make."""
        return float(slopes @ self.moments @ slopes)


def curves_for(design: Floats, numeric: list[int]) -> list[Curve]:
    """Lay out a curve for each numeric column that has enough known values."""
    pieces = min(PIECES, _MOST_PIECES_IN_ALL // max(len(numeric), 1))
    known = {column: design[~np.isnan(design[:, column]), column] for column in numeric}
    return [
        Curve.of(column, values, pieces)
        for column, values in known.items()
        if pieces and len(values) >= _FEWEST_ROWS
    ]


def promising(curves: list[Curve], design: Floats, centred: Floats, weights: Floats) -> list[Curve]:
    """Drop the curves of which a large sample shows no sign, since each is slow to fit exactly.

    `centred` has the straight terms and then the value, less their yearly means, in order of place.
    A sign may show in the rows, or in the steps between them, which leave out most of the map.
    """
    if len(design) < _LARGE_SAMPLE or not curves:
        return curves
    of_rows = Regression(centred, weights)
    of_steps = Regression(np.diff(centred, axis=0), step_weights(weights))

    def shows(curve: Curve) -> bool:
        terms = curve.times(design, np.eye(curve.size))
        evidence = of_rows.chi_square(terms), of_steps.chi_square(np.diff(terms, axis=0)) / OVERLAP
        return bool(max(evidence) > chdtri(curve.size, _BY_CHANCE))

    return list(filter(shows, curves))


def _knots(distinct: Floats, pieces: int) -> Floats:
    even = np.linspace(0, 1, min(pieces, len(distinct) - 1) + 1)
    # Ranks alone would leave too few knots in the tails, where a logarithm bends most.
    knots = np.quantile(distinct, (even + np.sin(np.pi / 2 * even) ** 2) / 2)
    # A few far values get a piece of their own, or they would straighten the last one.
    edges = np.quantile(distinct, [_TAIL, 1 - _TAIL], method="nearest")
    within, beyond = np.abs(edges - knots[[1, -2]]), np.abs(knots[[0, -1]] - edges)
    return np.union1d(knots, edges[beyond > 2 * within])


def _spline(knots: tuple[float, ...], coefficients: Floats, values: Floats) -> Floats:
    from scipy.interpolate import BSpline  # Slow to load, and only covariates need it.

    spline = BSpline(np.pad(knots, 2, "edge"), coefficients, 2)
    return np.asarray(spline(values.clip(knots[0], knots[-1])))


def _nested(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))
