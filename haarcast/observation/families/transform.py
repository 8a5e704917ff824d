"""A family in the place of a transform: what lies between the source's units and the model's."""

from dataclasses import dataclass, replace
from typing import Self

from haarcast.arrays import Bools, Floats
from haarcast.observation.evidence import Evidence, Normal, SourceValues
from haarcast.observation.families.base import Family
from haarcast.observation.families.rows import FamilyRows
from haarcast.observation.transforms import Log
from haarcast.prediction import ErrorLaw, Prediction


@dataclass(frozen=True)
class FamilyLink(Log):
    """The model's scale is the latent value of a family's rate, which is for a size of 1."""

    name = "none"
    is_log = False
    has_stand_ins = True
    requirement = "zero or more"

    family: Family

    @property
    def stored(self) -> dict[str, object]:
        return {"family": self.family.name, "parameters": self.family.parameters}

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
        return self.family.mean_rate(Normal(prediction.mean, prediction.sd**2))
