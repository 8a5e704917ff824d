"""The attrs of `scores` and `residuals`."""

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


class ScoreFacts(SampleFacts):
    skipped: str | None
    """Why nothing at all was scored."""
    schemes: dict[str, SchemeFacts]
