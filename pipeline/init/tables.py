"""Opening a file whose columns are not yet known."""

from collections.abc import Sequence
from itertools import dropwhile, islice
from pathlib import Path

from pipeline.init.names import named_axes
from stages.readers.formats import open_table, raw_rows
from stages.readers.geometry import with_written_points
from stages.readers.header import ROWS_JUDGED, count_wanted
from stages.readers.paths import NETCDF_SUFFIXES, suffix_of
from stages.readers.reading import Reading
from stages.readers.row_kinds import could_be_header, filled_cells, is_data, is_title
from stages.readers.stacking import headers_among
from stages.readers.table import TableFile

BATCH_BYTES = 2_000_000

_ROWS_SEARCHED = 2_000_000


def lacks_header(path: Path, name: str, reading: Reading) -> bool:
    """Whether a text file or sheet starts with rows of data, and has no row of names."""
    rows = (row.cells for row in raw_rows(path, name, reading) if not is_title(row.cells))
    first = list(islice(rows, ROWS_JUDGED))
    return bool(first) and is_data(first[0], first[1:]) and not any(map(could_be_header, first))


def open_likeliest(
    path: Path, name: str, reading: Reading, value: str | None, needs_axes: bool
) -> TableFile:
    """Of several tables in one file, the first with the value and with coordinates."""
    wanted = [value] if value else []
    # In NetCDF, the value decides what a row is.
    is_netcdf = suffix_of(path) in NETCDF_SUFFIXES
    table = open_table(path, name, BATCH_BYTES, reading, wanted if is_netcdf else [])

    def suits(names: Sequence[str]) -> bool:
        has_axes = bool(named_axes(names)) or not needs_axes
        return has_axes and count_wanted(names, wanted) == len(wanted)

    if table.typed or not reading.header or suits(table.columns):
        return table
    if with_written_points(table).geometry:
        return table
    rows = islice(raw_rows(path, name, reading), _ROWS_SEARCHED)
    rows_from_header = dropwhile(lambda row: not could_be_header(row.cells), rows)
    header = next(filter(suits, headers_among(rows_from_header)), None)
    return open_table(path, name, BATCH_BYTES, reading, filled_cells(header)) if header else table
