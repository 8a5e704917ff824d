"""Spreadsheets. Cells become text, since one column may mix numbers, dates and words."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from stages.contract import InputError
from stages.readers.decimals import EVIDENCE_BYTES, find_decimals, numeric_columns
from stages.readers.header import (
    HEAD_SIZES,
    Rows,
    count_wanted,
    find_header,
    has_begun,
    is_filled,
    matching,
    numbers_among,
)
from stages.readers.reading import Reading
from stages.readers.row_kinds import could_be_header
from stages.readers.stacking import Row, Section, Stack, stack_under, stack_without_header
from stages.readers.table import Batch, Decimals, TableFile
from stages.readers.workbooks import rows_skipped, without_gaps

_CELL_BYTES = 32
_EXACT_INTEGERS = 2.0**53
_FIRST_YEAR, _LAST_YEAR = 1800, 2099  # The numbers that a header may hold.
_LEAST_COLUMNS = 3  # Two coordinates and a value.


@dataclass(frozen=True)
class _Sheet:
    path: Path
    name: str
    title: str
    stack: Stack
    batch_bytes: int
    decimals: Decimals

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        with _opened(self.path, self.name) as book:
            yield from self.read(book.get_sheet_by_name(self.title), columns, _spelled)

    def read(
        self, sheet: CalamineSheet, columns: Sequence[str], spell: Callable[[object, str], str]
    ) -> Iterator[Batch]:
        rows = self._rows_in_sections(sheet, columns)
        size = max(self.batch_bytes // (_CELL_BYTES * self.stack.sections[0].width), 1)
        while some := list(islice(rows, size)):
            cells = {}
            for position, name in enumerate(columns):
                mark = self.decimals.mark(name) or "."
                cells[name] = pa.array([spell(row[position], mark) for _, row in some], pa.string())
            lines = np.array([line for line, _ in some])
            yield Batch(pa.table(cells), lines, decimals=self.decimals)

    def _rows_in_sections(
        self, sheet: CalamineSheet, columns: Sequence[str]
    ) -> Iterator[tuple[int, list[object]]]:
        """The lines of the wanted table, each with its cells in these columns."""
        sections = iter(self.stack.sections)
        section: Section | None = Section((), 0, 0, 0)
        positions: list[int | None] = []
        for line, row in _rows(sheet):
            while section and line >= section.end_line:
                if section := next(sections, None):
                    positions = list(map(section.position, columns))
            if section is None:
                return
            if line >= section.first_line:
                yield line, ["" if at is None else row[at] for at in positions]


def open_sheet(
    path: Path, name: str, batch_bytes: int, reading: Reading, wanted: Sequence[str]
) -> TableFile:
    """Choose the sheet and find its header. The sheet is one piece."""
    names = wanted if reading.header else ()
    sheet = chosen_sheet(path, name, reading, names)
    if not (head := _head(sheet, names)):
        raise InputError(f"{name} is empty. Fill it or leave it out.")
    stack = _stack(sheet, head, wanted, name) if reading.header else stack_without_header(head)
    piece = _Sheet(path, name, sheet.name, stack, EVIDENCE_BYTES, Decimals())
    if not any(piece.read(sheet, (), _spelled)):
        return TableFile(name, stack.columns, (), typed=False)
    evidence = piece.read(sheet, numeric_columns(stack.columns, wanted), _typed_text)
    piece = replace(piece, batch_bytes=batch_bytes, decimals=find_decimals(evidence, name, reading))
    return TableFile(name, stack.columns, (piece,), typed=False, notes=stack.notes)


def chosen_sheet(path: Path, name: str, reading: Reading, wanted: Sequence[str]) -> CalamineSheet:
    with _opened(path, name) as book:
        return _named(book, name, reading) or _only_table(book, name, reading, wanted)


def spelled_rows(sheet: CalamineSheet) -> Iterator[Row]:
    return (Row(line, line, [_spelled(cell, ".") for cell in row]) for line, row in _rows(sheet))


def _stack(sheet: CalamineSheet, head: list[Row], wanted: Sequence[str], name: str) -> Stack:
    """The first rows are enough, unless a later row could be another header."""
    position = find_header([row.cells for row in head], wanted)
    above, rows = head[:position], head[position:]
    stack = stack_under(rows, wanted, name, above)
    first_line = stack.sections[0].first_line
    if not any(line >= first_line and _holds_names(row, wanted) for line, row in _rows(sheet)):
        return stack
    rest = dropwhile(lambda row: row.line < rows[0].line, spelled_rows(sheet))
    return stack_under(rest, wanted, name, above)


def _holds_names(row: Sequence[object], wanted: Sequence[str]) -> bool:
    if any(isinstance(cell, float) and not _FIRST_YEAR <= cell <= _LAST_YEAR for cell in row):
        return False
    return could_be_header([_spelled(cell, ".") for cell in row], wanted)


def _named(book: CalamineWorkbook, name: str, reading: Reading) -> CalamineSheet | None:
    if reading.sheet is None:
        return None
    if not (titles := matching(book.sheet_names, reading.sheet)):
        raise InputError(
            f"{name} has no sheet '{reading.sheet}'. It has: {', '.join(book.sheet_names)}. "
            f"Correct {reading.block}.sheet."
        )
    return book.get_sheet_by_name(reading.sheet if reading.sheet in titles else titles[0])


def _only_table(
    book: CalamineWorkbook, name: str, reading: Reading, wanted: Sequence[str]
) -> CalamineSheet:
    """The one visible sheet that comes closest to the table wanted."""
    best, titles, sheet = (-1, False, False), [], None
    for each in book.sheets_metadata:
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible:
            candidate = book.get_sheet_by_name(each.name)
            merit = _merit([row.cells for row in _head(candidate, wanted)], wanted)
            if merit > best:
                best, titles, sheet = merit, [each.name], candidate
            elif merit == best and any(merit):
                titles.append(each.name)
    if sheet is None or len(titles) > 1:
        raise InputError(
            f"{name} has several sheets that could hold the table: "
            f"{', '.join(titles or book.sheet_names)}. Set {reading.block}.sheet to one of them."
        )
    return sheet


def _merit(head: Rows, wanted: Sequence[str]) -> tuple[int, bool, bool]:
    found = max((count_wanted(row, wanted) for row in head), default=0)
    has_points = any(len(numbers_among([row])) >= _LEAST_COLUMNS for row in head)
    # Two sheets with the wanted columns are equals, whatever their first rows hold.
    return found, has_points and not found, any(map(is_filled, head))


def _head(sheet: CalamineSheet, wanted: Sequence[str]) -> list[Row]:
    rows: list[Row] = []
    rest = spelled_rows(sheet)
    for size in HEAD_SIZES:
        rows += islice(rest, size - len(rows))
        if len(rows) < size or has_begun([row.cells for row in rows], wanted):
            break
    return rows


def _rows(sheet: CalamineSheet) -> Iterator[tuple[int, Sequence[object]]]:
    """The filled rows with their numbers, each from column A."""
    if not sheet.start:  # Calamine cannot iterate over an empty sheet.
        return
    empty, margin, line = [""] * sheet.width, [""] * sheet.start[1], 0
    for row in sheet.iter_rows():
        skipped = rows_skipped(row[0])
        line += skipped or 1
        if not skipped and row != empty and any(str(cell).strip() for cell in row):
            yield line, [*margin, *row] if margin else row


def _spelled(cell: object, mark: str) -> str:
    """A cell as a text table with this decimal mark would have it."""
    if not isinstance(cell, float):
        return str(cell).upper() if isinstance(cell, bool) else str(cell)
    whole = cell.is_integer() and abs(cell) < _EXACT_INTEGERS
    return str(int(cell)) if whole else repr(cell).replace(".", mark)


def _typed_text(cell: object, mark: str) -> str:
    """Only cells stored as text say which decimal mark their author uses."""
    return cell if isinstance(cell, str) else ""


@contextmanager
def _opened(path: Path, name: str) -> Iterator[CalamineWorkbook]:
    copy = without_gaps(path, name)
    try:
        # Given a file and not its name, Calamine tells the format by content.
        with copy or path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            yield book
    except CalamineError as error:
        raise InputError(
            f"{name} cannot be read as a spreadsheet; it may be damaged, locked with a password "
            f"or in another format. Save it again as .xlsx or CSV. ({error})"
        ) from error
