"""The output folder: its lock, its record, and publishing that survives a kill at any step.

A stage writes to a staging folder. Once its files are whole, the next lock file is saved as
"pending", which commits the change. The files are then renamed into place, and the pending
file replaces the lock file. Those steps can be repeated, so the next run completes them.
"""

import filecmp
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pipeline.errors import LockedError
from pipeline.store.hashing import HashCache, hash_file
from pipeline.store.lockfile import DatasetRecord, FileRecord, LockFile, read_lock_file

LOCK_FILE = "catalog.lock.json"
PRIVATE_FOLDER = ".haarcast"
PART_NAME = re.compile(r"(year=-?\d+/)?part-\d{5,}\.parquet")


class Store:
    """One output folder. Reading needs no lock; writing happens inside `locked`."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self._private = output / PRIVATE_FOLDER
        self._work = self._private / "work"
        self._pending = self._private / "pending.json"
        self._committed = self._work / "staging"
        self._build = self._work / "build"
        self.checkpoints = self._private / "years"
        self.hashes = HashCache(self._private / "hashes.json")
        self.record = read_lock_file(output / LOCK_FILE)

    @property
    def staging(self) -> Path:
        return self._build / "staging"

    @property
    def scratch(self) -> Path:
        return self._build / "scratch"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, and first finish or discard what a killed run left."""
        from filelock import FileLock, Timeout

        self._private.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self._private / "run.lock").acquire(timeout=0)
        except Timeout:
            raise LockedError(
                f"Another run is writing to {self.output}. Try again when it has finished."
            ) from None
        with held:
            self.record = read_lock_file(self.output / LOCK_FILE)
            if self._pending.exists():
                self._complete(read_lock_file(self._pending))
            self._clear_work()
            try:
                yield
            finally:
                self.hashes.save()

    @contextmanager
    def workspace(self) -> Iterator[None]:
        """Provide empty staging and scratch folders for one build.

        Their names are never used again, so a task that outlives its run can spoil no other.
        """
        self._build = self._work / f"build-{uuid.uuid4().hex}"
        try:
            self.staging.mkdir(parents=True)
            self.scratch.mkdir()
            yield
        finally:
            if not self._pending.exists():
                self._clear_work()

    def damage(self, file: FileRecord, *, reread: bool = False) -> str | None:
        """How a published file differs from its record, if it does."""
        path = self.output / file.path
        if not path.is_file():
            return "missing"
        if (size := path.stat().st_size) != file.size:
            return "truncated" if size < file.size else "altered"
        sha256 = hash_file(path) if reread else self.hashes.sha256(path)
        return None if sha256 == file.sha256 else "altered"

    def stray_tables(self, dataset: str) -> list[str]:
        """The Parquet files that are not on record, yet are read with a dataset's folder."""
        import pyarrow as pa
        from pyarrow.dataset import dataset as discover

        if not (folder := self.output / dataset).is_dir():
            return []
        found = discover(folder, pa.schema([]), "parquet", exclude_invalid_files=True).files
        paths = {Path(path).relative_to(self.output).as_posix() for path in found}
        return sorted(paths - self.record.paths())

    def is_publishing(self, dataset: str) -> bool:
        pending = read_lock_file(self._pending).datasets.get(dataset)
        current = self.record.datasets.get(dataset)
        return pending is not None and (current is None or pending.content != current.content)

    def set_aside_unrecorded(self, records: dict[str, DatasetRecord]) -> Path | None:
        """Move away files that are not on record yet would clash with the staged datasets.

        They are most likely ours, from a lock file since lost. As that cannot be known they are
        kept, in the folder returned.
        """
        clashes = [path for name in records for path in self._clashes(name, records[name])]
        if not clashes:
            return None
        folder = Path(tempfile.mkdtemp(prefix="unrecorded-", dir=self._private))
        for path in clashes:
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (self.output / path).rename(folder / path)
            self._prune(path)
        return folder

    def publish(self, stage: str, records: dict[str, DatasetRecord]) -> None:
        """Make the staged datasets the stage's published result."""
        hashes = {
            self.output / file.path: (file.sha256, (self.staging / file.path).stat().st_mtime_ns)
            for record in records.values()
            for file in record.files
        }
        draft, pending = self._work / LOCK_FILE, self.record.with_stage(stage, records)
        draft.write_text(pending.to_json(), encoding="utf-8")
        flush(draft)
        self.staging.rename(self._committed)
        draft.replace(self._pending)
        self._complete(pending)
        shutil.rmtree(self.checkpoints / stage, ignore_errors=True)
        self._clear_work()  # Dropping old hard links changes ctimes, so it precedes `adopt`.
        self.hashes.adopt(hashes)
        self.hashes.save()

    def _clashes(self, dataset: str, staged: DatasetRecord) -> Iterator[str]:
        names = {file.path for file in staged.files}
        if dataset not in self.record.datasets:
            folder = self.output / dataset
            found = (path.relative_to(folder).as_posix() for path in folder.rglob("part-*"))
            names |= {f"{dataset}/{name}" for name in found if PART_NAME.fullmatch(name)}
        for name in sorted(names - self.record.paths()):
            old, new = self.output / name, self.staging / name
            if old.exists() and not (new.exists() and filecmp.cmp(old, new, shallow=False)):
                yield name

    def _complete(self, pending: LockFile) -> None:
        old = self.record.paths()
        for staged in sorted(self._committed.glob("*")):
            files = (Path(path) for path in old if path.startswith(staged.name))
            ours = {self.output / part for path in files for part in (path, *path.parents)}
            self._install(staged, self.output / staged.name, ours)
        for path in sorted(old - pending.paths()):
            (self.output / path).unlink(missing_ok=True)
            self._prune(path)
        self._pending.replace(self.output / LOCK_FILE)
        self.record = pending

    def _install(self, staged: Path, live: Path, ours: set[Path]) -> None:
        """Swap a whole folder where possible, so that no reader sees old and new files mixed."""
        if staged.is_dir() and live.is_dir():
            if live.is_symlink() or not ours.issuperset(live.rglob("*")):
                for child in sorted(staged.iterdir()):
                    self._install(child, live / child.name, ours)
                return
            live.rename(Path(tempfile.mkdtemp(prefix="retired-", dir=self._work)) / live.name)
        staged.replace(live)

    def _prune(self, removed: str) -> None:
        """Remove the year's folder that a file has left, unless anything else is in it."""
        folder = (self.output / removed).parent
        if folder.name.startswith("year="):
            with suppress(OSError):
                folder.rmdir()

    def _clear_work(self) -> None:
        if self._committed.exists():
            shutil.rmtree(self._committed)
        shutil.rmtree(self._work, ignore_errors=True)  # A straggler may still be writing there.


def flush(path: Path) -> None:
    """Put a file on the disk before it is renamed. Some systems report a full disk only here."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
