"""One build of one stage: the `Context` that it works in, and the records of its result."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from pipeline import reporter
from pipeline.execution.executor import Executor
from pipeline.execution.staleness import same_code_and_settings
from pipeline.store import Store, flush
from pipeline.store.checkpoints import YearCheckpoints
from pipeline.store.hashing import digest, hash_file
from pipeline.store.lockfile import (
    YEAR,
    ColumnRecord,
    DatasetRecord,
    FileRecord,
    Recipe,
    is_parquet,
)
from stages.contract import Attrs, Column, Dataset, Destination, Origin, Stage, Stored
from stages.files import link


@dataclass
class Build:
    """Implements `stages.contract.Context`, which documents the members that stages use."""

    stage: Stage
    recipe: Recipe
    store: Store
    executor: Executor
    local_workers: int
    folder: Path
    user_files: Mapping[Path, str]
    from_scratch: bool
    kept_years: dict[str, set[int]] = field(default_factory=dict, init=False)
    notices: list[str] = field(default_factory=list, init=False)
    _year_keys: dict[str, dict[int, str]] = field(default_factory=dict, init=False)
    _carried: dict[str, FileRecord] = field(default_factory=dict, init=False)

    @cached_property
    def inputs(self) -> Mapping[str, Stored]:
        built = self.store.record.datasets
        return {name: built[name].stored(self.store.output) for name in self.stage.inputs}

    @property
    def origins(self) -> Mapping[str, Origin]:
        return {name: self.store.record.datasets[name].origin() for name in self.recipe.origins}

    @cached_property
    def previous(self) -> Mapping[str, Stored]:
        records = self._reusable
        files = (file for record in records.values() for file in record.files)
        if len(records) < len(self.stage.outputs) or any(map(self.store.damage, files)):
            return {}
        return {name: record.stored(self.store.output) for name, record in records.items()}

    @property
    def scratch(self) -> Path:
        return self.store.scratch

    @property
    def task_bytes(self) -> int:
        return self.executor.task_bytes

    @property
    def threads(self) -> int:
        return self.executor.threads

    def destination(self, dataset: str) -> Destination:
        if all(output.name != dataset for output in self.stage.outputs):
            raise ValueError(f"{self.stage.name} does not declare the output {dataset!r}")
        folder = self.store.staging / dataset
        folder.mkdir(exist_ok=True)
        return Destination(folder)

    def single_file(self, dataset: str) -> Path:
        for output in self.stage.outputs:
            if output.name == dataset and output.file:
                return self.store.staging / output.file
        raise ValueError(f"{self.stage.name} does not declare a single file {dataset!r}")

    def stale_years(self, dataset: str, keys: Mapping[int, str]) -> list[int]:
        self.destination(dataset)
        self._year_keys[dataset] = {int(year): keys[year] for year in sorted(keys)}
        kept = self.kept_years.setdefault(dataset, set())
        checkpoints = self._checkpoints(dataset)
        names = {year: self._checkpoint_name(dataset, year) for year in keys}
        checkpoints.keep_only(() if self.from_scratch else set(names.values()))
        for year, key in self._year_keys[dataset].items():
            if year not in kept and (
                self._carry_over(dataset, year, key)
                or checkpoints.restore(names[year], self._year_folder(dataset, year))
            ):
                kept.add(year)
        return [year for year in self._year_keys[dataset] if year not in kept]

    def finish_year(self, dataset: str, year: int, writers: Any) -> Any:
        from dask.delayed import delayed

        name, staged = self._checkpoint_name(dataset, year), self._year_folder(dataset, year)
        return delayed(self._checkpoints(dataset).save)(name, staged, self.scratch, writers)

    def compute(self, label: str, tasks: Sequence[Any], *, in_order: bool = False) -> list[Any]:
        with reporter.progress(f"{self.stage.name}: {label}") as progress:
            return self.executor.compute(tasks, progress, in_order=in_order)

    def notice(self, message: str, *, quiet: bool = False) -> None:
        self.notices.append(message)
        if not quiet:
            reporter.say(f"{self.stage.name}: {message}")

    def records(self, attrs: Attrs) -> dict[str, DatasetRecord]:
        """Describe the staged outputs, once the stage has returned their attrs."""
        # Later stages get the same types in this run as they would from the lock file.
        attrs = json.loads(json.dumps(attrs))
        return {out.name: self._record(out, attrs.get(out.name, {})) for out in self.stage.outputs}

    @cached_property
    def _reusable(self) -> dict[str, DatasetRecord]:
        return {
            name: record
            for name, record in self.store.record.datasets.items()
            if not self.from_scratch
            and any(output.name == name for output in self.stage.outputs)
            and same_code_and_settings(record, self.recipe)
        }

    def _year_folder(self, dataset: str, year: int) -> Path:
        return self.store.staging / dataset / f"year={year}"

    def _checkpoints(self, dataset: str) -> YearCheckpoints:
        return YearCheckpoints(self.store.checkpoints / self.stage.name / dataset)

    def _checkpoint_name(self, dataset: str, year: int) -> str:
        key = self._year_keys[dataset][year]
        return f"{year}-{digest([self.recipe.code, self.recipe.settings, key])}"

    def _carry_over(self, dataset: str, year: int, key: str) -> bool:
        record = self._reusable.get(dataset)
        if record is None or record.year_keys.get(year) != key:
            return False
        files = [file for file in record.files if file.year == year]
        if any(map(self.store.damage, files)):
            return False
        for file in files:
            link(self.store.output / file.path, self.store.staging / file.path)
            self._carried[file.path] = file
        return True

    def _files(self, dataset: Dataset) -> list[FileRecord]:
        staging = self.store.staging
        if dataset.file:
            return [_describe_file(staging, dataset.file)]
        _remove_leftovers(self.destination(dataset.name).folder)
        return _describe_files(staging, dataset.name, self._carried, self.local_workers)

    def _record(self, dataset: Dataset, attrs: dict[str, Any]) -> DatasetRecord:
        files = self._files(dataset)
        return DatasetRecord(
            **dict(self.recipe),
            stage=self.stage.name,
            summary=dataset.summary,
            content=digest([{file.path: file.sha256 for file in files}, attrs]),
            rows=sum(file.rows for file in files),
            columns=_describe_columns(self.store.staging, dataset, files),
            files=files,
            year_keys=self._year_keys.get(dataset.name, {}),
            attrs=attrs,
            notices=list(self.notices),
        )


def _describe_files(
    staging: Path, dataset: str, carried: Mapping[str, FileRecord], workers: int
) -> list[FileRecord]:
    """Records in name order. Files carried over from the last build are not read again."""

    def describe(name: str) -> FileRecord:
        return carried.get(name) or _describe_file(staging, name)

    paths = (path for path in (staging / dataset).rglob("*") if path.is_file())
    names = sorted(path.relative_to(staging).as_posix() for path in paths)
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(describe, names))


def _describe_columns(
    staging: Path, dataset: Dataset, files: list[FileRecord]
) -> list[ColumnRecord]:
    """The columns as written, with the meaning and units of those that the stage declares."""
    import pyarrow.parquet as pq

    first = next((file for file in files if is_parquet(file.path)), None)
    if first is None:
        return []
    types = {field.name: str(field.type) for field in pq.read_schema(staging / first.path)}
    if first.year is not None:
        types = {YEAR.name: "int32"} | types
    declared = {column.name: column for column in (YEAR, *dataset.columns)}
    columns = (declared.get(name, Column(name, "")) for name in types)
    return [
        ColumnRecord(name=c.name, type=types[c.name], meaning=c.meaning, units=c.units)
        for c in columns
    ]


def _remove_leftovers(folder: Path) -> None:
    """Drop the hidden drafts of workers that died, and years' folders that got no file."""
    for draft in folder.rglob(".*"):
        draft.unlink(missing_ok=True)
    for child in folder.iterdir():
        if child.is_dir() and not any(child.iterdir()):
            child.rmdir()


def _describe_file(staging: Path, name: str) -> FileRecord:
    import pyarrow.parquet as pq

    path = staging / name
    flush(path)
    key, _, year = path.parent.name.partition("=")
    return FileRecord(
        path=name,
        year=int(year) if key == YEAR.name else None,
        rows=pq.read_metadata(path).num_rows if is_parquet(name) else 0,
        size=path.stat().st_size,
        sha256=hash_file(path),
    )
