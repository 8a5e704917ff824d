"""Putting a file in place, whole or not at all."""

import ctypes
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

_SYNC_FILE_RANGE_WRITE = 2


@contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """A hidden name to write to, which becomes `path` if the writing succeeds."""
    aside = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        yield aside
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def start_writing_out(path: Path) -> None:
    """Let the disk work while the tasks do, so that the flush before publishing need not wait."""
    if sys.platform == "linux" and (start := getattr(_libc(), "sync_file_range", None)):
        with path.open("rb") as file:
            start(file.fileno(), ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def link(source: Path, target: Path) -> None:
    """Give a file a second name, or else copy it with its dates."""
    target.parent.mkdir(exist_ok=True)
    with written_aside(target) as aside:
        try:
            aside.hardlink_to(source)
        except OSError:  # The file system has no hard links.
            shutil.copy2(source, aside)
