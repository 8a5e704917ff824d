"""A hash of what a row says beyond the model's columns: its full date, and other measurements.

Rows with different fingerprints are no copies of each other. Ids and notes on how a row was filed
are left out, because one sale under a second id is still one sale.
"""

import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stages.columns import FINGERPRINT
from stages.ingest.source import Source
from stages.parsing.cells import BLANKS, as_labels, as_numbers
from stages.parsing.dates import distinct_values
from stages.readers.header import words_in
from stages.readers.paths import NETCDF_SUFFIXES, VECTOR_SUFFIXES
from stages.readers.table import SHAPES, Batch, Piece, TableFile
from stages.replicates import LAYOUT_SHIFT

Hashes = NDArray[np.uint64]

_MOST_COLUMNS = 16
"""Reading more would slow a wide file down, and tell few more rows apart."""
_ID_WORDS = re.compile(
    "id|ids|key|no|nr|num|number|code|ref|reference|serial|seq|uuid|guid|unnamed|url|link"
    "|([fogu]|row|.{4,})id|row(num|names?)|.*(番号|nummer)"
    "|file|filename|source|snapshot|batch|version|geometry|geom|wkt"
    "|(creat|updat|modifi|load|download|export|extract|import|retriev|ingest)(e|ed)?"
)
_ID_NAMES = re.compile(
    "index|idx|row|line|record|entry|sale|transaction|deed|document|instrument|listing|parcel|pin"
)
_COUNTS = {"of", "rooms", "bedrooms", "floors", "individuals"}
_CODE = r"^\pL*[-_#{]?[\pL\d]*(\pL[-_/]?\d|\d[-_/]?\pL)[-_/\pL\d}]*$"
_NAMED_DATE = r"^\d\d?[-/]?\pL{3}[-/]?\d\d(\d\d)?$"
_MIDNIGHT = r"[T ]00:00(:00(\.0+)?)?Z?$"
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_LONGEST_TEXT = 32


def is_bookkeeping(name: str) -> bool:
    """Tell whether a column's name is that of an id, or of a note on how the row was filed.

    >>> [is_bookkeeping(name) for name in ("SaleID", "Unnamed: 0", "NO2", "number of rooms")]
    [True, True, False, False]
    """
    words = [] if re.fullmatch(r"(?i)no[23]\b.*", name) else words_in(name)
    if not words:  # A nameless column holds row numbers. One named by digits may hold anything.
        return not name.strip()
    if _ID_NAMES.fullmatch(" ".join(words)):
        return True
    return any(map(_ID_WORDS.fullmatch, words)) and not _COUNTS & set(words)


def with_fingerprints(table: TableFile, suffix: str, source: Source) -> TableFile:
    """Give the table whose batches also have the column of fingerprints."""
    known = {*source.column_names, SHAPES, table.geometry.column if table.geometry else SHAPES}
    if suffix in VECTOR_SUFFIXES:  # Text in an unknown encoding must not stop the run.
        known |= set(table.text_columns)
    others = [
        name
        for name in table.columns
        if name not in known and table.columns.count(name) == 1 and not is_bookkeeping(name)
    ]
    # Without a header, no name tells an id from a measurement. A NetCDF cell is never pasted.
    is_compared = source.header and not source.format and suffix not in NETCDF_SUFFIXES
    others = others[:_MOST_COLUMNS] if is_compared else []
    pieces = (_Fingerprinted(each, tuple(others), source.columns.year) for each in table.pieces)
    return replace(table, pieces=tuple(pieces))


def with_sizes(fingerprints: pa.ChunkedArray, sizes: NDArray[np.float64]) -> NDArray[np.int64]:
    """Give fingerprints that also differ where the rows' exposures or trials do."""
    hashes = _number_hashes(sizes) >> np.uint64(64 - LAYOUT_SHIFT)
    return np.asarray(fingerprints.to_numpy() ^ hashes.view(np.int64))


