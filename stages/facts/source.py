"""The description of the source, in the attrs of `points` and `screened`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator

from haarcast.observation.families import family_named
from haarcast.observation.transforms import Transform, transform_named
from haarcast.quadtree.domain import Domain
from stages.columns import STANDARD_ERROR
from stages.contract import Context
from stages.facts.base import Facts
from stages.projection import Extent, Projection
from stages.readers.header import YEAR

if TYPE_CHECKING:
    from haarcast.observation.families.base import Family


def _as_transform(given: Transform | str | dict[str, Any]) -> Transform:
    if isinstance(given, dict):
        from haarcast.observation.families.transform import FamilyLink

        return FamilyLink(family_named(given["family"], **given["parameters"]))
    return given if isinstance(given, Transform) else transform_named(given)


class ColumnNames(Facts):
    """The source's name for the column in each role."""

    x: str
    y: str
    value: str
    year: str | None = None
    site: str | None = None
    standard_error: str | None = None
    exposure: str | None = None
    trials: str | None = None

    @property
    def year_in_targets(self) -> str | None:
        """The name of the targets' year column. Where the source has a column a year, `year`."""
        return "year" if YEAR in self.value else self.year

    @property
    def error_in_targets(self) -> str | None:
        """Likewise for their errors: `standard_error` where the source has a column a year."""
        name = self.standard_error
        return STANDARD_ERROR if name and YEAR in name else name

    @property
    def size_role(self) -> str | None:
        """The role that gives the sizes, if the source has any."""
        return "trials" if self.trials else "exposure" if self.exposure else None

    @property
    def size_in_targets(self) -> str | None:
        """Likewise for their sizes: `exposure` or `trials` where the source has a column a year."""
        name = self.trials or self.exposure
        return self.size_role if name and YEAR in name else name


class CovariateFacts(Facts):
    name: str
    kind: Literal["numeric", "categorical"]
    levels: list[str]
    """The categories, under the name that lock files have for them."""

    @property
    def categories(self) -> list[str]:
        return self.levels

    @property
    def is_categorical(self) -> bool:
        return self.kind == "categorical"


class SourceDescription(Facts):
    """What later stages know of the source. It depends on the rows alone, never on their files."""

    domain: Domain
    extent: Extent
    """In the plane."""
    source_extent: Extent
    crs: str | None
    projection: str | None
    """A PROJ string, or None where the source's coordinates are used as they are."""
    transform: Annotated[
        Transform, PlainValidator(_as_transform), PlainSerializer(lambda each: each.stored)
    ]
    columns: ColumnNames
    covariates: tuple[CovariateFacts, ...]
    missing: tuple[float | str, ...]
    has_negatives: bool
    has_limits: bool = False
    quantity: str
    value_units: str
    prediction_units: str = ""
    """Those of `value`, or under a family the source's own."""
    coordinate_units: str

    @property
    def family(self) -> "Family | None":
        """The values' family, or None where they are Gaussian."""
        return getattr(self.transform, "family", None)

    @property
    def has_standard_errors(self) -> bool:
        return self.columns.standard_error is not None

    @property
    def in_degrees(self) -> bool:
        return self.coordinate_units == "degrees"

    @property
    def to_plane(self) -> Projection:
        """The map from the source's coordinates to `east` and `north`."""
        longitudes_to_360 = self.in_degrees and self.source_extent[2] > 180
        return Projection(self.crs, self.projection, longitudes_to_360)


def read_source(context: Context) -> SourceDescription:
    """Give the description of the source to a stage that reads `screened`."""
    return SourceDescription.of(context.inputs["screened"])
