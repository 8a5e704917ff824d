"""The key `source.map_covariates`. Every command imports this."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import Discriminator, Field, Tag

from stages.contract import Settings
from stages.readers.paths import companions
from stages.readers.reading import OwnFile


class CovariateFile(OwnFile):
    """A raster or a table of places."""

    block: ClassVar[str] = "source.map_covariates"


class CovariateBand(CovariateFile):
    """The file of one covariate."""

    band: Annotated[int, Field(ge=1)] | str | None = None
    """A band's number or name, a variable or a column, if not named as the covariate."""


def _form(given: Any) -> str:
    return "each" if isinstance(given, dict) and "path" not in given else "one"


CovariateFiles = Annotated[
    Annotated[CovariateFile, Tag("one")] | Annotated[dict[str, CovariateBand], Tag("each")],
    Discriminator(_form),
]


class UsesMapCovariates(Settings):
    """The settings of a stage that uses `source.map_covariates`, which the catalog copies here.

    So the key and its files make that stage stale, and leave the fit alone.
    """

    map_covariates: CovariateFiles | None = None


def covariate_files(given: CovariateFiles | None, folder: Path) -> list[Path]:
    files = given.values() if isinstance(given, dict) else filter(None, [given])
    paths = [folder / file.path for file in files]
    return list(dict.fromkeys(part for path in paths for part in (path, *companions(path))))
