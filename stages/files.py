"""Putting a file in place, whole or not at all."""

import ctypes
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stages.libc import libc_function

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
    if start := libc_function("sync_file_range"):
        with path.open("rb") as file:
            start(file.fileno(), ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


def link(source: Path, target: Path) -> None:
    """Give a file a second name, or else copy it with its dates."""
    target.parent.mkdir(exist_ok=True)
    with written_aside(target) as aside:
        try:
            aside.hardlink_to(source)
        except OSError:  # The file system has no hard links.
            shutil.copy2(source, aside)
