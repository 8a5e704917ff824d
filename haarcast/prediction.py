"""What a model says about some places in some years, and the law of its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, stdtr, stdtrit

from haarcast.arrays import Floats

ANCHOR = 0.95
"""The coverage at which every law's interval is the normal one."""

_BOUND = 4.0
_SDS = np.geomspace(1e-3, 1e3, 120)


@dataclass(frozen=True)
class ErrorLaw:
    """The law of errors over their sd: Student's t, scaled to have the normal's 95% interval.

    With 4 degrees of freedom or more, that gives it a standard deviation within 2% of 1.

    >>> ErrorLaw(1 / 4).reach(np.array([0.5, 0.95, 0.99])).round(2)
    array([0.52, 1.96, 3.25])
    """

    tail_weight: float = 0.0
    """One over the degrees of freedom; 0 is the normal law."""

    def reach(self, coverage: Any) -> Any:
        """Give half the width of the central interval, in standard deviations."""
        if not self.tail_weight:
            return ndtri((1 + coverage) / 2)
        return self.scale * stdtrit(1 / self.tail_weight, (1 + coverage) / 2)

    def chance_above(self, threshold: Floats | float, mean: Floats, sd: Floats) -> Floats:
        """Give the chance that `mean` plus an error with this `sd` exceeds a threshold.

        >>> ErrorLaw(1 / 4).chance_above(10.0, np.array([10.0, 8.04]), np.ones(2)).round(3)
        array([0.5  , 0.025])
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where((sd == 0) & (mean == threshold), -np.inf, (mean - threshold) / sd)
        if not self.tail_weight:
            return np.asarray(ndtr(z))
        return np.asarray(stdtr(1 / self.tail_weight, z / self.scale))

    @cached_property
    def scale(self) -> float:
        upper = (1 + ANCHOR) / 2
        return (
            float(ndtri(upper) / stdtrit(1 / self.tail_weight, upper)) if self.tail_weight else 1.0
        )

    def log_mean_factor(self, sd: Floats) -> Floats:
        """Give log E exp(sd Z). A t law has no such mean, so Z stops at 4 standard deviations."""
        if not self.tail_weight:
            return sd**2 / 2
        return np.asarray(sd**2 * np.interp(sd, _SDS, self._log_mean_factors / _SDS**2))

    @cached_property
    def _log_mean_factors(self) -> Floats:
        z = np.minimum(self.reach((np.arange(500) + 0.5) / 500), _BOUND)
        return np.asarray(logsumexp(np.outer(_SDS, np.append(z, -z)), axis=1, b=1 / 1000))


@dataclass(frozen=True)
class Prediction:
    """Means and variances on the model's scale, each of shape (places, years).

    A new observation has the sum of the two variances. A method may subclass this to keep more
    arrays, whose first two axes must be the same.
    """

    mean: Floats
    surface_variance: Floats
    noise_variance: Floats
    joint_factor: Floats | None = None
    """What multiplies the variance of the method's joint law here, if it has one."""

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.surface_variance + self.noise_variance)

    def select(self, *index: Any) -> Self:
        arrays = {name: each[index] for name, each in vars(self).items() if each is not None}
        return replace(self, **arrays)

    def describe(self, reach: float) -> dict[str, Floats]:
        """Give the variables that users get, with intervals of `reach` standard deviations."""
        sd = self.sd
        limits = {"lower": self.mean - reach * sd, "upper": self.mean + reach * sd}
        return {"mean": self.mean, "sd": sd, **limits, "sd_surface": np.sqrt(self.surface_variance)}

    def plain(self) -> "Prediction":
        """Drop whatever a method's subclass adds."""
        return Prediction(self.mean, self.surface_variance, self.noise_variance, self.joint_factor)


def join_predictions(parts: Sequence[Prediction], axis: int) -> Prediction:
    """Join predictions of one kind along the places (0) or the years (1)."""
    if len(parts) == 1:
        return parts[0]
    names = [name for name, each in vars(parts[0]).items() if each is not None]
    arrays = {name: np.concatenate([vars(part)[name] for part in parts], axis) for name in names}
    return replace(parts[0], **arrays)
