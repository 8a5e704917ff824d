"""The attrs of `scores` and `residuals`."""

from typing import Any

from pydantic import field_serializer

from stages.facts.base import Facts
from stages.facts.verdicts import Verdict


class SampleFacts(Facts):
    """How many of the rows `validate` worked on. These are the attrs of `residuals`."""

    sampled: bool
    rows_used: int
    rows_in_all: int


class SchemeFacts(Facts):
    """The outcome of one way of hiding rows: a verdict, or the reason why it was skipped."""

    splits: int
    block_side: float | None = None
    skipped_years: tuple[int, ...] = ()
    skipped: str | None
    verdict: Verdict | None

    @field_serializer("verdict")
    def _without_nulls(self, verdict: Verdict | None) -> dict[str, Any] | None:
        """Gaussian values have no keys for the scores of a family."""
        if verdict is None:
            return None
        return {name: each for name, each in vars(verdict).items() if each is not None}


class ScoreFacts(SampleFacts):
    skipped: str | None
    """Why nothing at all was scored."""
    schemes: dict[str, SchemeFacts]
