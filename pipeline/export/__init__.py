"""Copy a published dataset to one file that other tools read."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from pipeline.catalog import Catalog, read_catalog
from pipeline.errors import LoadError
from pipeline.execution.staleness import find_reasons, select
from pipeline.export.features import write_geopackage, write_geoparquet
from pipeline.export.geotiff import write_geotiff
from pipeline.export.netcdf import write_netcdf
from pipeline.export.replacing import replaced_whole
from pipeline.export.tables import write_csv
from pipeline.loading.published import Published
from pipeline.reporter import say
from pipeline.store import LOCK_FILE, PRIVATE_FOLDER, Store
from stages.contract import InputError, Stage
from stages.readers.paths import companions, require_local, suffix_of

_WRITERS = {
    ".csv": write_csv,
    ".parquet": write_geoparquet,
    ".geoparquet": write_geoparquet,
    ".gpkg": write_geopackage,
    ".nc": write_netcdf,
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
}
_BYTES_PER_CELL = 24
"""Roughly the most that a format takes for one column of one row."""


def export_dataset(dataset: str, file: Path, catalog_file: Path, stages: Sequence[Stage]) -> int:
    """Write the format that the file's suffix names, and count the rows."""
    require_local(file)
    if (write := _WRITERS.get(file.suffix.lower())) is None:
        raise InputError(f"{file}: the suffix must name a format. Use {', '.join(_WRITERS)}.")
    catalog = read_catalog(catalog_file, stages)
    store = Store(catalog.output)
    data = Published(dataset, store)
    record = data.record
    target = file.expanduser().resolve()
    _require_free(target, catalog_file, catalog, store, stages)
    _check_side_files(target)
    _mention_staleness(dataset, select(stages, [record.stage]), catalog, store)
    expected_bytes = record.rows * len(record.columns) * _BYTES_PER_CELL
    with replaced_whole(target, file.suffix.lower(), expected_bytes) as aside:
        write(data, aside)
        if Published(dataset, Store(catalog.output)).record.content != record.content:
            raise LoadError(f"A run rebuilt {dataset!r} during the export. Export it again.")
    return record.rows


def _mention_staleness(
    dataset: str, lineage: Sequence[Stage], catalog: Catalog, store: Store
) -> None:
    try:
        reasons = find_reasons(lineage, catalog, store)
    except InputError as error:
        say(f"Cannot tell whether {dataset!r} is current. {error}")
        return
    if cause := next((f"{name}: {why[0]}" for name, why in reasons.items() if why), None):
        say(f"{dataset!r} is stale ({cause}). Run `haarcast run` to bring it up to date.")


def _require_free(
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


def _check_side_files(target: Path) -> None:
    """Readers would apply what lies beside an earlier export to the new one."""
    if not (names := ", ".join(file.name for file in companions(target))):
        return
    if suffix_of(target) == ".gpkg":
        raise InputError(
            f"{target} is open in another program, with edits in {names} that would damage a new "
            "file. Close it there, or choose another name."
        )
    say(f"GIS programs will read {names} with the export. Delete any that describe an older file.")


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
