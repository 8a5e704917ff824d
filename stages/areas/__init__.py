"""The `areas` stage: the surface's mean over each polygon, with an interval from the joint law."""

from pathlib import Path

from stages.areas.settings import AreaSettings, WeightFile
from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.readers.boundary import boundary_files
from stages.readers.map_covariates import covariate_files
from stages.readers.paths import companions

_AREA = Column("area", "The area's name")
_MEANS = (
    _AREA,
    Column("mean", "The mean of the surface over the area", "value"),
    Column("sd", "The standard deviation of that mean's error", "value"),
    Column("lower", "The lower end of its interval", "value"),
    Column("upper", "The upper end of its interval", "value"),
    Column("sites", "The places in the area that have data in that year"),
    Column("is_forecast", "Whether the year comes after the last with data"),
    Column(
        "index", "The area's geometric mean, or under a family its total, with the base year at 100"
    ),
    Column("index_lower", "The lower end of the index's interval"),
    Column("index_upper", "The upper end of the index's interval"),
    Column(
        "original_mean", "The arithmetic mean of new values in the source's units, or the mean rate"
    ),
    Column("original_lower", "The lower end of that mean's interval"),
    Column("original_upper", "The upper end of that mean's interval"),
    Column("total", "That mean times the area's true km², or times the sum of its weights"),
    Column("total_lower", "The lower end of the total's interval"),
    Column("total_upper", "The upper end of the total's interval"),
)
_SHAPES = (_AREA, Column("geometry", "Its polygons as well-known binary, in the source's system"))


def _files_read(settings: AreaSettings, folder: Path) -> list[Path]:
    weights = settings.weights.path if isinstance(settings.weights, WeightFile) else None
    paths = [folder / each for each in (settings.path, weights) if each]
    files = [part for path in paths for part in (path, *companions(path))]
    if settings.path is None:
        files += boundary_files(settings.boundary, folder)
    return [*files, *covariate_files(settings.map_covariates, folder)]


def _build(settings: AreaSettings, context: Context) -> Attrs:
    from stages.areas.build import build_areas

    return build_areas(settings, context)


STAGE = Stage(
    name="areas",
    summary="Average the surface over each area, in past and coming years",
    settings=AreaSettings,
    inputs=("screened", "parameters", "map_sites", "messages"),
    outputs=(
        Dataset("area_means", "The mean, index and total of each area", _MEANS),
        Dataset("area_shapes", "The outline of each area", _SHAPES),
    ),
    build=_build,
    user_files=_files_read,
)
