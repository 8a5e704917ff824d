"""The choice of a reader for a file, and what is added to the table whatever its format."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import pyarrow as pa

from stages.contract import InputError
from stages.readers.decimals import EVIDENCE_BYTES, find_decimals, numeric_columns
from stages.readers.delimited import open_delimited
from stages.readers.header import matching
from stages.readers.layout import all_rows, read_head
from stages.readers.netcdf import open_netcdf
from stages.readers.parquet import open_parquet
from stages.readers.paths import (
    NETCDF_SUFFIXES,
    PARQUET_SUFFIXES,
    SHEET_SUFFIXES,
    TEXT_SUFFIXES,
    VECTOR_SUFFIXES,
    suffix_of,
)
from stages.readers.reading import DETECTED, Reading
from stages.readers.sheets import chosen_sheet, open_sheet, spelled_rows
from stages.readers.stacking import Row
from stages.readers.table import Batch, Decimals, Piece, TableFile
from stages.readers.text import open_text
from stages.readers.vector import open_vector

_PART = re.compile(r"(^|/)part[-.]\d|=.*/")
_READERS: dict[str, Callable[[Path, str, int, Reading, Sequence[str]], TableFile]] = {
    **dict.fromkeys(TEXT_SUFFIXES, open_delimited),
    **dict.fromkeys(SHEET_SUFFIXES, open_sheet),
    **dict.fromkeys(PARQUET_SUFFIXES, lambda path, name, size, *_: open_parquet(path, name, size)),
    **dict.fromkeys(
        VECTOR_SUFFIXES, lambda path, name, size, how, _: open_vector(path, name, size, how)
    ),
    **dict.fromkeys(
        NETCDF_SUFFIXES, lambda path, name, size, _, wanted: open_netcdf(path, name, size, wanted)
    ),
}


def open_table(
    path: Path, name: str, batch_bytes: int, reading: Reading = DETECTED, wanted: Sequence[str] = ()
) -> TableFile:
    """Split a file into pieces whose batches hold about `batch_bytes`. Messages use `name`.

    `wanted` names the columns that the caller needs. They find the sheet, delimiter and header,
    give their spelling to the file's columns, and show the decimal mark; with none, all columns
    do. Since an id such as 1.10 would mislead, name columns of labels to `TableFile.respelled`
    instead. `stages.parsing.notation` turns the cells into numbers and years.
    """
    reader = _READERS.get(suffix_of(path))
    if reader is None:
        known = ", ".join(_READERS)
        raise InputError(f"{name} is not in a known format. File names must end in: {known}.")
    try:
        table = reader(path, name, batch_bytes, reading, wanted)
        if any(matching(table.text_columns, each) for each in wanted or table.text_columns):
            table = _with_decimals(
                table, reader(path, name, EVIDENCE_BYTES, reading, wanted), reading, wanted
            )
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from error
    # A job that writes a dataset leaves a part for each of its tasks, even one with no rows.
    if not table.pieces and not (suffix_of(path) in PARQUET_SUFFIXES and _PART.search(name)):
        raise InputError(f"{name} has a header but no rows. Fill it or leave it out.")
    return _with_partitions(table).respelled(wanted)


def raw_rows(path: Path, name: str, reading: Reading) -> Iterator[Row]:
    """The rows of a text file or sheet, with its headers among them. Other formats give none."""
    if suffix_of(path) in TEXT_SUFFIXES:
        text = open_text(path, name, reading)
        yield from all_rows(text, read_head(text, reading, ()).dialect)
    elif suffix_of(path) in SHEET_SUFFIXES:
        yield from spelled_rows(chosen_sheet(path, name, reading, ()))


@dataclass(frozen=True)
class _WithDecimals:
    piece: Piece
    decimals: Decimals

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        return (replace(batch, decimals=self.decimals) for batch in self.piece.batches(columns))


def _with_decimals(
    table: TableFile, sample: TableFile, reading: Reading, wanted: Sequence[str]
) -> TableFile:
    """In a format with types, numbers kept as text get the mark that their first batch shows."""
    names = numeric_columns([each for each in table.text_columns if each in table.columns], wanted)
    first = islice((batch for piece in sample.pieces for batch in piece.batches(names)), 1)
    text = (
        replace(
            batch,
            cells=pa.table({n: batch.cells[n].cast(pa.string()).fill_null("") for n in names}),
        )
        for batch in first
    )
    found = find_decimals(text, table.name, reading, comma_separated=True)
    marks = {name: mark for name in names if (mark := found.mark(name))}
    decimals = Decimals(None, marks, found.doubts)
    return replace(table, pieces=tuple(_WithDecimals(piece, decimals) for piece in table.pieces))


@dataclass(frozen=True)
class _Partitioned:
    piece: Piece
    keys: dict[str, str | None]
    any_column: str

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        own = [name for name in columns if name not in self.keys]
        for batch in self.piece.batches(own or [self.any_column]):
            cells = {name: batch.cells[name] for name in own}
            for name, key in self.keys.items():
                cells[name] = pa.repeat(pa.scalar(key, pa.string()), len(batch.lines))
            yield replace(batch, cells=pa.table(cells).select(list(columns)))


def _with_partitions(table: TableFile) -> TableFile:
    """Each folder named `key=value` above a file gives it a column, unless it has its own."""
    folders = {part.partition("=")[0]: part for part in table.name.split("/")[:-1] if "=" in part}
    names = [name for name in folders if name and not matching(table.columns, name)]
    if not names or not table.columns:
        return table
    from pyarrow import dataset

    # Text keeps the leading zeros of an id.
    hive = dataset.HivePartitioning(pa.schema(dict.fromkeys(names, pa.string())))
    found = dataset.get_partition_keys(
        hive.parse("/".join(["", *map(folders.__getitem__, names), ""]))
    )
    keys = {name: found.get(name) for name in names}
    pieces = tuple(_Partitioned(piece, keys, table.columns[0]) for piece in table.pieces)
    return replace(table, columns=(*table.columns, *keys), pieces=pieces)
