"""What a model says about some places in some years."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from haarcast.arrays import Floats


class Prediction(NamedTuple):
    """Arrays of shape (places, years). A new observation has the sum of the two variances."""

    mean: Floats
    surface_variance: Floats
    noise_variance: Floats

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.surface_variance + self.noise_variance)

    def describe(self, coverage: float) -> dict[str, Floats]:
        """The variables that users get."""
        sd = self.sd
        reach = ndtri((1 + coverage) / 2) * sd
        limits = {"lower": self.mean - reach, "upper": self.mean + reach}
        return {"mean": self.mean, "sd": sd, **limits, "sd_surface": np.sqrt(self.surface_variance)}

    @classmethod
    def side_by_side(cls, parts: Sequence["Prediction"]) -> "Prediction":
        """Join predictions for the same places in different years."""
        return cls(*(np.column_stack(arrays) for arrays in zip(*parts, strict=True)))
