"""The `ingest` stage: the user's files as checked, projected and transformed points."""

from pathlib import Path

from stages.columns import FINGERPRINT, ORIGINAL_ERROR, REPLICATE, SIZE, STANDARD_ERROR
from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.gaps import SINCE, UNTIL
from stages.ingest.source import Source
from stages.readers.paths import companions, find_files

_SITE = Column("site", "The site's id; made from its coordinates if the source has none")
_X = Column("x", "First coordinate, as in the source", "coordinate")
_Y = Column("y", "Second coordinate, as in the source", "coordinate")
_ORIGINAL = Column("original", "The value before the transform")
_CENSORED = Column("censored", "-1 if the true value is below this one, 1 if above, 0 if exact")
_ORIGINAL_ERROR = Column(ORIGINAL_ERROR, "The row's own error before the transform, if given")
_SIZE = Column(SIZE, "Under a family, the row's exposure or trials")
_FINGERPRINT = Column(FINGERPRINT, "A hash of the row's full date and its other measurements")
_FILE = Column("file", "The source file, relative to the catalog")
_LINE = Column("line", "The row's line in a text file or sheet, or else its number, from 1")

POINTS = Dataset(
    "points",
    "Checked, projected and transformed points with their covariates, in spatial order",
    (
        _SITE,
        _X,
        _Y,
        Column("value", "The value after the transform, or a rough link of its rate", "value"),
        _ORIGINAL,
        Column("east", "First planar coordinate of the site's first place: metres, or as x"),
        Column("north", "Second planar coordinate of that place: metres, or as y"),
        _CENSORED,
        Column(STANDARD_ERROR, "The row's own error after the transform, if given", "value"),
        _ORIGINAL_ERROR,
        _SIZE,
        Column(
            REPLICATE, "From 0, numbers a site's equal values whose source rows differ otherwise"
        ),
        Column(SINCE, "Under log_return, the year of the value that the change starts from"),
        Column(UNTIL, "Under log_return, the year in which it ends. Each year gets an equal share"),
    ),
)
REJECTED = Dataset(
    "rejected",
    "Every row of the source that is not in points",
    (
        _FILE,
        _LINE,
        Column("reason", "The first rule that the row breaks"),
        Column("cell", "The start of the cell that breaks it, as text"),
    ),
)
READINGS = Dataset(
    "readings",
    "Checked rows before the transform, kept so that no file is parsed twice",
    (_SITE, _X, _Y, _ORIGINAL, _CENSORED, _ORIGINAL_ERROR, _SIZE, _FINGERPRINT, _FILE, _LINE),
)


def _source_files(source: Source, folder: Path) -> list[Path]:
    paths = find_files(source.paths, folder) + (
        [folder / source.sites.path] if source.sites else []
    )
    return list(dict.fromkeys(part for path in paths for part in (path, *companions(path))))


def _build(source: Source, context: Context) -> Attrs:
    from stages.ingest.build import build_points

    return build_points(source, context)


STAGE = Stage(
    name="ingest",
    summary="Read, check, project and transform the source",
    settings=Source,
    inputs=(),
    outputs=(POINTS, REJECTED, READINGS),
    build=_build,
    user_files=_source_files,
)
