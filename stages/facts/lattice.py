"""The attrs of the lattice and of the datasets made from it year by year."""

from typing import Any, Generic, Literal, TypeVar

from haarcast.lattice.gridding import Grid
from stages.facts.base import Facts

OfYear = TypeVar("OfYear")
ResidualPattern = Literal["none", "clustered", "alternating", "untested"]


class LatticeFacts(Facts):
    """The attrs of `lattice`."""

    grid: Grid


class YearlyFacts(Facts, Generic[OfYear]):
    """What a stage found in each year's lattice, and why it skipped the other years."""

    facts: dict[int, OfYear]
    skipped: dict[int, str]


class YearDiagnosis(Facts):
    """The outcome of `diagnose` for one year."""

    rejected: list[str]
    not_rejected: list[str]
    residuals: ResidualPattern
    verdict: str
    untested: dict[str, str]
    """The reason for each model that could not be tested."""


class DiagnosisFacts(YearlyFacts[YearDiagnosis]):
    """The attrs of `tests` and `whittle_fits`."""


class IntervalFacts(YearlyFacts[dict[str, Any]]):
    """The attrs of `intervals`. A year's facts are each method's notes for the record."""

    level: float
