"""The families for whole numbers: Poisson, negative binomial and binomial."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, betaln, expit, gammaincc, gammaln, log_expit, logit

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.families.base import Family


class Poisson(Family):
    """Counts whose variance is their mean."""

    name = "poisson"

    def variance(self, linear: Floats, size: Floats) -> Floats:
        return size * np.exp(linear)

    def log_kernel(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        return value * linear - size * np.exp(linear)

    def log_constant(self, value: Floats, size: Floats) -> Floats:
        return np.asarray(value * np.log(size) - gammaln(value + 1))

    def derivatives(self, value: Floats, linear: Floats, size: Floats) -> tuple[Floats, Floats]:
        mean = size * np.exp(linear)
        return value - mean, mean

    def cdf(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        return np.asarray(gammaincc(value + 1, size * np.exp(linear)))


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(Family):
    """Counts that come in clumps. The variance is mean + `dispersion` x mean squared."""

    name = "negative_binomial"

    dispersion: float = 0.5

    def variance(self, linear: Floats, size: Floats) -> Floats:
        mean = size * np.exp(linear)
        return mean + self.dispersion * mean**2

    def log_kernel(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        odds = self._log_odds(linear, size)
        return np.asarray(value * odds + (value + 1 / self.dispersion) * log_expit(-odds))

    def log_constant(self, value: Floats, size: Floats) -> Floats:
        shape = 1 / self.dispersion
        return np.asarray(-betaln(shape, value + 1) - np.log(value + shape))

    def derivatives(self, value: Floats, linear: Floats, size: Floats) -> tuple[Floats, Floats]:
        share, total = expit(self._log_odds(linear, size)), value + 1 / self.dispersion
        return value - total * share, total * share * (1 - share)

    def cdf(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        chance = expit(-self._log_odds(linear, size))
        return np.asarray(betainc(1 / self.dispersion, value + 1, chance))

    def _log_odds(self, linear: Floats, size: Floats) -> Floats:
        return linear + np.log(self.dispersion * size)

    @property
    def free(self) -> Floats:
        return np.log([self.dispersion])

    def with_free(self, free: Floats) -> Self:
        return replace(self, dispersion=float(np.exp(free[0].clip(-9.0, 5.0))))


class Binomial(Family):
    """Positives out of some trials, with the logit link."""

    name = "binomial"
    size_role = "trials"
    link_name = "logit"
    may_bend = False

    def link(self, rate: Floats) -> Floats:
        return np.asarray(logit(rate))

    def rate(self, linear: Floats) -> Floats:
        return np.asarray(expit(linear))

    def faults(self, value: Floats, size: Floats) -> dict[str, Bools]:
        own = {"the trials are not a whole number": size != np.round(size)}
        own["there are more positives than trials"] = value > size
        return super().faults(value, size) | own

    def sides(self, value: Floats, size: Floats) -> Ints:
        return np.select([value == 0, value == size], [-1, 1], 0)

    def rough_linear(self, value: Floats, size: Floats) -> Floats:
        return self.link((value + 0.5) / (size + 1))

    def variance(self, linear: Floats, size: Floats) -> Floats:
        return np.asarray(size * expit(linear) * expit(-linear))

    def log_kernel(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        return np.asarray(value * linear + size * log_expit(-linear))

    def log_constant(self, value: Floats, size: Floats) -> Floats:
        return np.asarray(-betaln(size - value + 1, value + 1) - np.log(size + 1))

    def derivatives(self, value: Floats, linear: Floats, size: Floats) -> tuple[Floats, Floats]:
        return value - size * expit(linear), self.variance(linear, size)

    def cdf(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        below = betainc(np.maximum(size - value, 1e-12), value + 1, expit(-linear))
        return np.where(value < size, below, 1.0)
