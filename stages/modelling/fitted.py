"""The fitted model as it is kept in the attrs of `parameters`."""

from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from haarcast.domain import Domain
from haarcast.wavelet.matsuda import MatsudaModel
from haarcast.yearly_mean import YearlySummary
from stages.contract import Context


@dataclass(frozen=True)
class Fitted:
    domain: Domain
    summary: YearlySummary
    matsuda: MatsudaModel

    def as_attrs(self) -> dict[str, Any]:
        return dict(TypeAdapter(Fitted).dump_python(self, mode="json"))

    @classmethod
    def of(cls, context: Context) -> "Fitted":
        return TypeAdapter(cls).validate_python(context.inputs["parameters"].attrs)
