"""Listings, and the buckets on disk that bring those of one id or of one place together.

A listing says that an id was at a place in a year. It has the columns of `LISTING`, and `batch`,
the number of the batch of rows that it came from. Its `id` is a hash of the id's text.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from haarcast.arrays import Floats, Ints
from haarcast.observations import as_places, distinct
from haarcast.sampling import uniform_hash
from stages.contract import Context
from stages.scratch.chunks import Chunk, load, spill_groups, task_rows

LISTING = ["id", "year", "x", "y"]
MOST_BUCKETS = 2**15

_MOST_PLACES = 1000
"""An id's further places in one year stay as they are, so that no id can overfill a bucket."""
_LISTING_BYTES = 64
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HASHED_AT_ONCE = 8192  # Hashing takes several words for each byte of text.


def id_keys(ids: pa.ChunkedArray) -> Ints:
    """Hash ids to evenly spread numbers. No id may be empty."""
    blocks = pa.table({"id": ids.cast(pa.string())}).to_batches(_HASHED_AT_ONCE)
    hashes = (_hash_text(block["id"]) for block in blocks if len(block))
    return _spread(np.concatenate([np.empty(0, np.int64), *hashes]))


def place_keys(x: Floats, y: Floats) -> Ints:
    """Hash places to evenly spread numbers."""
    # Adding zero turns -0.0 into 0.0, so that equal places have equal bits.
    return _spread(_spread((x + 0.0).view(np.int64)) ^ (y + 0.0).view(np.int64))


def site_numbers(ids: Ints, x: Floats, y: Floats) -> Ints:
    """Number the sites from 0, given each row's numbered id and the place of its site.

    >>> site_numbers(np.array([0, 1, 0, 0]), np.array([5.0, 5, 9, 5]), np.zeros(4)).tolist()
    [0, 1, 2, 0]
    """
    places, last = as_places(x, y), np.empty(ids.max(initial=0) + 1, np.complex128)
    last[ids] = places
    if (last[ids] == places).all():
        return ids
    return np.asarray(pd.factorize(distinct(places)[0].astype(np.int64) * len(last) + ids)[0])


def bucket_count(rows: int, context: Context) -> int:
    """Give the number of buckets among which so many listings fit in tasks."""
    return min(max(math.ceil(rows / task_rows(context, _LISTING_BYTES)), 1), MOST_BUCKETS)


def distinct_listings(listings: pd.DataFrame) -> pd.DataFrame:
    """Drop repeated listings, and those beyond the limit of places for an id in a year."""
    if listings["id"].is_unique:
        return listings
    listings = listings.drop_duplicates(LISTING)
    if listings["id"].value_counts().max() <= _MOST_PLACES:
        return listings
    return listings.sort_values(LISTING).groupby(["id", "year"]).head(_MOST_PLACES)


def park(rows: pd.DataFrame, labels: Ints, stem: Path) -> dict[int, Chunk]:
    """Park rows as a chunk for each label."""
    table = pa.table({name: column.to_numpy() for name, column in rows.items()})
    return spill_groups(table, labels.astype(np.uint16), stem)


def park_by_id(rows: pd.DataFrame, buckets: int, stem: Path) -> dict[int, Chunk]:
    return park(rows, rows["id"].to_numpy() % buckets, stem)


def park_by_place(rows: pd.DataFrame, buckets: int, stem: Path) -> dict[int, Chunk]:
    return park(rows, place_keys(rows["x"].to_numpy(), rows["y"].to_numpy()) % buckets, stem)


def by_label(parked: Iterable[Mapping[int, Chunk]]) -> dict[int, list[Chunk]]:
    """Collect what several tasks parked under each label."""
    chunks = defaultdict(list)
    for own in parked:
        for label, chunk in own.items():
            chunks[label].append(chunk)
    return dict(chunks)


def as_frame(chunks: Sequence[Chunk]) -> pd.DataFrame:
    return pd.DataFrame(load(chunks).to_pandas(use_threads=False))


def is_among(rows: pd.DataFrame, others: pd.DataFrame, columns: list[str]) -> "pd.Series[bool]":
    """Tell which rows equal one of the others in some columns."""
    found = rows[columns].merge(others[columns].drop_duplicates(), how="left", indicator=True)
    return (found["_merge"] == "both").set_axis(rows.index)


def shifted(listings: pd.DataFrame, shifts: Sequence[Chunk]) -> tuple[Floats, Floats]:
    """Give the place of each listing's site.

    The shifts are listings with that place as `site_x` and `site_y`. The others keep their own.
    """
    if not shifts:
        return listings["x"].to_numpy(), listings["y"].to_numpy()
    found = listings[LISTING].merge(as_frame(shifts).drop_duplicates(LISTING), how="left")
    x, y = (found[f"site_{axis}"].fillna(found[axis]).to_numpy() for axis in "xy")
    return x, y


def digest(shifts: pd.DataFrame) -> int:
    """Sum up some distinct shifts in a number. The digests of parts add up to the whole's."""
    columns = shifts[[*LISTING, "site_x", "site_y"]]
    return int((pd.util.hash_pandas_object(columns, index=False).to_numpy() >> np.uint64(28)).sum())


def _spread(hashes: Ints) -> Ints:
    return (uniform_hash(hashes) * 2.0**53).astype(np.int64)


def _hash_text(text: pa.StringArray) -> Ints:
    """Give a polynomial hash of the bytes of each string."""
    _, offsets, data = text.buffers()
    edges = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    starts, lengths = edges[:-1] - edges[0], np.diff(edges)
    letters = np.frombuffer(data, np.uint8)[edges[0] : edges[-1]]
    places = np.arange(len(letters)) - np.repeat(starts, lengths)
    powers = np.cumprod(np.full(lengths.max(), _MIXER))
    return np.asarray(np.add.reduceat(letters * powers[places], starts).view(np.int64))
