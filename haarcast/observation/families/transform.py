"""A family in the place of a transform: what lies between the source's units and the model's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from haarcast.arrays import Bools, Floats
from haarcast.observation.evidence import Evidence, SourceValues
from haarcast.observation.families.base import Family
from haarcast.observation.families.rows import FamilyRows
from haarcast.observation.transforms import Log
from haarcast.prediction import ErrorLaw, Prediction

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


@dataclass(frozen=True)
class FamilyLink(Log):
    """The model's scale is the latent value of a family's rate, which is for a size of 1."""

    name = "none"
    is_log = False
    has_stand_ins = True
    requirement = "zero or more"

    family: Family

    def units(self, quantity: str) -> str:
        return f"{self.family.link_name}(rate of {quantity})"

    def accepts(self, original: Floats) -> Bools:
        return original >= 0

    def level(self, original: Floats) -> Floats:
        return self.family.latent(self.family.link(original))

    def to_original(self, level: Floats) -> Floats:
        return self.family.rate(self.family.linear(level))

    def evidence(self, rows: SourceValues) -> Evidence:
        return FamilyRows(self.family, rows.original, rows.size)

    def starting_for(self, rows: SourceValues) -> Self:
        return replace(self, family=self.family.starting_for(rows.original))

    def fitted_as(self, evidence: Evidence) -> Self:
        assert isinstance(evidence, FamilyRows)
        return replace(self, family=evidence.family)

    def expected_value(self, prediction: Prediction, law: ErrorLaw) -> tuple[Floats, Floats]:
        """The slope comes from Stein's lemma: it is the rate's covariance with the latent value."""
        mean, slope = np.zeros((2, *prediction.mean.shape))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            rate = weight * self.to_original(prediction.mean + node * prediction.sd)
            mean, slope = mean + rate, slope + node * rate
        return mean, slope / prediction.sd
