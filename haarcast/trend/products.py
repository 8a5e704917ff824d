"""The terms that let one covariate's effect depend on another's value.

Without them, a change in which values go together would pass for a change in the yearly mean.
Each is a product of two ramps, as in Friedman's (1991) adaptive regression splines. It has mean
zero over the sample, is constant beyond the sample's range, and is zero, its mean, at a gap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats
from haarcast.trend.stepwise import OVERLAP, Regression, step_weights

MOST_PRODUCTS = 12
_FEWEST_ROWS = 30
_RAMPS = ((0.005, 0.995), (0.005, 0.5), (0.5, 0.995), (0.4, 0.6), (0.15, 0.85))
"""The quantiles between which a column's ramps rise."""
_MOST_RAMPS = 120
"""With more, each column keeps only its widest ramp, since the work grows with the pairs."""
_ROUNDING = 1e-9


class Ramp(NamedTuple):
    """A function of one column that rises from 0 at `low` to 1 at `high`, and is flat outside."""

    column: int
    low: float
    high: float

    def at(self, design: Floats) -> Floats:
        within = design[:, self.column].clip(self.low, self.high)
        return np.asarray((within - self.low) / (self.high - self.low))


@dataclass(frozen=True)
class Product:
    """The product of two ramps, as one term of unit variance."""

    ramps: tuple[Ramp, Ramp]
    pivots: tuple[float, float]
    """What to subtract from each ramp, so that the product holds no effect of one ramp alone."""
    mean: float
    scale: float

    @classmethod
    def of(cls, first: Ramp, second: Ramp, design: Floats) -> "Product | None":
        """Lay a product out, unless too few rows have both columns or it adds nothing to them."""
        both = np.column_stack([first.at(design), second.at(design)])
        if len(both := both[~np.isnan(both).any(axis=1)]) < _FEWEST_ROWS:
            return None
        plane = np.linalg.lstsq(np.c_[both, np.ones(len(both))], both.prod(axis=1), 1e-6)[0]
        pivots = float(plane[1]), float(plane[0])
        product = (both - pivots).prod(axis=1)
        if product.var() < _ROUNDING:
            return None
        return cls((first, second), pivots, float(product.mean()), float(product.std()))

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(ramp.column for ramp in self.ramps)

    @property
    def size(self) -> int:
        return 1

    def times(self, design: Floats, slopes: Floats) -> Floats:
        """Multiply the term of each row of a design matrix by a vector or a matrix."""
        first, second = (self.ramps[k].at(design) - self.pivots[k] for k in range(2))
        term = np.nan_to_num((first * second - self.mean) / self.scale)
        return np.asarray(np.multiply.outer(term, slopes[0]))

    def variance(self, slopes: Floats) -> float:
        """Give the variance over the sample of the effect that a slope makes."""
        return float(slopes[0] ** 2)


def products_for(
    design: Floats, columns: list[int], centred: Floats, weights: Floats
) -> list[Product]:
    """Choose products of some columns, one by one, while they explain least-squares residuals.

    `centred` has the other terms and then the value, less their yearly means. The rows come in
    order of place, and only the steps between them are used, which leave out most of the map.
    """
    by_column = [_ramps_of(design, column) for column in columns]
    most = None if sum(map(len, by_column)) <= _MOST_RAMPS else 1
    ramps = [ramp for own in by_column for ramp in own[:most]]
    of_ramp = np.array([ramp.column for ramp in ramps])
    if not (is_pair := of_ramp[:, None] < of_ramp).any():
        return []
    heights = np.array([ramp.at(design) for ramp in ramps])
    heights = np.nan_to_num(heights - np.nanmean(heights, axis=1, keepdims=True), copy=False)
    sizes = 2 * (heights**2 * weights) @ (heights**2).T / weights.mean() + 1e-300
    regression, chosen = Regression(np.diff(centred, axis=0), step_weights(weights)), []
    # Chance alone gives the best of n candidates a squared z-score of about 2 log n.
    enough = OVERLAP * 2 * np.log(is_pair.sum())
    for _ in range(MOST_PRODUCTS):
        pulls = regression.weights * regression.residuals
        scores = (heights * np.diff(pulls, prepend=0, append=0)) @ heights.T
        evidence = is_pair * scores**2 / sizes / regression.noise
        # Single precision hides the last digits, so that ties fall the same way in every run.
        i, j = np.unravel_index(np.argmax(evidence.astype(np.float32)), evidence.shape)
        if evidence[i, j] <= enough:
            break
        is_pair[i, j], pulls = False, pulls * np.diff(heights[i] * heights[j])
        is_widespread = pulls.sum() ** 2 > enough * (pulls**2).sum()  # Not a few wild rows' doing.
        if is_widespread and (product := Product.of(ramps[i], ramps[j], design)):
            chosen.append(product)
            regression.add(np.diff(product.times(design, np.ones(1))))
    return chosen


def _ramps_of(design: Floats, column: int) -> list[Ramp]:
    if not len(known := design[~np.isnan(design[:, column]), column]):
        return []
    ends = np.quantile(known, _RAMPS, method="nearest").tolist()
    return list(dict.fromkeys(Ramp(column, low, high) for low, high in ends if low < high))
