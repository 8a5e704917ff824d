"""A family in the place of a transform: what lies between the source's units and the model's."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from haarcast.arrays import Bools, Floats
from haarcast.observation.evidence import Evidence, Normal, SourceValues
from haarcast.observation.families.base import Family
from haarcast.observation.families.predictive import NewValues
from haarcast.observation.families.rows import FamilyRows
from haarcast.observation.transforms import Transform
from haarcast.prediction import ErrorLaw, Prediction

LEVEL_SD = 0.02
"""On the link's scale, the error that the fitted variances give to all rates alike. It matters for
totals from very many rows, and cancels in an index."""
_MATCHING_ROUNDS, _WIDEST = 60, 15.0


@dataclass(frozen=True)
class FamilyLink(Transform):
    """The model's scale is the latent value of a family's rate, which is for a size of 1."""

    name = "none"
    has_stand_ins = True
    is_rate = True
    requirement = "non-negative"

    family: Family

    @property
    def stored(self) -> dict[str, object]:
        return {"family": self.family.name, "parameters": self.parameters}

    @property
    def parameters(self) -> dict[str, float]:
        return self.family.parameters

    def units(self, quantity: str) -> str:
        return f"{self.family.link_name}(rate of {quantity})"

    def accepts(self, original: Floats) -> Bools:
        return original >= 0

    def level(self, original: Floats) -> Floats:
        return self.family.latent(self.family.link(original))

    def level_error(self, original: Floats, standard_error: Floats) -> Floats:
        raise ValueError("A family's values take no standard errors.")

    def without_excess(
        self, original: Floats, excess: Floats, size: Floats | float = 1.0
    ) -> Floats:
        return self.family.without_excess(original, excess, size)

    def to_original(self, level: Floats) -> Floats:
        return self.family.rate(self.family.linear(level))

    def evidence(self, rows: SourceValues) -> Evidence:
        return FamilyRows(self.family, rows.original, rows.size)

    def starting_for(self, rows: SourceValues) -> Self:
        return replace(self, family=self.family.starting_for(rows.original))

    def fitted_as(self, evidence: Evidence) -> Self:
        assert isinstance(evidence, FamilyRows)
        return replace(self, family=evidence.family)

    def new_values(self, prediction: Prediction, size: Floats | float) -> NewValues:
        """Give the law of new values of some sizes, with the prediction's arrays flattened."""
        latent = Normal(prediction.mean.ravel(), prediction.sd.ravel() ** 2)
        sizes = np.broadcast_to(np.asarray(size, np.float64), prediction.mean.shape)
        return NewValues(self.family, latent, sizes.ravel())

    def columns(
        self,
        prediction: Prediction,
        law: ErrorLaw,
        coverage: float,
        *,
        threshold: float | None = None,
        size: Floats | float = 1.0,
        level: tuple[Floats, Floats] | None = None,
    ) -> dict[str, Floats]:
        """Every column is in the source's units, for the given size."""
        new, shape = self.new_values(prediction, size), prediction.mean.shape
        sd, sd_surface = new.sds(np.broadcast_to(prediction.surface_variance, shape).ravel())
        lower, upper = new.interval(coverage, zero := new.chance_of_zero)
        figures = {"mean": new.mean, "sd": sd, "lower": lower, "upper": upper}
        figures |= {"sd_surface": sd_surface, "chance_of_zero": zero}
        if threshold is not None:
            figures["chance_above"] = 1 - new.cdf(np.full(len(zero), threshold))
        return {name: each.reshape(shape) for name, each in figures.items()}

    def expected_value(self, prediction: Prediction, law: ErrorLaw) -> tuple[Floats, Floats]:
        return self.family.mean_rate(Normal(prediction.mean, prediction.sd**2))

    def mean_interval(self, mean: Floats, sd: Floats, reach: float) -> tuple[Floats, Floats]:
        """Take the link of an average rate to be normal, so that its bounds are possible rates.

        That law is matched to the average's mean and its sd to first order. Under the log link it
        is the lognormal law, which the second round reaches.
        """
        family = replace(self.family, knee=math.inf)  # An average over many places has no knee.
        with np.errstate(all="ignore"):
            centre, spread = (target := family.link(mean)), np.full(mean.shape, 0.01)
            for _ in range(_MATCHING_ROUNDS):
                found, slope = family.mean_rate(Normal(centre, spread**2))
                centre = centre + target - family.link(found)
                spread = np.clip(sd / mean * found / slope, 1e-6, _WIDEST)
            half = reach * np.hypot(spread, LEVEL_SD)
            return family.rate(centre - half), family.rate(centre + half)
