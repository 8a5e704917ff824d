"""The catalog block of `areas`."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from stages.readers.boundary import UsesBoundary
from stages.readers.map_covariates import UsesMapCovariates
from stages.readers.reading import OwnFile, Reading


class WeightFile(OwnFile):
    """A raster or a table of places, with how much each pixel or place counts."""

    block: ClassVar[str] = "stages.areas.weights"

    band: Annotated[int, Field(ge=1)] | str | None = None
    """The band's number or name, or the column. By default `weight`, or else the only one."""


def _form(given: Any) -> str:
    """A path may stand alone, as elsewhere. Its suffix tells it from a misspelt word."""
    return "word" if isinstance(given, str) and "." not in given else "file"


Weights = Annotated[
    Annotated[Literal["area", "sites"], Tag("word")] | Annotated[WeightFile, Tag("file")],
    Discriminator(_form),
]


class AreaSettings(Reading, UsesMapCovariates, UsesBoundary):
    block: ClassVar[str] = "stages.areas"

    path: str | None = None
    """A vector file of polygons, in any system. By default one area, named `all`:
    `source.boundary`, or else the map's outline."""
    id: str | None = Field(default=None, coerce_numbers_to_str=True)
    """The column that names the areas. By default the row number."""
    weights: Weights = "area"
    """`sites` counts each place with data once. An area without one goes by `area`.
    `{path: people.tif}` takes the weights from a raster or a table of places."""
    base_year: int | None = None
    """The year whose index is 100; by default the first. Under `log_return` it may be the year
    before that."""
    horizon: int = Field(1, ge=0, le=20)
    """How many years ahead."""
    coverage: float = Field(0.95, gt=0, lt=1)
    """Of the intervals."""

    @model_validator(mode="after")
    def _id_has_a_file(self) -> Self:
        if self.id is not None and self.path is None:
            raise ValueError("id names a column of the polygons' file, so give its path too")
        return self
