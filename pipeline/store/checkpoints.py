"""Years that are finished but not yet published, kept in case their stage is cut short."""

import json
import shutil
import uuid
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pipeline.store.hashing import hash_file
from stages.files import link

_HASHES = "hashes.json"


@dataclass(frozen=True)
class YearCheckpoints:
    """One dataset's years, each in a folder named by a hash of all that it depends on."""

    folder: Path

    def save(self, name: str, staged: Path, scratch: Path, _after: object) -> None:
        """A task, safe to repeat. The year appears by one rename, whole or not at all."""
        draft = scratch / f"year-{uuid.uuid4().hex}"
        draft.mkdir()
        for path in staged.glob("[!.]*"):
            link(path, draft / path.name)
        hashes = {path.name: hash_file(path) for path in draft.iterdir()}
        (draft / _HASHES).write_text(json.dumps(hashes), encoding="utf-8")
        with suppress(OSError):  # An earlier attempt got there first.
            draft.rename(self.folder / name)

    def restore(self, name: str, staged: Path) -> bool:
        """Stage a year if it is here and matches its hashes."""
        entry = self.folder / name
        try:
            hashes = json.loads((entry / _HASHES).read_bytes())
            paths = [path for path in entry.iterdir() if path.name != _HASHES]
            intact = hashes == {path.name: hash_file(path) for path in paths}
        except (OSError, ValueError):
            intact = False
        if not intact:
            shutil.rmtree(entry, ignore_errors=True)
            return False
        for path in paths:
            link(path, staged / path.name)
        return True

    def keep_only(self, names: Collection[str]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for entry in self.folder.iterdir():
            if entry.name not in names:
                shutil.rmtree(entry)
