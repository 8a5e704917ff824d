"""The files that an export must not replace."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from pipeline.catalog import Catalog
from pipeline.store import LOCK_FILE, PRIVATE_FOLDER, Store
from stages.contract import InputError, Stage


def require_free(
    target: Path, catalog_file: Path, catalog: Catalog, store: Store, stages: Sequence[Stage]
) -> None:
    """Refuse a resolved path that a run reads or writes. Make the folder of any other."""
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file.")
    datasets = [dataset.name for stage in stages for dataset in stage.outputs]
    owned = {LOCK_FILE, PRIVATE_FOLDER, *datasets, *store.record.paths()}
    if any(target.is_relative_to((store.output / name).resolve()) for name in owned):
        raise InputError(f"{target} is among the results that haarcast manages. Export elsewhere.")
    if target.exists():
        if _is_among(target, [catalog_file, *_inputs(catalog, store, stages)]):
            raise InputError(f"{target} is an input of this project. Choose another name.")
    elif _would_be_read(target, catalog, store, stages):
        raise InputError(f"The next run would read {target} as an input. Choose another name.")


def _would_be_read(target: Path, catalog: Catalog, store: Store, stages: Sequence[Stage]) -> bool:
    """Stages list only files that exist, so an empty one stands in for the export."""
    target.parent.mkdir(parents=True, exist_ok=True)
    target.touch(exist_ok=False)
    try:
        return _is_among(target, _inputs(catalog, store, stages))
    finally:
        target.unlink()


def _inputs(catalog: Catalog, store: Store, stages: Sequence[Stage]) -> set[Path]:
    """The user's files that were read last time, and those that would be read now."""
    paths = {Path(name) for record in store.record.datasets.values() for name in record.user_files}
    for stage in stages:
        with suppress(InputError):  # Results can be exported after their source is gone.
            paths.update(stage.user_files(catalog.settings[stage.name], catalog.folder))
    return {catalog.folder / path for path in paths}


def _is_among(target: Path, paths: Collection[Path]) -> bool:
    return any(path.exists() and path.samefile(target) for path in paths)
