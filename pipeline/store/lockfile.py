"""The format of `catalog.lock.json`, the one record of what was built and from what."""

import json
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

from pydantic import BaseModel, ConfigDict, field_validator

from stages.contract import Column, InputError, Origin, Stored, StoredFile

FORMAT_VERSION = 1
YEAR = Column("year", "The year")
UNITS_DATASET = "points"
UNITS_ATTRS = {
    "value": "value_units",
    "prediction": "prediction_units",
    "coordinate": "coordinate_units",
}


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class ColumnRecord(_Record):
    name: str
    type: str
    meaning: str
    units: str


class FileRecord(_Record):
    """One file, by its path from the output folder. A file that is not Parquet has no rows."""

    path: str
    year: int | None
    rows: int
    size: int
    sha256: str

    @field_validator("path")
    @classmethod
    def _stay_inside(cls, path: str) -> str:
        # Recorded files get deleted. Windows paths split at both kinds of slash.
        parsed = PureWindowsPath(path)
        if parsed.anchor or not parsed.parts or ".." in parsed.parts:
            raise ValueError("the path leaves the output folder")
        return path


class Recipe(_Record):
    """All that a stage's result depends on. `inputs` and `user_files` map names to hashes."""

    code: str
    settings: dict[str, Any]
    inputs: dict[str, str]
    user_files: dict[str, str]
    origins: dict[str, str] = {}
    """For a stage that cites them, a hash of how each input was made."""


class DatasetRecord(Recipe):
    """One dataset. `content` is the hash of its files and attrs that later stages depend on."""

    stage: str
    summary: str
    content: str
    rows: int
    columns: list[ColumnRecord]
    files: list[FileRecord]
    year_keys: dict[int, str]
    attrs: dict[str, Any]
    notices: list[str]

    @cached_property
    def as_json(self) -> str:
        """The record as text. It is kept, since a run saves the lock file after every stage."""
        return json.dumps(self.model_dump(), indent=1)

    def origin(self) -> Origin:
        return Origin(self.stage, self.settings, self.user_files, self.notices)

    def stored(self, output: Path) -> Stored:
        files = (StoredFile(output / f.path, f.year, f.rows, f.sha256) for f in self.files)
        return Stored(tuple(files), self.attrs)


class LockFile(_Record):
    version: int = FORMAT_VERSION
    datasets: dict[str, DatasetRecord] = {}

    def paths(self) -> set[str]:
        return {file.path for record in self.datasets.values() for file in record.files}

    def with_stage(self, stage: str, records: dict[str, DatasetRecord]) -> "LockFile":
        """Replace one stage's datasets, dropping those that it no longer writes."""
        kept = {
            name: record
            for name, record in self.datasets.items()
            if record.stage != stage or name in records
        }
        return LockFile(datasets=kept | records)

    def columns(self, dataset: str) -> list[ColumnRecord]:
        """A dataset's columns, with the words of `UNITS_ATTRS` replaced by the source's units."""
        source = self.datasets.get(UNITS_DATASET)
        attrs = source.attrs if source else {}
        units = {word: attrs.get(key, "") for word, key in UNITS_ATTRS.items()}
        return [
            column.model_copy(update={"units": units.get(column.units, column.units)})
            for column in self.datasets[dataset].columns
        ]

    def to_json(self) -> str:
        entries = (f"\n{json.dumps(name)}: {each.as_json}" for name, each in self.datasets.items())
        datasets = ",".join(entries).replace("\n", "\n  ")
        return f'{{\n "version": {self.version},\n "datasets": {{{datasets}\n }}\n}}\n'


def is_parquet(name: str) -> bool:
    return name.endswith(".parquet")


def read_lock_file(path: Path) -> LockFile:
    """Read the record. One that is missing or damaged vouches for nothing, so it reads as empty."""
    try:
        data = json.loads(path.read_bytes())
        match data:
            case {"version": int(version)} if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this haarcast reads up to "
                    f"{FORMAT_VERSION}. Upgrade haarcast, or choose another output folder."
                )
        return LockFile.model_validate(data)
    except (FileNotFoundError, ValueError):
        return LockFile()
