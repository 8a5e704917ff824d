"""Which stages a request involves, and why each of them must run."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pipeline.catalog import Catalog
from pipeline.errors import abridge, suggest
from pipeline.execution.fingerprint import fingerprint
from pipeline.store import Store
from pipeline.store.hashing import digest
from pipeline.store.lockfile import DatasetRecord, Recipe
from stages.contract import InputError, Stage

FORCED = "forced"


def select(stages: Sequence[Stage], names: Collection[str]) -> list[Stage]:
    """The named stages and all they need, in run order. No names means every stage."""
    known = [stage.name for stage in stages]
    for name in names:
        if name not in known:
            raise InputError(f"There is no stage {name!r}. {suggest(name, known)}")
    selected: list[Stage] = []
    needed: set[str] = set()
    for stage in reversed(stages):
        if not names or stage.name in names or any(out.name in needed for out in stage.outputs):
            selected.insert(0, stage)
            needed.update(stage.inputs)
    return selected


def hash_user_files(stage: Stage, catalog: Catalog, store: Store) -> dict[Path, str]:
    try:
        paths = stage.user_files(catalog.settings[stage.name], catalog.folder)
        return {path: store.hashes.sha256(catalog.folder / path) for path in paths}
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}, which {stage.name} needs: {error.strerror}."
        ) from None


def current_recipe(
    stage: Stage, catalog: Catalog, store: Store, user_files: Mapping[Path, str]
) -> Recipe:
    """What the stage would be built from now. An input not yet built has an empty hash."""
    built = store.record.datasets
    cited = [name for name in stage.inputs if stage.cites_origins and name in built]
    return Recipe(
        code=fingerprint(stage),
        settings=catalog.settings[stage.name].model_dump(mode="json", by_alias=True),
        inputs={name: built[name].content if name in built else "" for name in stage.inputs},
        user_files={_relative(path, catalog.folder): sha for path, sha in user_files.items()},
        origins={name: digest(asdict(built[name].origin())) for name in cited},
    )


def reasons_to_run(stage: Stage, recipe: Recipe, store: Store) -> list[str]:
    """Why the stage's record does not match `recipe` or its files. Empty if it is current."""
    records = [store.record.datasets.get(dataset.name) for dataset in stage.outputs]
    built = [record for record in records if record is not None]
    if len(built) < len(records):
        return ["not built yet"]
    return [*_recipe_changes(built[0], recipe), *_damaged_files(built, store)]


def find_reasons(
    stages: Sequence[Stage], catalog: Catalog, store: Store, forced: Collection[str] = ()
) -> dict[str, list[str]]:
    """Each stage's reasons to run, found without building or writing anything."""
    reasons: dict[str, list[str]] = {}
    may_change: set[str] = set()
    for stage in stages:
        recipe = current_recipe(stage, catalog, store, hash_user_files(stage, catalog, store))
        own = [FORCED] if stage.name in forced else reasons_to_run(stage, recipe, store)
        waiting = [name for name in stage.inputs if name in may_change]
        reasons[stage.name] = own or ([f"input may change: {abridge(waiting)}"] if waiting else [])
        if reasons[stage.name]:
            may_change.update(dataset.name for dataset in stage.outputs)
    return reasons


def same_code_and_settings(old: Recipe, new: Recipe) -> bool:
    """If so, parts of the old result may be reused."""
    return old.code == new.code and digest(old.settings) == digest(new.settings)


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(folder / path, folder)).as_posix()


def _recipe_changes(old: Recipe, new: Recipe) -> Iterator[str]:
    if old.code != new.code:
        yield "code changed"
    if keys := _differing(old.settings, new.settings):
        yield f"settings changed: {abridge(keys)}"
    if names := _differing(old.inputs, new.inputs):
        yield f"input changed: {abridge(names)}"
    elif names := _differing(old.origins, new.origins):
        yield f"input made differently: {abridge(names)}"
    by_change: dict[str, list[str]] = {}
    for name in _differing(old.user_files, new.user_files):
        kept = "changed" if name in new.user_files else "removed"
        by_change.setdefault(kept if name in old.user_files else "added", []).append(name)
    yield from (f"file {change}: {abridge(names)}" for change, names in by_change.items())


def _differing(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    # Digests, since NaN differs from itself and True equals 1.
    same = {key for key in old.keys() & new.keys() if digest(old[key]) == digest(new[key])}
    return sorted((old.keys() | new.keys()) - same)


def _damaged_files(records: Sequence[DatasetRecord], store: Store) -> list[str]:
    by_damage: dict[str, list[str]] = {}
    for record in records:
        for file in record.files:
            if damage := store.damage(file):
                by_damage.setdefault(damage, []).append(file.path)
    return [f"output {damage}: {abridge(paths)}" for damage, paths in by_damage.items()]
