"""Reading the inputs: large datasets a batch at a time, and small ones whole."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from stages.contract import StoredFile
from stages.storage import open_parquet

MOST_YEARS = 60
"""The years that one selector offers, which bounds the size of the page."""
MOST_COMING_YEARS = 10

_BATCH_ROWS = 65_536


def batches(
    files: Iterable[StoredFile], columns: Sequence[str], rows: int = _BATCH_ROWS
) -> Iterator[pa.RecordBatch]:
    for file in files:
        with open_parquet(file.path) as source:
            yield from source.iter_batches(rows, columns=list(columns), use_threads=False)


def arrays(files: Iterable[StoredFile], columns: Sequence[str]) -> Iterator[list[Any]]:
    """Batches as one NumPy array a column, with NaN for null."""
    for batch in batches(files, columns):
        yield [np.asarray(batch[name].to_numpy(zero_copy_only=False)) for name in columns]


def records(files: Iterable[StoredFile]) -> list[dict[str, Any]]:
    """All rows of a dataset whose size does not depend on the source's rows."""
    return [row for file in files for row in open_parquet(file.path).read().to_pylist()]
