"""Quick least squares, to choose the curves and products that are worth an exact fit."""

import numpy as np

from haarcast.arrays import Floats

OVERLAP = 1.5
"""Consecutive steps share a row, which makes a sum of their products vary this much more."""
_ROUNDING = 1e-9


def step_weights(weights: Floats) -> Floats:
    """Give the weights of the differences between consecutive rows."""
    return np.asarray(1 / (1 / weights[1:] + 1 / weights[:-1]))


class Regression:
    """Weighted least squares of the last of some columns on the others, and on any added later."""

    def __init__(self, columns: Floats, weights: Floats) -> None:
        self.weights, self._terms = weights / weights.mean(), columns[:, :-1]
        self._inverse = self._inverse_products(self._terms)
        self._added: list[Floats] = []
        self.residuals = self._left_of(columns[:, -1])

    @property
    def noise(self) -> float:
        return float(self.weights @ self.residuals**2) / len(self.weights) + 1e-300

    def chi_square(self, terms: Floats) -> float:
        """Give the sum of squares that more terms explain of the residuals, over the noise."""
        score = (self.weights * self.residuals) @ terms
        return float(score @ self._inverse_products(terms) @ score) / self.noise

    def add(self, term: Floats) -> None:
        left = self._left_of(term)
        self._added.append(left / np.sqrt(self.weights @ left**2 + _ROUNDING))
        self.residuals = self._left_of(self.residuals)

    def _left_of(self, values: Floats) -> Floats:
        left = values - self._terms @ (self._inverse @ ((self.weights * values) @ self._terms))
        for each in self._added:
            left -= each * ((self.weights * left) @ each)
        return np.asarray(left)

    def _inverse_products(self, terms: Floats) -> Floats:
        products = (terms.T * self.weights) @ terms
        scale = np.outer(sizes := np.sqrt(np.diag(products) + 1e-100), sizes)
        return np.asarray(np.linalg.pinv(products / scale, _ROUNDING, hermitian=True) / scale)
