"""The attrs of `suspects`."""

from typing import NamedTuple

from stages.facts.base import Facts


class ReasonCount(NamedTuple):
    reason: str
    used: bool
    rows: int


class Suspect(Facts):
    """One row of `suspects`."""

    file: str
    line: int
    site: str
    year: int
    x: float
    y: float
    value: float
    expected: float | None
    score: float | None
    reason: str
    used: bool


class SuspectFacts(Facts):
    reasons: tuple[ReasonCount, ...]
    worst: tuple[Suspect, ...]
