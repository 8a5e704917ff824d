"""The `screen` stage: rows that would mislead the models, and the points without them."""

from typing import Any, Literal

from pydantic import Field, FiniteFloat, field_validator

from stages.columns import POSITION, STAND_IN, STAND_IN_ERROR
from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.ingest import POINTS, REJECTED
from stages.through import UsesThrough


class ScreenSettings(UsesThrough):
    action: Literal["exclude", "flag", "off"] = "exclude"
    """Leave suspects out, list them and use them, or look for none."""
    threshold: FiniteFloat = Field(8.0, gt=0)
    """The robust standard deviations that make a gross error."""

    @field_validator("action", mode="before")
    @classmethod
    def _bare_off(cls, action: Any) -> Any:
        return "off" if action is False else action  # YAML reads the word as a boolean.


_COLUMNS = (
    *POINTS.columns,
    Column(STAND_IN, "For a limit, the Gaussian value that says the same", "value"),
    Column(STAND_IN_ERROR, "The standard error that goes with that value", "value"),
)
SCREENED = Dataset("screened", "The points that the models use", _COLUMNS)
REPLACED = Dataset(
    "replaced", "The points left out for their values, with those expected", _COLUMNS
)
SUSPECTS = Dataset(
    "suspects",
    "Every doubtful row of the source",
    (
        *REJECTED.columns[:2],
        Column("site", "The site's id"),
        Column("year", "The row's year"),
        *POSITION,
        Column("value", "The value before the transform"),
        Column("expected", "What its neighbours and its site's record suggest, in the same units"),
        Column("score", "How far apart the two are, in robust standard deviations"),
        Column("reason", "What looks wrong"),
        Column("used", "Whether the models use the row all the same"),
    ),
)


def _build(settings: ScreenSettings, context: Context) -> Attrs:
    from stages.screen.build import build_screened

    return build_screened(settings.action, settings.threshold, settings.through, context)


STAGE = Stage(
    name="screen",
    summary="Find gross errors, copied rows and strays",
    settings=ScreenSettings,
    inputs=("points", "readings", "rejected"),
    outputs=(SCREENED, REPLACED, SUSPECTS),
    build=_build,
)
