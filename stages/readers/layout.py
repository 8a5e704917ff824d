"""The delimiter of a text table, its header, and the lines that hold its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, dropwhile

import pyarrow as pa
import pyarrow.compute as pc

from stages.contract import InputError
from stages.readers.header import (
    HEAD_SIZES,
    NO_HEADER_REMEDY,
    count_wanted,
    find_header,
    has_begun,
    is_filled,
    is_number,
    numbers_among,
)
from stages.readers.reading import Reading, is_delimiter
from stages.readers.row_kinds import PLACE_IN_TEXT, could_be_header, is_title
from stages.readers.stacking import Row, Stack, stack_under, stack_without_header
from stages.readers.text import Text

MAX_ROW_BYTES = 2**20

_HEAD_BYTES = 4 * MAX_ROW_BYTES
_DELIMITERS = "\t;|,"  # A tie goes to the first, since commas are also found inside cells.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n?', re.IGNORECASE)
_PADDING = re.compile(rb'("[^"]*")|(?m:^ +| +(?= |\r?$))')


@dataclass(frozen=True)
class Dialect:
    """What parts the cells of a line."""

    delimiter: str
    is_aligned: bool = False
    """Whether runs of spaces line the columns up, so that a run is one delimiter."""

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        """The rows that have some cell filled."""
        if self.is_aligned:
            lines = (without_padding(line.encode()).decode() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.delimiter != " ")
        while True:
            line = reader.line_num + 1
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error:  # A cell too long for a header.
                continue
            if is_filled(cells):
                yield Row(line, reader.line_num, cells)


@dataclass(frozen=True)
class Head:
    """The first rows of a file."""

    dialect: Dialect
    rows: list[Row]

    @property
    def cells(self) -> list[Sequence[str]]:
        return [row.cells for row in self.rows]


def without_padding(lines: bytes) -> bytes:
    r"""Lines of aligned columns with one space between their cells.

    >>> without_padding(b'  1   "a  b"  2 \n 30  c 4\n')
    b'1 "a  b" 2\n30 c 4\n'
    """
    return _PADDING.sub(rb"\1", lines)


def find_layout(text: Text, reading: Reading, wanted: Sequence[str]) -> tuple[Dialect, Stack]:
    head = read_head(text, reading, wanted if reading.header else ())
    stack = _stack(text, head, wanted) if reading.header else stack_without_header(head.rows)
    if len(wanted) > 1 and len(names := stack.sections[0].names) == 1:
        remedy = f"Set {reading.block}.delimiter to the sign between its cells."
        if all(map(_is_row_of_numbers, head.cells[-2:])):
            remedy = NO_HEADER_REMEDY
        raise InputError(f"{text.name} reads as one column, '{names[0]:.80}'. {remedy}")
    return head.dialect, stack


def all_rows(text: Text, dialect: Dialect) -> Iterator[Row]:
    with text.decoded() as file:
        lines = iter(lambda: file.readline(MAX_ROW_BYTES), "")
        first = next(lines, "")
        yield from dialect.rows(chain(["\n" if _declared_delimiter(first) else first], lines))


def _declared_delimiter(first_line: str) -> str | None:
    """Excel reads a first line such as `sep=;`."""
    found = _DECLARATION.fullmatch(first_line)
    return found[1] if found and is_delimiter(found[1]) else None


def _stack(text: Text, head: Head, wanted: Sequence[str]) -> Stack:
    """The first rows are enough, unless a later line could be another header."""
    position = find_header(head.cells, wanted)
    above, rows = head.rows[:position], head.rows[position:]
    stack = stack_under(rows, wanted, text.name, above)
    if not _has_names_from(text, head.dialect, stack.sections[0].first_line, wanted):
        return stack
    rest = dropwhile(lambda row: row.line < rows[0].line, all_rows(text, head.dialect))
    return stack_under(rest, wanted, text.name, above)


def _has_names_from(text: Text, dialect: Dialect, first_line: int, wanted: Sequence[str]) -> bool:
    """Whether any line from there on could be a header. A pattern passes quickly over data."""
    pattern = _line_of_names(dialect.delimiter)
    for block in text.blocks_of_lines(first_line):
        whole = pa.array([block], pa.binary())
        if not pc.match_substring_regex(whole, pattern)[0].as_py():
            continue
        lines = pc.split_pattern(whole, "\n").flatten()
        lines = lines.filter(pc.invert(pc.match_substring_regex(lines, PLACE_IN_TEXT)))
        for line in lines.filter(pc.match_substring_regex(lines, pattern)).to_pylist():
            rows = dialect.rows([line.decode(errors="replace")])
            if any(could_be_header(row.cells, wanted) for row in rows):
                return True
    return False


def _line_of_names(delimiter: str) -> str:
    """A pattern for two or more cells, none of which starts as a number other than a year does."""
    sign = rf"\x{ord(delimiter):02x}"
    rest = rf"[^{sign}\n]*"
    starts = (
        rf'[^-+$\d "{sign}\n]{rest}',
        rf"[-+$](?:[^\d{sign}\n]{rest})?",
        rf"[12]\d\d\d(?:[^\d.{sign}\n]{rest})?",
        rf"\d+ ?[^\d.,{sign}\r\n]{{2}}{rest}",  # 2m_temperature
    )
    name = f'[ "]*(?:{"|".join(starts)})?'
    return f"(?m)^(?:{name}{sign})+{name}$"


def read_head(text: Text, reading: Reading, wanted: Sequence[str]) -> Head:
    """Enough of the first rows to hold a header, under the delimiter that suits them."""
    for size in HEAD_SIZES:
        lines, delimiters = _first_lines(text, size), _DELIMITERS
        if lines and (declared := _declared_delimiter(lines[0])):
            lines[0], delimiters = "\n", declared
        heads = [_split(lines, delimiter) for delimiter in reading.delimiter or delimiters]
        head = max(heads, key=lambda each: _merit(each, wanted))
        if len(lines) < size or has_begun(head.cells, wanted):
            break
    if len(heads) > 1 and _is_one_column(head):
        spaced = _split(lines, " ")
        head = spaced if any(len(numbers_among([row])) > 1 for row in spaced.cells) else head
    if not is_filled(lines):
        raise InputError(f"{text.name} is empty. Fill it or leave it out.")
    if not head.rows:
        raise InputError(f"{text.name} does not start with a header. Add one.")
    return head


def _first_lines(text: Text, count: int) -> list[str]:
    lines: list[str] = []
    room = _HEAD_BYTES
    with text.decoded() as file:
        while len(lines) < count and room > 0 and (line := file.readline(MAX_ROW_BYTES)):
            lines.append(line)
            room -= len(line)
    return lines


def _split(lines: list[str], delimiter: str) -> Head:
    dialect = Dialect(delimiter)
    head = Head(dialect, list(dialect.rows(lines)))
    if delimiter != " ":
        return head
    # Two spaces may also stand around an empty cell, and then aligning makes the rows uneven.
    dialect = replace(dialect, is_aligned=True)
    aligned = Head(dialect, list(dialect.rows(lines)))
    return max(aligned, head, key=_rows_of_one_width) if aligned.rows != head.rows else head


def _rows_of_one_width(head: Head) -> int:
    return max(Counter(map(len, head.cells)).values(), default=0)


def _is_one_column(head: Head) -> bool:
    rows = [cells for cells in head.cells if not cells[0].startswith("#")]
    is_mostly_whole = 2 * sum(len(cells) == 1 for cells in rows) > len(rows)
    return is_mostly_whole and not any(map(_is_row_of_numbers, rows))


def _is_row_of_numbers(cells: Sequence[str]) -> bool:
    return not is_title(cells) and any(map(is_number, cells))


def _merit(head: Head, wanted: Sequence[str]) -> tuple[int, int, int]:
    """The right delimiter sets the wanted names apart, and the numbers."""
    rows = head.cells
    found = max((count_wanted(row, wanted) for row in rows), default=0)
    # A comma cuts 1,234,567 into more numbers, but puts no more digits into numbers.
    digits = sum(map(str.isdigit, "".join(numbers_among(rows))))
    return found, digits, sum(len(row) > 1 for row in rows)
