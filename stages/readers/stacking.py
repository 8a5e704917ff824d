"""The stretches of a text file or sheet that hold the wanted table.

A file may hold several tables, one below the other. Those with the wanted columns are read as
one, each under its own header, and the others are left unread.
"""

import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from stages.contract import InputError
from stages.readers.header import (
    ROWS_JUDGED,
    Rows,
    column_names,
    count_wanted,
    is_filled,
    is_number,
    matching,
    respell,
    usual_width,
)
from stages.readers.row_kinds import (
    could_be_header,
    describes_columns,
    filled_cells,
    is_name,
    is_title,
)

NO_END = sys.maxsize

_ROWS_AHEAD = 8
_MOST_DESCRIBING_ROWS = 4
_LEAST_ROWS_OF_A_TABLE = 3
_SHOWN = 3


class Row(NamedTuple):
    """A row that has some cell filled. A quoted cell may take it over several lines."""

    line: int
    last_line: int
    cells: Sequence[str]


@dataclass(frozen=True)
class Section:
    """The lines under one header, up to but not including `end_line`."""

    names: tuple[str, ...]
    """One for each cell of the header; empty for an empty column."""
    width: int
    """The cells in a row. Rows and header may differ in the empty cells at their ends."""
    first_line: int
    end_line: int = NO_END

    def position(self, name: str) -> int | None:
        return self.names.index(name) if name in self.names else None


@dataclass(frozen=True)
class Stack:
    """The sections to read, their columns, and what the user should hear of them."""

    columns: tuple[str, ...]
    sections: tuple[Section, ...]
    notes: tuple[str, ...] = ()


@dataclass
class _Table:
    header: Row
    start_line: int
    """Of its title, if it has one."""
    first_rows: list[Row] = field(default_factory=list)
    end_line: int = NO_END

    def positions(self, wanted: Sequence[str]) -> list[int]:
        names = self.header.cells
        return [names.index(name) for each in wanted for name in matching(names, each)]

    def describing_rows(self, wanted: Sequence[str]) -> list[Row]:
        """The rows of units or widths that come first."""
        rows = [row.cells for row in self.first_rows]
        return self.first_rows[: _count_describing(rows, self.positions(wanted))]

    def section(self, wanted: Sequence[str], spellings: Sequence[str] = ()) -> Section:
        head = [self.header, *self.describing_rows(wanted)]
        below = [row.cells for row in self.first_rows[len(head) - 1 :]]
        names = respell(column_names(self.header.cells, below, wanted), spellings)
        return Section(names, usual_width(names, below), head[-1].last_line + 1, self.end_line)


def stack_under(
    rows: Iterable[Row], wanted: Sequence[str], file: str, above: Sequence[Row] = ()
) -> Stack:
    """The wanted table among some rows, of which the first is a header. `above` come before it."""
    tables = list(_tables(rows, wanted))
    best = max(tables, key=lambda table: count_wanted(table.header.cells, wanted))
    chosen = [table for table in tables if _is_like(table.header.cells, best.header.cells, wanted)]
    first = best.section(wanted)
    columns = [name for name in first.names if name]
    sections = [table.section(wanted, columns) for table in chosen]
    for table, section in zip(chosen, sections, strict=True):
        for name in (name for each in wanted for name in matching(section.names, each)):
            if table is not best and section.names.count(name) > 1:
                raise InputError(
                    f"{file}, line {table.header.line}: two columns are named '{name}'. Rename one."
                )
            columns += [name] * (name not in columns)  # A wide table may go on with other years.
    return Stack(tuple(columns), tuple(sections), tuple(_notes(tables, chosen, wanted, above)))


def stack_without_header(rows: Sequence[Row]) -> Stack:
    """One table whose columns are named by position, from 1. It starts below any titles."""
    data = [row for row in rows if not is_title(row.cells)] or rows
    cells = [row.cells for row in data[:ROWS_JUDGED]]
    widths = [len(row) for row in cells]
    width = max(sorted(set(widths)), key=widths.count)
    names = tuple(str(position + 1) for position in range(width))
    skipped = [row.line for row in data[: _count_describing(cells, ())]]
    notes = (f"names, units or the like are not read ({_lines(skipped)})",) if skipped else ()
    return Stack(names, (Section(names, width, data[len(skipped)].line),), notes)


def headers_among(rows: Iterable[Row]) -> list[Sequence[str]]:
    """The header of each table. The first row counts as one."""
    return [table.header.cells for table in _tables(rows, ())]


def _count_describing(rows: Rows, needed: Sequence[int]) -> int:
    count, most = 0, min(_MOST_DESCRIBING_ROWS, len(rows) - 1)
    while count < most and describes_columns(rows[count], rows[count + 1 :], needed):
        count += 1
    return count


