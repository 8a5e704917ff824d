"""Replace a file with a whole new one, or keep it and say why the writing failed."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from pipeline.errors import WriteError
from pipeline.store import flush

_BLOCK_BYTES = 2**20
_CACHED_BYTES = 16 * _BLOCK_BYTES
"""What a library may hold back in memory and then fail to write."""
_NO_ROOM = {
    errno.ENOSPC: "The disk is full. Free some space, or export to another disk.",
    errno.EDQUOT: "Your quota on the disk is full. Free some space, or export to another disk.",
    errno.EFBIG: "File too large for the limit on file sizes, which `ulimit -f` or the file system "
    "sets. Raise the limit, or export to another disk.",
}


@contextmanager
def replaced_whole(target: Path, suffix: str, expected_bytes: int) -> Iterator[Path]:
    """Give a path to write to, which becomes `target` if the writing succeeds.

    The path is in a folder of its own, since GDAL makes drafts and journals beside its file.
    """
    with TemporaryDirectory(prefix=".export-", dir=target.parent) as folder:
        aside = Path(folder, f"export{suffix}")
        try:
            yield aside
            flush(aside)
        except (OSError, RuntimeError) as error:  # NetCDF and pyogrio raise the second.
            cause = _NO_ROOM.get(getattr(error, "errno", None) or 0)
            cause = cause or _lack_of_room(aside, expected_bytes) or f"{str(error).rstrip('.')}."
            kept = " The earlier file is unchanged." if target.exists() else ""
            raise WriteError(f"Could not write {target}. {cause}{kept}") from error
        aside.replace(target)


def _lack_of_room(aside: Path, expected_bytes: int) -> str | None:
    """Ask the system for the cause of a failure by writing on where the library stopped.

    GDAL, SQLite and HDF5 do not pass the system's error on. They may also have deleted or rolled
    back what they wrote, so the trial goes as far as they could have gone.
    """
    sizes = {path: path.stat().st_size for path in aside.parent.iterdir()}
    largest = max(sizes, key=sizes.__getitem__, default=aside)
    block = os.urandom(_BLOCK_BYTES)  # A file system may store zeros in no space.
    try:
        with largest.open("ab") as file:
            for _ in range(0, sum(sizes.values()) + expected_bytes + _CACHED_BYTES, _BLOCK_BYTES):
                file.write(block)
        flush(largest)
    except OSError as error:
        return _NO_ROOM.get(error.errno or 0)
    return None
