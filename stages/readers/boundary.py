"""The key `source.boundary`. Every command imports this."""

from pathlib import Path
from typing import ClassVar

from stages.contract import Settings
from stages.readers.paths import companions
from stages.readers.reading import OwnFile


class BoundaryFile(OwnFile):
    """A vector file whose polygons together make the region to map."""

    block: ClassVar[str] = "source.boundary"


class UsesBoundary(Settings):
    """The settings of a stage that uses `source.boundary`, which the catalog copies here.

    So the key and its file make that stage stale, and leave the fit alone.
    """

    boundary: BoundaryFile | None = None


def boundary_files(given: BoundaryFile | None, folder: Path) -> list[Path]:
    """List the boundary's file and those that go with it, such as a shapefile's `.prj`."""
    return [] if given is None else [folder / given.path, *companions(folder / given.path)]