def _tables(rows: Iterable[Row], wanted: Sequence[str]) -> Iterator[_Table]:
    rest = iter(rows)
    if (last := next(rest, None)) is None:
        return
    table, title_line = _Table(last, last.line), None
    ahead = deque(islice(rest, _ROWS_AHEAD))
    while ahead:
        row = ahead.popleft()
        ahead.extend(islice(rest, 1))
        is_set_apart = title_line is not None or row.line > last.last_line + 1
        has_names = could_be_header(row.cells, wanted)
        if has_names and _starts_table(row, ahead, table, is_set_apart, wanted):
            table.end_line = title_line or row.line
            table.first_rows = [each for each in table.first_rows if each.line < table.end_line]
            yield table
            table, title_line = _Table(row, table.end_line), None
        else:
            if len(table.first_rows) < ROWS_JUDGED:
                table.first_rows.append(row)
            title_line = (title_line or row.line) if is_title(row.cells) else None
        last = row
    yield table


def _starts_table(
    row: Row, ahead: Iterable[Row], table: _Table, is_set_apart: bool, wanted: Sequence[str]
) -> bool:
    """Whether a row of names is a new header, and not a remark or a spoilt row of `table`."""
    names, old_names = _name_keys(row.cells), _name_keys(table.header.cells)
    if names == old_names or (wanted and count_wanted(row.cells, wanted) == len(wanted)):
        return True
    new_rows = _rows_of_data(ahead)
    if len(names) < len(filled_cells(row.cells)) or not _names_the_cells(row.cells, new_rows):
        return False
    old_rows = [each.cells for each in table.first_rows if not could_be_header(each.cells)]
    shares_names = bool(names & old_names)
    if not any(is_number(cell) for cells in old_rows for cell in cells):
        # Until a table has had data, a row of names may hold its units.
        has_had_words = len(table.first_rows) > _MOST_DESCRIBING_ROWS
        if not (has_had_words or (is_set_apart and shares_names)):
            return False
    if shares_names:
        return True
    if not all(map(is_name, filled_cells(row.cells))):
        return False
    return is_set_apart or _are_unlike(new_rows, old_rows, table.positions(wanted))


def _rows_of_data(ahead: Iterable[Row]) -> Rows:
    """The first run of rows that hold numbers."""
    found: list[Sequence[str]] = []
    for row in ahead:
        if not could_be_header(row.cells) and not is_title(row.cells):
            found.append(row.cells)
        elif found:
            break
    return found


def _names_the_cells(header: Sequence[str], rows: Rows) -> bool:
    """Whether the rows have a cell for each name, and a name for each filled cell but the first."""
    named = {position for position, cell in enumerate(header) if cell.strip()}
    fitting = [
        row
        for row in rows
        if len(row) > max(named)
        and not is_filled([cell for at, cell in enumerate(row) if at and at not in named])
    ]
    has_numbers = any(is_number(cell) for row in fitting for cell in row)
    return has_numbers and 2 * len(fitting) > len(rows)


def _are_unlike(new: Rows, old: Rows, positions: Sequence[int]) -> bool:
    """Whether most rows have a new width, or new shapes of cell in two of the wanted columns."""
    widths = {len(row) for row in old}
    shapes = {(at, _shape(cell)) for row in old for at, cell in enumerate(row)}

    def is_new(row: Sequence[str]) -> bool:
        wanted = (at for at in positions or range(len(row)) if at < len(row))
        return (
            len(row) not in widths or sum((at, _shape(row[at])) not in shapes for at in wanted) > 1
        )

    return 2 * sum(map(is_new, new)) > len(new)


def _shape(cell: str) -> tuple[int, bool] | None:
    """A number's digits before its mark, and whether it has a fraction."""
    if not is_number(cell):
        return None
    whole, *fraction = re.split("[.,]", cell)
    return sum(map(str.isdigit, whole)), bool(fraction)


def _name_keys(header: Sequence[str]) -> set[str]:
    return {cell.casefold() for cell in filled_cells(header)}


def _is_like(header: Sequence[str], best: Sequence[str], wanted: Sequence[str]) -> bool:
    if not count_wanted(best, wanted):
        return _name_keys(header) == _name_keys(best)
    return all(matching(header, name) for name in wanted if matching(best, name))


def _notes(
    tables: list[_Table], chosen: list[_Table], wanted: Sequence[str], above: Sequence[Row]
) -> Iterator[str]:
    if described := [row.line for table in chosen for row in table.describing_rows(wanted)]:
        yield f"units, widths or the like count as part of the header ({_lines(described)})"
    headers = [table.header.line for table in chosen]
    if len(chosen) > 1:
        yield f"{len(chosen):,} tables with the same columns are read as one ({_lines(headers)})"
    others = sorted({table.header.line for table in tables} - {*headers})
    with_numbers = [row for row in above if sum(map(is_number, row.cells)) > 1]
    if len(with_numbers) >= _LEAST_ROWS_OF_A_TABLE:
        others.insert(0, above[0].line)
    if others:
        yield f"tables with other columns are not read (from {_lines(others)})"


def _lines(lines: Sequence[int]) -> str:
    shown = ", ".join([*map(str, lines[:_SHOWN]), *["..."] * (len(lines) > _SHOWN)])
    return f"line{'s' * (len(lines) > 1)} {shown}"
