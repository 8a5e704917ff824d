"""Telling a row of data from a header, a title, or a row of units under the header."""

import re
from collections.abc import Sequence

from stages.readers.header import Rows, count_wanted, is_number, is_year

PLACE_IN_TEXT = r"\d\.\d{3}|\(-?[\d.]+ -?\d"
"""Matches a coordinate within a cell, as in `N35.125` or `POINT (1 2)`. No name has one."""

_PLACE_IN_TEXT = re.compile(PLACE_IN_TEXT)
_NO_DATA = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.d."})
_REMARKS = frozenset({"unknown", "missing", "lost", "pending", "tbd", "bdl", "lod", "no data"})
_ELEMENTS = ("Na", "Nd")
_LETTER = re.compile(r"[^\W\d_]")
_DIGIT = re.compile(r"\d")
# The widths of the RDB layout (16s), of Fortran (F8.3) and of SQL (varchar(20)).
_WIDTH = re.compile(
    r"\d*[sdn]|[afie]\d+(\.\d+)?|[a-z]+\d*\(\d+(, ?\d+)?\)|(u?int|float)\d*|double|real|text|date",
    re.IGNORECASE,
)
_POWER = re.compile(r"(?<=[^\W\d_])(\^|\*\*)?-?[123](?!\d)|/ ?10+ ?(?=[^\W\d_])|since \d.*")
_LEAST_NUMBERED_COLUMNS = 5


def filled_cells(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip())]


def could_be_header(row: Sequence[str], wanted: Sequence[str] = ()) -> bool:
    """Whether a row holds several names and no number, other than the years of a wide table.

    >>> [could_be_header(row.split()) for row in ("id lat", "id 2013 2014", "a 2013 b", "a NA NA")]
    [True, True, False, False]
    """
    years = 0
    for cell in row:
        if is_number(cell):
            if not is_year(cell):
                return False
            years += 1
        elif _PLACE_IN_TEXT.search(cell):
            return False
    cells = filled_cells(row)
    blanks = sum(cell.lower() in _NO_DATA and cell not in _ELEMENTS for cell in cells)
    if years == 1 or blanks:
        return len(wanted) > 1 and count_wanted(row, wanted) == len(wanted)
    return len(cells) > 1


def is_name(cell: str) -> bool:
    """Whether a cell could name a column, as `?`, `<0.5`, `BDL` and `#REF!` could not."""
    is_remark = cell.lower() in _REMARKS or cell[0] in "<>" or cell[-1] == "!"
    return is_year(cell) or bool(_LETTER.search(cell) and not is_remark)


def is_title(row: Sequence[str]) -> bool:
    """Whether a row is one piece of text, or a comment."""
    cells = filled_cells(row)
    return len(cells) < 2 or (cells[0].startswith("#") and sum(map(is_number, cells)) < 2)


def describes_columns(row: Sequence[str], below: Rows, needed: Sequence[int]) -> bool:
    """Whether a row under a header gives the columns' units, widths, types or numbers.

    `below` holds later rows, and `needed` the positions of the columns that are read as numbers.

    >>> below = [["a", "40.3", "-99.1", "614"]]
    >>> rows = ("5s 16s 16s 8n", "id deg deg m3/s", "(1) (2) (3) (4)", "b 40.1 -99.2 lost")
    >>> [describes_columns(row.split(), below, [1, 2, 3]) for row in rows]
    [True, True, True, False]
    """
    cells = filled_cells(row)
    if _numbers_the_columns(cells, below):
        return True
    # A 1 is the unit of a ratio.
    if any(is_number(cell) and cell != "1" for cell in cells):
        return False
    numeric = [at for at in needed or range(len(row)) if at < len(row) and _has_digits(below, at)]
    over_numbers = filled_cells([row[at] for at in numeric])
    if len(over_numbers) > 1 and _are_widths(cells) and not _are_widths(filled_cells(below[-1])):
        return True
    words = sum(map(_is_word, over_numbers))
    if len(needed) < 2:  # Any cell with digits could be a place, such as POINT (1 2).
        return words > 0 and words + over_numbers.count("1") == len(over_numbers)
    return 2 * words > len(over_numbers)


def is_data(row: Sequence[str], below: Rows) -> bool:
    """Whether what was taken for a header has numbers where the rows below it have."""
    numeric = [
        cell
        for at, cell in enumerate(row)
        if 2 * sum(at < len(each) and is_number(each[at]) for each in below) > len(below)
    ]
    numbers = [cell for cell in numeric if is_number(cell) and not is_year(cell)]
    has_fraction = any(re.search(r"\d[.,]\d", cell) for cell in numbers)
    return len(numbers) > 1 and (has_fraction or all(map(is_number, numeric)))


def _are_widths(cells: Sequence[str]) -> bool:
    return all(_WIDTH.fullmatch(cell) for cell in cells)


def _is_word(cell: str) -> bool:
    return cell.lower() not in _NO_DATA and not _DIGIT.search(_POWER.sub("", cell))


def _has_digits(rows: Rows, position: int) -> bool:
    cells = filled_cells([row[position] for row in rows if position < len(row)])
    return 2 * sum(bool(_DIGIT.search(cell)) for cell in cells) > len(cells)


def _numbers_the_columns(cells: Sequence[str], below: Rows) -> bool:
    """Statistical offices number their columns, as (1), (2), (3) or as 1, 2, 3."""
    counted = [str(number) for number in range(1, len(cells) + 1)]
    if len(cells) > 2 and list(cells) == [f"({number})" for number in counted]:
        return True
    if len(cells) < _LEAST_NUMBERED_COLUMNS or list(cells) != counted or not below:
        return False
    return all(any(_LETTER.search(cell) or len(cell) > 3 for cell in row) for row in below)
