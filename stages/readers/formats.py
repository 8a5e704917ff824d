"""The choice of a reader for a file."""

from collections.abc import Callable
from pathlib import Path

from stages.contract import InputError
from stages.readers.delimited import open_csv
from stages.readers.parquet import open_parquet
from stages.readers.paths import CSV_SUFFIXES, PARQUET_SUFFIXES
from stages.readers.table import TableFile

_READERS: dict[str, Callable[[Path, str, int], TableFile]] = {
    **dict.fromkeys(CSV_SUFFIXES, open_csv),
    **dict.fromkeys(PARQUET_SUFFIXES, open_parquet),
}


def open_table(path: Path, name: str, batch_bytes: int) -> TableFile:
    """Split a file into pieces whose batches hold about `batch_bytes`. Messages use `name`."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        known = ", ".join(_READERS)
        raise InputError(f"{name} is not in a known format. File names must end in: {known}.")
    try:
        table = reader(path, name, batch_bytes)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from error
    if not table.pieces:
        raise InputError(f"{name} has a header but no rows. Fill it or leave it out.")
    return table
