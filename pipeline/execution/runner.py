"""Bring stages up to date, one after another, under the output folder's lock."""

import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from pipeline.catalog import Catalog
from pipeline.errors import StageError
from pipeline.execution.build import Build
from pipeline.execution.executor import Executor, Threads
from pipeline.execution.history import Run, StageRun, recorded
from pipeline.execution.resources import Resources, reuse_freed_memory, watch_memory
from pipeline.execution.staleness import FORCED, current_recipe, hash_user_files, reasons_to_run
from pipeline.reporter import say
from pipeline.store import Store
from pipeline.store.lockfile import DatasetRecord
from stages.contract import InputError, Settings, Stage


def run(
    stages: Sequence[Stage],
    catalog: Catalog,
    resources: Resources,
    forced: Collection[str] = (),
    scheduler: str | None = None,
) -> list[str]:
    """Build those of `stages` that are stale or forced, and return their names."""
    store = Store(catalog.output)
    record = Run(scheduler=scheduler, stages=[StageRun(name=stage.name) for stage in stages])
    with store.locked(), recorded(record, store.output), ExitStack() as cleanup:
        # A missing file of targets should stop the run now, not after the long stages.
        user_files = {stage.name: hash_user_files(stage, catalog, store) for stage in stages}
        runner = _Runner(catalog, store, resources, scheduler, user_files, cleanup)
        for stage, entry in zip(stages, record.stages, strict=True):
            runner.update(stage, stage.name in forced, entry)
    return [entry.name for entry in record.stages if entry.status == "built"]


@dataclass
class _Runner:
    catalog: Catalog
    store: Store
    resources: Resources
    scheduler: str | None
    user_files: Mapping[str, Mapping[Path, str]]
    cleanup: ExitStack

    @cached_property
    def executor(self) -> Executor:
        """Made for the first stale stage, so that an idle run needs no cluster."""
        if self.scheduler is None:
            reuse_freed_memory(self.resources.task_bytes)
            return Threads(self.resources.workers, self.resources.task_bytes)
        from pipeline.execution.cluster import connect

        sources = [self.catalog.folder / p for files in self.user_files.values() for p in files]
        cluster = connect(self.scheduler, self.resources, self.store, sources)
        return self.cleanup.enter_context(cluster)

    def update(self, stage: Stage, force: bool, entry: StageRun) -> None:
        catalog, store, files = self.catalog, self.store, self.user_files[stage.name]
        recipe = current_recipe(stage, catalog, store, files)
        entry.reasons = [FORCED] if force else reasons_to_run(stage, recipe, store)
        if entry.reasons:
            workers, executor = self.resources.workers, self.executor
            build = Build(stage, recipe, store, executor, workers, catalog.folder, files, force)
            say(f"{stage.name}: running ({'; '.join(entry.reasons)})")
            _attempt(build, catalog.settings[stage.name], entry)
        records = {out.name: store.record.datasets[out.name] for out in stage.outputs}
        _conclude(entry, records)
        for name in filter(None, (out.file for out in stage.outputs)):
            say(f"{stage.name}: see {store.output / name}")


def _attempt(build: Build, settings: Settings, entry: StageRun) -> None:
    entry.status, started = "running", time.perf_counter()
    note_peak = partial(setattr, entry, "peak_memory_bytes")
    try:
        with watch_memory(lambda: build.executor.remote_bytes, note_peak):
            _build_and_publish(build, settings)
    except InputError:
        raise
    except Exception as error:
        raise StageError(f"The stage {build.stage.name} failed") from error
    finally:
        entry.seconds, entry.notices = round(time.perf_counter() - started, 3), build.notices
        entry.years_kept = {name: sorted(years) for name, years in build.kept_years.items()}


def _build_and_publish(build: Build, settings: Settings) -> None:
    stage, store = build.stage, build.store
    with store.workspace():
        records = build.records(stage.build(settings, build))
        if folder := store.set_aside_unrecorded(records):
            build.notices.append(f"Files in the way that were not on record are now in {folder}")
            say(f"{stage.name}: {build.notices[-1]}")
        store.publish(stage.name, records)


def _conclude(entry: StageRun, records: Mapping[str, DatasetRecord]) -> None:
    entry.rows = {name: record.rows for name, record in records.items()}
    if not entry.reasons:
        entry.status, entry.notices = "current", next(iter(records.values())).notices
        say(f"{entry.name}: up to date")
        return
    entry.status = "built"
    written = "; ".join(
        _summarise(name, record, len(entry.years_kept.get(name, ())))
        for name, record in records.items()
    )
    say(f"{entry.name}: done in {entry.seconds:.1f} s ({written})")


def _summarise(name: str, record: DatasetRecord, kept_years: int) -> str:
    if record.files and not record.columns:
        return f"{name}: {sum(file.size for file in record.files) / 1e3:,.0f} kB"
    kept = f", {kept_years} of {len(record.year_keys)} years kept" if kept_years else ""
    return f"{name}: {record.rows:,} rows{kept}"
