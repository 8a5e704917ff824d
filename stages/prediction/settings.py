"""The settings and columns that `predict` and `forecast` share."""

from pathlib import Path

from pydantic import Field, FiniteFloat

from stages.columns import GRID_COLUMNS, POSITION
from stages.contract import Column
from stages.readers.boundary import UsesBoundary, boundary_files
from stages.readers.map_covariates import UsesMapCovariates, covariate_files
from stages.readers.paths import companions
from stages.readers.reading import TargetFile


class PredictSettings(UsesMapCovariates, UsesBoundary):
    targets: TargetFile | None = None
    """A file of places: a path or a block. By default each year's sites, and for forecasts the last
    year's."""
    coverage: float = Field(0.95, gt=0, lt=1)
    """The share of new observations that `lower` to `upper` should hold."""
    map_cells: int = Field(20_000, ge=100, le=4_000_000)
    """Roughly how many cells each year's map has."""
    threshold: FiniteFloat | None = None
    """A limit in the source's units. It adds `chance_above`, the chance of exceeding it."""


def files_read(settings: PredictSettings, folder: Path) -> list[Path]:
    covariates = covariate_files(settings.map_covariates, folder)
    return [
        *target_files(settings, folder),
        *covariates,
        *boundary_files(settings.boundary, folder),
    ]


def target_files(settings: PredictSettings, folder: Path) -> list[Path]:
    if settings.targets is None:
        return []
    path = folder / settings.targets.path
    return [path, *companions(path)]


_PREDICTED = (
    Column("mean", "The expected value of a new observation", "prediction"),
    Column("sd", "The standard deviation of a new observation", "prediction"),
    Column("lower", "The lower end of the interval for a new observation", "prediction"),
    Column("upper", "The upper end of the interval for a new observation", "prediction"),
    Column("sd_surface", "The standard deviation of the surface, without the noise", "prediction"),
    Column("original_median", "The median of a new observation, in the source's units"),
    Column("original_mean", "Its mean, in the source's units"),
    Column("original_lower", "The lower end of its interval, in the source's units"),
    Column("original_upper", "The upper end of its interval, in the source's units"),
    Column("chance_of_zero", "Under a family, the chance that a new observation is 0"),
    Column("chance_above", "The chance that a new observation exceeds the stage's threshold"),
)
TARGET_COLUMNS = (
    Column("site", "The site's id"),
    *POSITION,
    Column("target_row", "The target's row in its file, from 0"),
    *_PREDICTED,
)
MAP_COLUMNS = (*GRID_COLUMNS, *_PREDICTED)
