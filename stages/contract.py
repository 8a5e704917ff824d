"""What a stage declares, and what the runner gives it in return.

Every command imports this module and the stage modules, so they import heavy libraries only
inside `build`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from pydantic import BaseModel, ConfigDict


class InputError(Exception):
    """The user's files or catalog are at fault. The message names the cause and the remedy."""


class Settings(BaseModel):
    """Base of every block of catalog keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)


@dataclass(frozen=True)
class Column:
    """One column. `units` may be "value" or "coordinate", meaning those of the source."""

    name: str
    meaning: str
    units: str = ""


@dataclass(frozen=True)
class Dataset:
    """A folder of Parquet files. Where it is split by year, `year` is in the folder names only."""

    name: str
    summary: str
    columns: tuple[Column, ...]
    file: str | None = None
    """If set, the dataset is this one file at the top of the output folder, in any format."""


@dataclass(frozen=True)
class StoredFile:
    """One published Parquet file."""

    path: Path
    year: int | None
    rows: int
    sha256: str


@dataclass(frozen=True)
class Origin:
    """How a dataset was made. `user_files` has hashes by path relative to the catalog."""

    stage: str
    settings: Mapping[str, Any]
    user_files: Mapping[str, str]
    notices: Sequence[str]


@dataclass(frozen=True)
class Stored:
    """A published dataset: its files in name order, and the facts its stage recorded."""

    files: tuple[StoredFile, ...]
    attrs: Mapping[str, Any]

    @property
    def years(self) -> list[int]:
        return sorted({file.year for file in self.files if file.year is not None})

    def of_year(self, year: int) -> list[StoredFile]:
        return [file for file in self.files if file.year == year]


@dataclass(frozen=True)
class Destination:
    """Where tasks write one dataset before it is published. Safe to send to a worker."""

    folder: Path

    def file(self, part: int = 0, year: int | None = None) -> Path:
        """The path of one part. A retried task gets the same path, so no row is doubled."""
        folder = self.folder if year is None else self.folder / f"year={year}"
        folder.mkdir(exist_ok=True)  # No parents: a task that outlives its build must fail.
        return folder / f"part-{part:05d}.parquet"


class Context(Protocol):
    """The runner's side of one build."""

    @property
    def folder(self) -> Path:
        """The catalog's folder, which the user's paths are relative to."""

    @property
    def inputs(self) -> Mapping[str, Stored]:
        """The datasets that the stage declared as inputs."""

    @property
    def origins(self) -> Mapping[str, Origin]:
        """How each input was made. Empty unless the stage declares `cites_origins`."""

    @property
    def user_files(self) -> Mapping[Path, str]:
        """The SHA-256 of each file that `Stage.user_files` listed, in its order."""

    @property
    def previous(self) -> Mapping[str, Stored]:
        """The stage's last outputs if intact and built by this code and settings, else empty."""

    @property
    def scratch(self) -> Path:
        """An empty folder that workers can see, removed after the build."""

    @property
    def task_bytes(self) -> int:
        """The memory that one task may use. It must never change a result beyond rounding."""

    def destination(self, dataset: str) -> Destination:
        """Where to write one of the stage's outputs."""

    def single_file(self, dataset: str) -> Path:
        """Where to write an output that declares a `file`."""

    def stale_years(self, dataset: str, keys: Mapping[int, str]) -> list[int]:
        """Declare a dataset's years, each with a key for all it depends on; get those to write.

        The other years have the key, code and settings they were last built with, and intact
        files. They are carried over untouched, and can be read through `Destination` at once.
        """

    def finish_year(self, dataset: str, year: int, writers: Any) -> Any:
        """A task to compute in place of `writers`, the delayed objects that write a stale year.

        Once it has run, `stale_years` carries that year over even if this build is cut short.
        """

    def compute(self, label: str, tasks: Sequence[Any]) -> list[Any]:
        """Run Dask delayed objects as one graph, with progress, and return their results.

        A task may run in another process, and more than once.
        """

    def notice(self, message: str) -> None:
        """Tell the user something, and keep it with the stage's record."""


Attrs = dict[str, dict[str, Any]]
"""JSON facts about each output, by dataset name. They count as part of its content."""


def _no_files(settings: Any, folder: Path) -> list[Path]:
    return []


@dataclass(frozen=True)
class Stage:
    """One step of the pipeline.

    `settings` is the model of its block under `stages:`; for `ingest` it is the `source:` block.
    A later stage learns about the source from the attrs of `points`. One that `cites_origins` is
    also stale when an input has the same content but was made from other files or settings.
    """

    name: str
    summary: str
    settings: type[Settings]
    inputs: tuple[str, ...]
    outputs: tuple[Dataset, ...]
    build: Callable[[Any, Context], Attrs]
    user_files: Callable[[Any, Path], list[Path]] = field(default=_no_files)
    cites_origins: bool = False
