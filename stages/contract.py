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
    """The user's files or catalog are at fault. The message names the cause and the remedy.

    The command prints the message alone and exits 2. It reports other exceptions as bugs.

    Examples
    --------
    >>> str(InputError("places.csv has no column 'lat'. Add it."))
    "places.csv has no column 'lat'. Add it."
    """


class Settings(BaseModel):
    """Base of every block of catalog keys: a frozen Pydantic model that refuses unknown keys.

    Examples
    --------
    >>> class Peaks(Settings):
    ...     count: int = 10
    >>> Peaks.model_validate({"count": 3})
    Peaks(count=3)
    """

    model_config = ConfigDict(extra="forbid", frozen=True)


@dataclass(frozen=True)
class Column:
    """One column of a dataset.

    Parameters
    ----------
    name : str
        Its name in the Parquet files.
    meaning : str
        One line, which `haarcast catalog` prints and xarray gets as `long_name`.
    units : str, optional
        Any text. "value" and "coordinate" stand for those units of the source, and "prediction"
        for those of predictions, which differ from "value" only under a family.

    Examples
    --------
    >>> Column("depth", "Depth of the well", "m").units
    'm'
    """

    name: str
    meaning: str
    units: str = ""


@dataclass(frozen=True)
class Dataset:
    """An output of a stage: a folder of Parquet files.

    Parameters
    ----------
    name : str
        Its folder, and its name in commands and in other stages' inputs.
    summary : str
        One line on what it holds.
    columns : tuple of Column
        What the columns mean. Where it is split by year, `year` is in the folder names only.
    file : str, optional
        If set, the dataset is this one file at the top of the output folder, in any format.

    Examples
    --------
    >>> peaks = Dataset("peaks", "The highest values", (Column("value", "The value", "value"),))
    >>> [column.name for column in peaks.columns]
    ['value']
    """

    name: str
    summary: str
    columns: tuple[Column, ...]
    file: str | None = None


@dataclass(frozen=True)
class StoredFile:
    """One published Parquet file. Safe to send to a worker.

    Attributes
    ----------
    path : Path
        Where it is.
    year : int or None
        None unless its dataset is split by year.
    rows : int
        The number of its rows.
    sha256 : str
        The hash of its bytes, which can serve in a year's key for `Context.stale_years`.

    Examples
    --------
    >>> StoredFile(Path("points/year=2012/part-00000.parquet"), 2012, 600, "9f2c").rows
    600
    """

    path: Path
    year: int | None
    rows: int
    sha256: str


@dataclass(frozen=True)
class Origin:
    """How a dataset was made.

    Attributes
    ----------
    stage : str
        The stage that wrote it.
    settings : mapping
        That stage's catalog block as JSON values, with defaults filled in.
    user_files : mapping of str to str
        The SHA-256 of each file of the user's that it read, by path relative to the catalog.
    notices : sequence of str
        What it told the user.

    Examples
    --------
    >>> Origin("forecast", {"horizon": 2}, {}, []).settings["horizon"]
    2
    """

    stage: str
    settings: Mapping[str, Any]
    user_files: Mapping[str, str]
    notices: Sequence[str]


@dataclass(frozen=True)
class Stored:
    """A published dataset, as a later stage gets it.

    Attributes
    ----------
    files : tuple of StoredFile
        In name order.
    attrs : mapping
        The JSON facts that its stage returned.

    Examples
    --------
    >>> file = StoredFile(Path("points/year=2012/part-00000.parquet"), 2012, 600, "9f2c")
    >>> points = Stored((file,), {"crs": "EPSG:4326"})
    >>> points.years, points.of_year(2012) == [file]
    ([2012], True)
    """

    files: tuple[StoredFile, ...]
    attrs: Mapping[str, Any]

    @property
    def years(self) -> list[int]:
        """In order. Empty unless the dataset is split by year."""
        return sorted({file.year for file in self.files if file.year is not None})

    def of_year(self, year: int) -> list[StoredFile]:
        """The files of one year, in name order."""
        return [file for file in self.files if file.year == year]


