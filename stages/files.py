"""Putting a file in place, whole or not at all."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """A hidden name to write to, which becomes `path` if the writing succeeds."""
    aside = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        yield aside
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def link(source: Path, target: Path) -> None:
    """Give a file a second name, or else copy it with its dates."""
    target.parent.mkdir(exist_ok=True)
    with written_aside(target) as aside:
        try:
            aside.hardlink_to(source)
        except OSError:  # The file system has no hard links.
            shutil.copy2(source, aside)
