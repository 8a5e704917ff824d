"""Finding a table's header, and matching its column names with the catalog's."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest

HEAD_SIZES = (100, 1000, 10_000)
"""How many rows are searched: each of these in turn, until the table has begun."""
ROWS_JUDGED = 100
"""How many of a table's first rows show its shape."""
_ROWS_OF_PROOF = 10

Rows = Sequence[Sequence[str]]

_NUMBER = re.compile(r" *[+-]?[$£¥€]?\d[\d.,' \u00a0\u202f]*([eE][+-]?\d+ *|[%€] *)?")
_YEAR = re.compile(r"\s*(1[89]|20)\d\d\s*")

YEAR = "{year}"
"""In a wanted name, this stands for a year's digits: the file has one such column a year."""
NO_HEADER_REMEDY = "If it has no header, set header to false and name the columns by position."


def find_header(rows: Rows, wanted: Sequence[str]) -> int:
    """The position of the first row with most wanted names or, failing that, most names.

    Only numbers tell rows of data from a header, so without any the first row is the header.
    """
    has_numbers = bool(numbers_among(rows))

    def merit(position: int) -> tuple[int, int]:
        found = count_wanted(rows[position], wanted)
        return found, _count_names(rows[position]) if has_numbers and not found else 0

    filled = [position for position, row in enumerate(rows) if is_filled(row)]
    return max(filled, key=merit, default=0)


def has_begun(rows: Rows, wanted: Sequence[str]) -> bool:
    """Whether the rows hold a header and the start of a table, so that no more need be searched."""
    if not rows:
        return False
    position = find_header(rows, wanted)
    found, last = count_wanted(rows[position], wanted), rows[position + 1 :][-_ROWS_OF_PROOF:]
    if len(last) < _ROWS_OF_PROOF or (wanted and not found):
        return False
    filled = ([cell for cell in row if cell.strip()] for row in last)
    is_data = [len(row) > 2 and len(numbers_among([row])) > (not wanted) for row in filled]
    return found == len(wanted) > 1 or 2 * sum(is_data) > len(last)


def column_names(header: Sequence[str], below: Rows, wanted: Sequence[str]) -> tuple[str, ...]:
    """A name for each cell of the header. It is empty if the cell and those below it are."""
    names = [unicodedata.normalize("NFC", cell.strip()) for cell in header]
    columns = zip_longest(names, *below, fillvalue="")
    for position, (name, *cells) in zip(range(len(names)), columns, strict=False):
        if not name and is_filled(cells):
            names[position] = f"column_{position + 1}"
    return respell(names, wanted)


def are_no_names(names: Sequence[str]) -> bool:
    """Whether a row of data, or a title above such rows, was taken for the header."""
    return sum(bool(re.fullmatch(r" *[-+]?\d+[.,]\d+|column_\d+", name)) for name in names) > 1


def usual_width(names: Sequence[str], below: Rows) -> int:
    """The commonest width among rows that hold the named columns and nothing past the header."""
    named = max((position + 1 for position, name in enumerate(names) if name), default=1)
    fitting = (row for row in below if len(row) >= named and not is_filled(row[len(names) :]))
    widths = Counter(map(len, fitting))
    # A few rows with one more cell are rows in which a stray delimiter has moved the cells.
    usual = [width for width, count in widths.items() if 2 * count > len(below)]
    return usual[0] if usual else max(len(names), 1)


def count_wanted(row: Sequence[str], wanted: Sequence[str]) -> int:
    return sum(bool(matching(row, name)) for name in wanted)


def numbers_among(rows: Rows) -> list[str]:
    """The cells that look like numbers, in the rows that have several cells."""
    return [cell for row in rows if len(row) > 1 for cell in row if is_number(cell)]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_year(cell: str) -> bool:
    return _YEAR.fullmatch(cell) is not None


def is_filled(cells: Sequence[str]) -> bool:
    return any(map(str.strip, cells))


def _count_names(row: Sequence[str]) -> int:
    cells = {cell for cell in row if cell.strip()}
    return sum(is_year(cell) or not is_number(cell) for cell in cells)


def respell(names: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """The names, spelled as wanted where they differ only in how they were typed.

    That is letter case, Unicode form, outer spaces, and a space for an underscore.

    >>> respell([" Lon", "X", "x", "Price 2013"], ["lon", "x", "price_{year}"])
    ('lon', 'X', 'x', 'price_2013')
    """
    spelled = [*wanted]
    for template in wanted:
        spelled += [template.replace(YEAR, year) for year in _years(names, template).values()]
    absent = {_folded(name): name for name in spelled if name not in names}
    return tuple(name if name in spelled else absent.get(_folded(name), name) for name in names)


def matching(names: Sequence[str], wanted: str) -> list[str]:
    """Those of the names that a wanted name means."""
    if YEAR in wanted:
        return list(_years(names, wanted))
    return [name for name in names if _folded(name) == _folded(wanted)]


def year_columns(names: Sequence[str], template: str) -> dict[str, str]:
    """The digits of the year in each name that fits a template such as `price_{year}`.

    >>> year_columns(["id", "p07", "p08"], "p{year}"), year_columns(["p07", "p2008"], "p{year}")
    ({'p07': '07', 'p08': '08'}, {'p2008': '2008'})
    """
    years = _years(names, template)
    return {name: year for name, year in years.items() if name == template.replace(YEAR, year)}


def _years(names: Sequence[str], template: str) -> dict[str, str]:
    """Two digits count only if no name has four, since `pm10` may stand beside `pm2019`."""
    if YEAR not in template:
        return {}
    before, _, after = _folded(template).partition(YEAR)
    pattern = re.compile(f"{re.escape(before)}([0-9]{{4}}|[0-9]{{2}}){re.escape(after)}")
    years = {name: found[1] for name in names if (found := pattern.fullmatch(_folded(name)))}
    return {name: year for name, year in years.items() if len(year) == 4} or years


def words_in(name: str) -> list[str]:
    """The words of a column's name, in lower case.

    >>> words_in("SalePrice (EUR)"), words_in("PM2.5_unit")
    (['sale', 'price', 'eur'], ['pm', 'unit'])
    """
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+", parted.casefold())


@lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).replace("_", " ")