@dataclass(frozen=True)
class Destination:
    """Where tasks write one dataset before it is published. Safe to send to a worker.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     Destination(Path(folder)).file(3, year=2012).parts[-2:]
    ('year=2012', 'part-00003.parquet')
    """

    folder: Path

    def file(self, part: int = 0, year: int | None = None) -> Path:
        """The path of one part. A retried task gets the same path, so no row is doubled."""
        folder = self.folder if year is None else self.folder / f"year={year}"
        folder.mkdir(exist_ok=True)  # No parents: a task that outlives its build must fail.
        return folder / f"part-{part:05d}.parquet"


class Context(Protocol):
    """The runner's side of one build. It stays in `build`: tasks must not use it.

    Examples
    --------
    >>> def build(settings: Settings, context: Context) -> Attrs:
    ...     points = context.inputs["points"]
    ...     if len(points.years) < 2:
    ...         context.notice("Skipped: it needs two years.")
    ...     return {"peaks": {"years": points.years}}
    """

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

    @property
    def threads(self) -> int:
        """How many threads a lone task may use: the workers here, or 1 on a cluster."""

    def destination(self, dataset: str) -> Destination:
        """Where to write one of the stage's outputs, given its name."""

    def single_file(self, dataset: str) -> Path:
        """Where to write an output that declares a `file`."""

    def stale_years(self, dataset: str, keys: Mapping[int, str]) -> list[int]:
        """Declare a dataset's years, each with a key for all it depends on; get those to write.

        Parameters
        ----------
        dataset : str
            One of the stage's outputs.
        keys : mapping of int to str
            For each year, text that changes whenever the data behind that year do.

        Returns
        -------
        list of int
            The years to write. The others have the key, code and settings they were last built
            with, and intact files. They are carried over untouched, and can be read through
            `Destination` at once.
        """

    def finish_year(self, dataset: str, year: int, writers: Any) -> Any:
        """Checkpoint a year, so that `stale_years` carries it over if this build is cut short.

        Parameters
        ----------
        dataset : str
            One of the stage's outputs.
        year : int
            A year that `stale_years` returned.
        writers : Delayed or list of Delayed
            The tasks that write that year.

        Returns
        -------
        Delayed
            The task to compute in place of `writers`.
        """

    def compute(self, label: str, tasks: Sequence[Any], *, in_order: bool = False) -> list[Any]:
        """Run Dask delayed objects as one graph, with progress.

        Parameters
        ----------
        label : str
            Shown beside the progress.
        tasks : sequence of Delayed
            Each may run in another process, and more than once.
        in_order : bool, optional
            If true, earlier tasks start first. They must then share no work.

        Returns
        -------
        list
            Their results, in the same order.
        """

    def notice(self, message: str, *, quiet: bool = False) -> None:
        """Keep something with the stage's record, and unless `quiet`, tell the user."""


Attrs = dict[str, dict[str, Any]]
"""JSON facts about each output, by dataset name. They count as part of its content."""


def _no_files(settings: Any, folder: Path) -> list[Path]:
    return []


@dataclass(frozen=True)
class Stage:
    """One step of the pipeline.

    Parameters
    ----------
    name, summary : str
        Its name in commands and in the catalog, and one line on what it does.
    settings : type of Settings
        The model of its block under `stages:`; for `ingest`, of the `source:` block.
    inputs : tuple of str
        The datasets that it reads. The attrs of `points` describe the source.
    outputs : tuple of Dataset
        The datasets that it writes.
    build : callable
        Given the settings and a `Context`, writes the outputs and returns their `Attrs`.
    user_files : callable, optional
        Given the settings and the catalog's folder, lists the user's files that it reads.
    cites_origins : bool, optional
        If true it gets `Context.origins`, and is also stale when an input has the same content
        but was made from other files or settings.

    Examples
    --------
    >>> def build(settings: Settings, context: Context) -> Attrs:
    ...     return {"census": {"rows": sum(file.rows for file in context.inputs["points"].files)}}
    >>> census = Dataset("census", "The number of points, as a fact", ())
    >>> Stage("count", "Count the points", Settings, ("points",), (census,), build).inputs
    ('points',)
    """

    name: str
    summary: str
    settings: type[Settings]
    inputs: tuple[str, ...]
    outputs: tuple[Dataset, ...]
    build: Callable[[Any, Context], Attrs]
    user_files: Callable[[Any, Path], list[Path]] = field(default=_no_files)
    cites_origins: bool = False
