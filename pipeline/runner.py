"""Bring stages up to date, one after another, under the output folder's lock."""

import time
from collections.abc import Collection, Sequence

from pipeline.build import Build
from pipeline.catalog import Catalog
from pipeline.errors import StageError
from pipeline.lockfile import DatasetRecord
from pipeline.reporter import say
from pipeline.resources import Resources
from pipeline.staleness import FORCED, current_recipe, hash_user_files, reasons_to_run
from pipeline.store import Store
from stages.contract import InputError, Settings, Stage


def run(
    stages: Sequence[Stage], catalog: Catalog, resources: Resources, forced: Collection[str] = ()
) -> list[str]:
    """Build those of `stages` that are stale or forced, and return their names."""
    store = Store(catalog.output)
    with store.locked():
        # A missing file of targets should stop the run now, not after the long stages.
        user_files = {stage.name: hash_user_files(stage, catalog, store) for stage in stages}
        built = []
        for stage in stages:
            files, force = user_files[stage.name], stage.name in forced
            recipe = current_recipe(stage, catalog, store, files)
            if reasons := [FORCED] if force else reasons_to_run(stage, recipe, store):
                say(f"{stage.name}: running ({'; '.join(reasons)})")
                build = Build(stage, recipe, store, resources, catalog.folder, files, force)
                _attempt(build, catalog.settings[stage.name])
                built.append(stage.name)
            else:
                say(f"{stage.name}: up to date")
    return built


def _attempt(build: Build, settings: Settings) -> None:
    try:
        _build_and_publish(build, settings)
    except InputError:
        raise
    except Exception as error:
        raise StageError(f"The stage {build.stage.name} failed") from error


def _build_and_publish(build: Build, settings: Settings) -> None:
    stage, store = build.stage, build.store
    started = time.perf_counter()
    with store.workspace():
        records = build.records(stage.build(settings, build))
        if folder := store.set_aside_unrecorded(records):
            say(f"{stage.name}: files in the way that were not on record are now in {folder}")
        store.publish(stage.name, records)
    written = "; ".join(
        _summarise(name, record, len(build.kept_years.get(name, ())))
        for name, record in records.items()
    )
    say(f"{stage.name}: done in {time.perf_counter() - started:.1f} s ({written})")


def _summarise(name: str, record: DatasetRecord, kept_years: int) -> str:
    kept = f", {kept_years} of {len(record.year_keys)} years kept" if kept_years else ""
    return f"{name}: {record.rows:,} rows{kept}"
