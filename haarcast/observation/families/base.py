"""What a family must say: the law of a value, given its size and its rate."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.evidence import Normal

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_STRAIGHT = -30.0
"""This far below the knee, the bend is lost in rounding."""


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """A law for values, with the log link unless a subclass has another.

    A row's `size` is its exposure or its trials, and its mean is that times its rate. `linear` is
    the link of the rate. Arrays broadcast. The fields are the parameters that are fitted.
    """

    name: ClassVar[str]
    is_count: ClassVar[bool] = True
    size_role: ClassVar[str] = "exposure"
    """The role in `source.columns` that gives the sizes."""
    link_name: ClassVar[str] = "log"
    may_bend: ClassVar[bool] = True

    knee: float = math.inf
    """The log of the rate above which it grows in step with the latent value, and no longer
    exponentially. Catches that fill a net or a line of hooks need this."""

    @property
    def parameters(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if math.isfinite(value)}

    def linear(self, latent: Floats) -> Floats:
        """Turn latent values into the links of their rates. The two differ only near a knee.

        The rate is then a softplus: exp(knee) log(1 + exp(latent - knee)).
        """
        if self.knee == math.inf:
            return latent
        beyond = np.maximum(latent - self.knee, _STRAIGHT)
        return np.asarray(latent + np.log(np.logaddexp(0.0, beyond)) - beyond)

    def latent(self, linear: Floats) -> Floats:
        """Undo `linear`."""
        if self.knee == math.inf:
            return linear
        beyond = np.maximum(linear - self.knee, _STRAIGHT)
        return np.asarray(linear - beyond + np.exp(beyond) + np.log(-np.expm1(-np.exp(beyond))))

    def bend(self, latent: Floats) -> tuple[Floats | float, Floats | float]:
        """Give the slope of `linear`, and its negative curvature."""
        if self.knee == math.inf:
            return 1.0, 0.0
        beyond = np.maximum(latent - self.knee, _STRAIGHT)
        slope = expit(beyond) / np.logaddexp(0.0, beyond)
        return slope, slope * (slope - expit(-beyond))

    def link(self, rate: Floats) -> Floats:
        return np.log(rate)

    def rate(self, linear: Floats) -> Floats:
        """Undo the link."""
        return np.exp(linear)

    def mean_rate(self, latent: Normal) -> tuple[Floats, Floats]:
        """Give the rate's mean under a normal latent value, and its slope in the latent mean."""
        if self.knee == math.inf and self.link_name == "log":
            with np.errstate(over="ignore"):
                return (mean := np.exp(latent.mean + latent.variance / 2)), mean
        sd, (mean, slope) = np.sqrt(latent.variance), np.zeros((2, *np.shape(latent.mean)))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            rate = weight * self.rate(self.linear(latent.mean + node * sd))
            mean, slope = mean + rate, slope + node * rate
        return mean, slope / sd  # By Stein's lemma.

    def faults(self, value: Floats, size: Floats) -> dict[str, Bools]:
        """Mark the rows that this family cannot have, by what is wrong with each."""
        return {
            "the value is negative": value < 0,
            "the count is not a whole number": self.is_count & (value != np.round(value)),
            f"the {self.size_role} cannot be negative": size < 0,
            f"the value is positive, with zero {self.size_role}": (size == 0) & (value > 0),
        }

    def sides(self, value: Floats, size: Floats) -> Ints:
        """Give -1 where a value is the least possible, 1 where it is the most, and else 0."""
        return np.where(value == 0, -1, 0)

    def rough_linear(self, value: Floats, size: Floats) -> Floats:
        """Give a finite link of the rate for each row by itself."""
        return self.link((value + 0.5) / size)

    def without_excess(self, value: Floats, excess: Floats, size: Floats | float) -> Floats:
        """Lower the links of some values' rates, and give the nearest values that are possible."""
        with np.errstate(divide="ignore"):
            lowered = size * self.rate(self.link(value / size) - excess)
        return np.round(lowered) if self.is_count else lowered

    @abstractmethod
    def variance(self, linear: Floats, size: Floats) -> Floats: ...

    @abstractmethod
    def log_kernel(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        """Give the terms of the log density that depend on the rate."""

    @abstractmethod
    def log_constant(self, value: Floats, size: Floats) -> Floats:
        """Give its other terms."""

    @abstractmethod
    def derivatives(self, value: Floats, linear: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Give the log density's slope in `linear`, and its negative curvature."""

    @abstractmethod
    def cdf(self, value: Floats, linear: Floats, size: Floats) -> Floats:
        """Give the chance of at most a value. For counts it rises smoothly between the integers."""

    @property
    def free(self) -> Floats:
        """The parameters other than the knee, as numbers that may take any value."""
        return np.empty(0)

    def with_free(self, free: Floats) -> Self:
        return self

    def starting_for(self, value: Floats) -> Self:
        """Give parameters to start a fit to some values from."""
        return self
