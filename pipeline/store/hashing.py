"""Content hashes, and a cache that spares unchanged files a second reading."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

SECOND_NS = 1_000_000_000
FINE_TICK_NS = 20_000_000
COARSE_TICK_NS = 2 * SECOND_NS


def digest(value: Any) -> str:
    """The SHA-256 of a JSON value, whatever the order of its keys.

    >>> digest({"a": 1, "b": 2}) == digest({"b": 2, "a": 1})
    True
    """
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class HashCache:
    """File hashes, reused while a file's size, inode and both timestamps stay the same.

    A file that changed within the current tick of the file system's clock could change again and
    keep its timestamps, so its hash is not kept. Losing the cache costs only time.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._saved = _read_entries(path)
        self._entries = dict(self._saved)

    def sha256(self, path: Path) -> str:
        status = path.stat()
        match self._entries.get(str(path)):
            case [signature, str(known)] if signature == _signature(status):
                return known
        settled = _is_settled(status)
        sha256 = hash_file(path)
        if settled:
            self._entries[str(path)] = [_signature(status), sha256]
        return sha256

    def adopt(self, files: Mapping[Path, tuple[str, int]]) -> None:
        """Keep the hashes of files that were just moved, given each one's hash and mtime.

        The files were written before the move, so a later edit shows in the mtime at once. Only a
        clock of whole seconds is too coarse for that.
        """
        for path, (sha256, mtime_ns) in files.items():
            status = path.stat()
            if status.st_mtime_ns == mtime_ns and (_has_fine_clock(status) or _is_settled(status)):
                self._entries[str(path)] = [_signature(status), sha256]

    def save(self) -> None:
        if self._entries == self._saved:
            return
        # A torn or missing cache reads as empty, so failing to write it is harmless.
        with contextlib.suppress(OSError):
            live = {path: entry for path, entry in self._entries.items() if Path(path).exists()}
            self._path.write_text(json.dumps(live), encoding="utf-8")
            self._saved = dict(self._entries)


def _read_entries(path: Path) -> dict[str, Any]:
    try:
        entries = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return entries if isinstance(entries, dict) else {}


def _signature(status: os.stat_result) -> list[int]:
    return [status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns]


def _has_fine_clock(status: os.stat_result) -> bool:
    return status.st_ctime_ns % SECOND_NS != 0


def _is_settled(status: os.stat_result) -> bool:
    tick = FINE_TICK_NS if _has_fine_clock(status) else COARSE_TICK_NS
    return time.time_ns() - status.st_ctime_ns >= tick