@dataclass(frozen=True)
class _Fingerprinted:
    piece: Piece
    others: tuple[str, ...]
    date: str | None

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for batch in self.piece.batches(list(dict.fromkeys([*columns, *self.others]))):
            cells = batch.cells.select(list(columns))
            yield replace(batch, cells=cells.append_column(FINGERPRINT, [self._of(batch)]))

    def _of(self, batch: Batch) -> NDArray[np.int64]:
        total = np.zeros(len(batch.lines), np.uint64)
        if self.date:
            total += _date_hashes(batch.cells[self.date])
        salts = [zlib.crc32(" ".join(name.casefold().split()).encode()) for name in self.others]
        for name, salt in zip(self.others, salts, strict=True):
            hashes = _cell_hashes(batch.cells[name], batch.decimals.mark(name))
            total += _mixed(hashes + np.uint64(salt))
        layout = np.uint64(sum(salts) % 2 ** (64 - LAYOUT_SHIFT) << LAYOUT_SHIFT)
        return np.asarray(total >> np.uint64(64 - LAYOUT_SHIFT) | layout).view(np.int64)


def _date_hashes(column: pa.ChunkedArray) -> Hashes:
    """Hash the dates, and give 0 for a plain year."""
    cells, at = distinct_values(column)
    text = pc.replace_substring_regex(as_labels(cells), _MIDNIGHT, "")
    is_year = pc.match_substring_regex(text, r"^\d{0,4}(\.0*)?$")
    return np.asarray(_text_hashes(pc.if_else(is_year, "", text))[at])


def _cell_hashes(column: pa.ChunkedArray, mark: str | None) -> Hashes:
    """Hash numbers by value and other cells by text. Blanks and codes such as `T-104` give 0."""
    kind = getattr(column.type, "value_type", column.type)
    if pa.types.is_nested(column.type) or "binary" in str(kind) or "extension" in str(kind):
        return np.zeros(len(column), np.uint64)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return _number_hashes(as_numbers(column))
    cells, at = distinct_values(column)
    numbers = as_numbers(cells, mark)
    hashes, is_text = _number_hashes(numbers), np.isnan(numbers)
    text = pc.replace_substring_regex(as_labels(cells.filter(is_text)), _MIDNIGHT, "")
    is_code = pc.and_not(*(pc.match_substring_regex(text, each) for each in (_CODE, _NAMED_DATE)))
    text = pc.utf8_lower(text)
    hashes[is_text] = _text_hashes(
        pc.if_else(pc.or_(is_code, pc.is_in(text, pa.array(BLANKS))), "", text)
    )
    return np.asarray(hashes[at])


def _number_hashes(numbers: NDArray[np.float64]) -> Hashes:
    """Drop the last digits, which differ between a file and its copy in another format."""
    rounded = (numbers.view(np.uint64) + np.uint64(2**15)) >> np.uint64(16)
    return np.where(np.isnan(numbers), np.uint64(0), _mixed(rounded + np.uint64(1)))


def _text_hashes(text: pa.ChunkedArray) -> Hashes:
    """Hash the first bytes of each text. An empty one gives 0."""
    start = pc.binary_slice(text.cast(pa.binary()), 0, _LONGEST_TEXT)
    padded = pc.binary_join_element_wise(start, bytes(_LONGEST_TEXT), b"")
    fixed = pc.binary_slice(padded, 0, _LONGEST_TEXT).cast(pa.binary(_LONGEST_TEXT))
    hashes = np.zeros(len(text), np.uint64)
    if len(text):
        words = np.frombuffer(fixed.combine_chunks().buffers()[1], np.uint64)
        for word in words[: len(text) * _LONGEST_TEXT // 8].reshape(len(text), -1).T:
            hashes = _mixed(hashes + word)
    return hashes


def _mixed(keys: Hashes) -> Hashes:
    keys = (keys ^ keys >> np.uint64(32)) * _MIXER
    return np.asarray((keys ^ keys >> np.uint64(29)) * _MIXER)
