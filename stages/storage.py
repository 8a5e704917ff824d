"""Writing Parquet, and reading back only the row groups that touch a box."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from haarcast.quadtree.tiles import EVERYWHERE, Box
from stages.files import start_writing_out, written_aside

ROW_GROUP_ROWS = 16_384
NO_YEAR = -1
"""The entry in `SpatialIndex.year` for a file that belongs to no year."""

_GROUPS_PER_BATCH = 8


def write_table(table: pa.Table, path: Path) -> None:
    """Write a table so that equal content gives equal bytes, and no partial file is seen."""
    write_scratch_table(table, path)
    start_writing_out(path)


def write_scratch_table(table: pa.Table, path: Path) -> None:
    """Write a table that will not be published, and so need never leave the page cache."""
    text = [field.name for field in table.schema if pa.types.is_string(field.type)]
    with written_aside(path) as aside:
        pq.write_table(
            table.combine_chunks(),  # Page boundaries would otherwise follow the chunks.
            aside,
            row_group_size=ROW_GROUP_ROWS,
            compression={  # Measurements' digits hardly compress.
                field.name: "none" if pa.types.is_floating(field.type) else "snappy"
                for field in table.schema
            },
            use_dictionary=[name for name in text if name != "site"],  # Sites rarely repeat.
            write_statistics=[name for name in table.column_names if name not in text],
        )


def open_parquet(path: Path) -> pq.ParquetFile:
    """Reading ahead suits remote stores. On a disk it only costs copies and threads."""
    return pq.ParquetFile(path, pre_buffer=False)


@dataclass(frozen=True, eq=False)
class SpatialIndex:
    """The row groups of spatially sorted files. Each array has one entry per row group."""

    schema: pa.Schema
    """Of the files."""
    yearly: bool
    """Whether the files have years, so that reads add a `year` column."""
    paths: tuple[Path, ...]
    file: NDArray[np.int64]
    """Position in `paths`."""
    group: NDArray[np.int64]
    """Position in the file."""
    bounds: NDArray[np.float64]
    """Shape (n, 4): least east, least north, greatest east, greatest north."""
    rows: NDArray[np.int64]
    year: NDArray[np.int64]

    @classmethod
    def of(cls, files: Iterable[tuple[Path, int | None]]) -> "SpatialIndex":
        """Index files, given as (path, year), from their footers alone."""
        listed = list(files)
        entries, bounds = [], []
        for file, (path, year) in enumerate(listed):
            for group, rows, box in _row_groups(path):
                entries.append((file, group, rows, NO_YEAR if year is None else year))
                bounds.append(box)
        files_of, groups, sizes, years = np.array(entries, dtype=np.int64).reshape(-1, 4).T
        boxes = np.array(bounds, dtype=np.float64).reshape(-1, 4)
        paths = tuple(path for path, _ in listed)
        schema = pq.read_schema(paths[0]) if paths else pa.schema([])
        yearly = any(year is not None for _, year in listed)
        return cls(schema, yearly, paths, files_of, groups, boxes, sizes, years)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the planar columns."""
        return _axes(self.schema.names)

    def by_file(self) -> Iterator["SpatialIndex"]:
        """An index for each file that has rows."""
        return (self._subset(self.file == file) for file in np.unique(self.file))

    def within(self, box: Box) -> "SpatialIndex":
        """The row groups that touch a box."""
        west, south, east, north = self.bounds.T
        across = (east >= box.west) & (west < box.east)
        return self._subset(across & (north >= box.south) & (south < box.north))

    def for_years(self, years: Iterable[int]) -> "SpatialIndex":
        """The row groups of some years."""
        return self._subset(np.isin(self.year, list(years)))

    def batches(self, box: Box, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """The rows in a box, in stored order, a few row groups at a time and none empty."""
        near = self.within(box)
        names = self._schema_for(columns).names
        for file, run in groupby(range(len(near.file)), key=near.file.__getitem__):
            entries = list(run)
            with open_parquet(near.paths[file]) as source:
                for start in range(0, len(entries), _GROUPS_PER_BATCH):
                    some = entries[start : start + _GROUPS_PER_BATCH]
                    if (table := near._read_groups(source, some, box, names)).num_rows:
                        yield table

    def read(self, box: Box, columns: Sequence[str] | None = None) -> pa.Table:
        """All the rows in a box as one table, with `year` where the files have one."""
        tables = list(self.batches(box, columns))
        return pa.concat_tables(tables) if tables else self._schema_for(columns).empty_table()

    def rows_at(self, rows: NDArray[np.int64]) -> pa.Table:
        """Some rows by sorted position, reading only the row groups that hold them."""
        ends = np.cumsum(self.rows)
        group = np.searchsorted(ends, rows, side="right")
        needed = np.isin(np.arange(len(ends)), group)
        skipped = np.cumsum(self.rows * ~needed)
        return self._subset(needed).read(EVERYWHERE).take(rows - skipped[group])

    def _subset(self, keep: NDArray[np.bool_]) -> "SpatialIndex":
        # Unused paths are dropped, since a subset is sent along with each task.
        used, file = np.unique(self.file[keep], return_inverse=True)
        return replace(
            self,
            paths=tuple(self.paths[position] for position in used),
            file=file,
            group=self.group[keep],
            bounds=self.bounds[keep],
            rows=self.rows[keep],
            year=self.year[keep],
        )

    def _schema_for(self, columns: Sequence[str] | None) -> pa.Schema:
        schema = self.schema.append(pa.field("year", pa.int32())) if self.yearly else self.schema
        if columns is None or not schema.names:
            return schema
        names = dict.fromkeys([*columns, "year"] if self.yearly else columns)
        return pa.schema([schema.field(name) for name in names])

    def _read_groups(
        self, source: pq.ParquetFile, entries: list[int], box: Box, names: list[str]
    ) -> pa.Table:
        corners = self.bounds[entries].reshape(-1, 2)
        axes = () if box.holds(*corners.T).all() else self.axes
        stored = [name for name in names if name in self.schema.names]
        wanted = list(dict.fromkeys([*stored, *axes]))
        table = source.read_row_groups(self.group[entries].tolist(), wanted, use_threads=False)
        if axes:
            table = table.filter(box.holds(*(table[axis].to_numpy() for axis in axes)))
        if self.yearly:
            years = np.full(len(table), self.year[entries[0]], np.int32)
            table = table.append_column("year", pa.array(years))
        return table.select(names)


def _axes(names: Sequence[str]) -> tuple[str, ...]:
    """Staged targets mark their planar columns, since the user's own may be called `east`."""
    return ("_east", "_north") if "_east" in names else ("east", "north")


def _row_groups(path: Path) -> Iterator[tuple[int, int, list[float]]]:
    """The position, row count and bounds of each row group that has rows."""
    footer = pq.read_metadata(path)
    leaves = [footer.schema.column(leaf).path for leaf in range(footer.num_columns)]
    axes = [leaves.index(axis) for axis in _axes(leaves)]
    for position in range(footer.num_row_groups):
        group = footer.row_group(position)
        if group.num_rows:
            east, north = (group.column(axis).statistics for axis in axes)
            yield position, group.num_rows, [east.min, north.min, east.max, north.max]
