"""The family for amounts with zeros: a Poisson number of gamma amounts, added up."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import expit, gammainc, gammaln, logit, logsumexp

from haarcast.arrays import Floats
from haarcast.observation.families.base import Family

_POWERS = 1.05, 1.95
_TERMS = np.arange(-12, 13)
"""Of the density's series, about its largest."""


@dataclass(frozen=True, kw_only=True)
class Tweedie(Family):
    """Amounts whose variance is `dispersion` x mean to the `power`, which lies between 1 and 2."""

    name = "tweedie"
    is_count = False

    dispersion: float = 1.0
    power: float = 1.5
    unit: float = field(default=1.0, compare=False)
    """The power of 1,000 that the values are measured in while the parameters are sought. For
    values far from 1, a small step in the power needs a large one in the dispersion, and the
    search would stall."""

    @property
    def parameters(self) -> dict[str, float]:
        return {name: value for name, value in super().parameters.items() if name != "unit"}

    def rough_linear(self, value: Floats, size: Floats) -> Floats:
        # The mean at which about half of all values are zero.
        small = (0.7 * self.dispersion * (2 - self.power)) ** (1 / (2 - self.power))
        return np.log(np.where(value > 0, value, small) / size)

    def variance(self, linear: Floats, size: Floats) -> Floats:
        return np.asarray(self.dispersion * (size * np.exp(linear)) ** self.power)

    def log_kernel(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        of_value, of_mean = self._terms(value, linear, size)
        return of_value / (1 - self.power) - of_mean / (2 - self.power)

    def log_constant(self, value: Floats, size: Floats) -> Floats:
        """Sum the series of Dunn and Smyth (2005), which has a term for each number of amounts.

        Where many terms matter they are smooth, so one in every few stands for its neighbours.
        """
        p, positive = self.power, value[value > 0][:, None]
        shape, largest = (2 - p) / (p - 1), positive ** (2 - p) / (self.dispersion * (2 - p))
        step = np.ceil(np.sqrt(largest * (p - 1) + 1e-9) / 1.5)
        number = np.maximum(np.round(largest), 1 - _TERMS[0] * (step == 1)) + step * _TERMS
        ratio = (1 + shape) * np.log(largest) + shape * np.log(shape)
        terms = number * ratio - gammaln(number.clip(1) + 1) - gammaln(shape * number.clip(1))
        constant = np.zeros(len(value))
        total = logsumexp(terms, axis=1, b=step * (number > 0))
        constant[value > 0] = total - np.log(positive[:, 0])
        return constant

    def derivatives(self, value: Floats, linear: Floats, size: Floats) -> tuple[Floats, Floats]:
        of_value, of_mean = self._terms(value, linear, size)
        return of_value - of_mean, (self.power - 1) * of_value + (2 - self.power) * of_mean

    def cdf(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        """The chance of zero is exact. A gamma law with two right moments stands for the rest."""
        mean, p = size * np.exp(linear), self.power
        amounts = mean ** (2 - p) / (self.dispersion * (2 - p))
        positive = -np.expm1(-amounts)
        shape = 1 / (positive * (1 + 1 / (amounts * (2 - p))) - 1)
        return np.asarray(
            1 - positive + positive * gammainc(shape, shape * value * positive / mean)
        )

    def _terms(self, value: Floats, linear: Floats, size: Floats) -> tuple[Floats, Floats]:
        log_mean = linear + np.log(size)
        of_value = value * np.exp((1 - self.power) * log_mean)
        return of_value / self.dispersion, np.exp((2 - self.power) * log_mean) / self.dispersion

    @property
    def free(self) -> Floats:
        low, high = _POWERS
        dispersion = self.dispersion / self.unit ** (2 - self.power)
        return np.array([np.log(dispersion), logit((self.power - low) / (high - low))])

    def with_free(self, free: Floats) -> Self:
        low, high = _POWERS
        power = low + (high - low) * expit(free[1].clip(-8.0, 8.0))
        dispersion = np.exp(free[0]) * self.unit ** (2 - power)
        return replace(self, dispersion=float(dispersion), power=float(power))

    def starting_for(self, value: Floats) -> Self:
        """Start where a typical positive value is made of two amounts."""
        typical = float(np.median(value[value > 0])) if value.any() else 1.0
        unit = 1000.0 ** math.trunc(math.log10(typical) / 3)
        return replace(self, dispersion=typical**0.5, power=1.5, unit=unit)
