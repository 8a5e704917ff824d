"""Closing the gaps in a workbook whose cells lie far apart.

Calamine holds the whole rectangle around a sheet's cells, so one cell in the last row costs a
gigabyte. It gets a copy in which the filled rows follow each other, and in xlsx the columns too.
One marked row stands for each gap, so that every row keeps its line number.
"""

import io
import re
import zipfile
from pathlib import Path

from stages.contract import InputError
from stages.readers.archives import opened_zip

_SMALL_AREA = 1_000_000
_MOST_EMPTY_AREA = 50_000_000
_WIDE_GAP, _KEPT_COLUMNS = 10, 100
_BYTES_A_CELL = 4
"""A written cell takes more than this, so a larger area than the XML allows is mostly empty."""

_GAP = "\ue000empty rows:"
_XLSX_MARK = b' t="inlineStr"><x:is><x:t>%b%d</x:t></x:is>'
_ODS_MARK = (
    b'<table:table-row><table:table-cell office:value-type="string"><text:p>%b</text:p>'
    b"</table:table-cell></table:table-row>"
)
_ODS_CONTENT = "content.xml"
_ODS_EMPTY_ROWS = re.compile(
    rb'<table:table-row [^>]*number-rows-repeated="(\d{4,9})"[^>]*(?<!/)>'
    rb"(?:\s*<table:table-cell(?![^>]*value-type)[^>]*/>)*\s*</table:table-row>"
)
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_DATA = re.compile(rb"<(\w+:|)sheetData\b[^>]*>")
_CELL = re.compile(rb"<(?:\w+:)?c\b([^>]*)(?<!/)>")
_PLACE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["']""")
_FILLED_PLACE = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def without_gaps(path: Path, name: str) -> io.BytesIO | None:
    """The copy, if the file is an xlsx or ods workbook that needs one."""
    if not zipfile.is_zipfile(path):
        return None
    with opened_zip(path, name) as archive:
        closed = {
            each.filename: _closed_xlsx(archive.read(each), name)
            for each in archive.infolist()
            if _SHEET.fullmatch(each.filename) and _is_sparse(archive, each)
        }
        if _ODS_CONTENT in archive.namelist() and (xml := _closed_ods(archive.read(_ODS_CONTENT))):
            closed[_ODS_CONTENT] = xml
        if not closed:
            return None
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w") as written:
            for member in archive.namelist():
                written.writestr(member, closed.get(member) or archive.read(member))
    copy.seek(0)
    return copy


def rows_skipped(cell: object) -> int | None:
    """How many empty rows a row stands for, given its first cell, if it marks a gap."""
    is_mark = isinstance(cell, str) and cell.startswith(_GAP)
    return int(str(cell).removeprefix(_GAP)) if is_mark else None


def _closed_ods(xml: bytes) -> bytes | None:
    def marked(rows: re.Match[bytes]) -> bytes:
        # Most sheets end in a run of empty rows, which costs nothing.
        end = xml.find(b"</table:table>", rows.end())
        if xml.find(b"office:value-type", rows.end(), end) < 0:
            return rows[0]
        return _ODS_MARK % (_GAP.encode() + rows[1])

    closed = _ODS_EMPTY_ROWS.sub(marked, xml)
    return None if closed == xml else closed


def _is_sparse(archive: zipfile.ZipFile, sheet: zipfile.ZipInfo) -> bool:
    limit = max(sheet.file_size // _BYTES_A_CELL, _SMALL_AREA)
    with archive.open(sheet) as file:
        stated = _DIMENSION.search(file.read(4096))
    if stated and _column_number(stated[1]) * int(stated[2]) <= limit:
        return False
    # The stated size may be absent, or count cells that have nothing but a format.
    columns, height = set(), 0
    for place in _FILLED_PLACE.finditer(archive.read(sheet)):
        columns.add(place[1])
        height = max(height, int(place[2]))
    return max(map(_column_number, columns), default=0) * height > limit


def _closed_xlsx(xml: bytes, name: str) -> bytes:
    if not (data := _DATA.search(xml)) or data[0].endswith(b"/>"):
        return xml
    prefix, end = data[1], xml.rfind(b"</%bsheetData>" % data[1])
    rows: dict[int, list[tuple[bytes, bytes]]] = {}
    for cell in _CELL.finditer(xml, data.end(), end):
        if not (place := _PLACE.search(cell[1])):
            raise InputError(f"{name} has stray cells far from its table. Delete them.")
        body = xml[cell.end() : xml.find(b"</%bc>" % prefix, cell.end())]
        rest = b"%b>%b" % (cell[1].replace(place[0], b""), body)
        rows.setdefault(int(place[2]), []).append((place[1], rest))
    used = sorted({column for cells in rows.values() for column, _ in cells}, key=_column_number)
    if len(rows) * len(used) > _MOST_EMPTY_AREA + len(xml) // _BYTES_A_CELL:
        raise InputError(f"{name} has cells all over a sheet, and no one table. Delete the others.")
    moved = _closer_columns(used)
    written, last = [], 0
    for line, cells in sorted(rows.items()):
        if line > last + 1:
            mark = _XLSX_MARK.replace(b"x:", prefix) % (_GAP.encode(), line - last - 1)
            written.append([(b"A", mark)])
        written.append([(moved[column], rest) for column, rest in cells])
        last = line
    parts = [xml[: data.end()]]
    for number, cells in enumerate(written, start=1):
        parts.append(b'<%brow r="%d">' % (prefix, number))
        parts += [
            b'<%bc r="%b%d"%b</%bc>' % (prefix, at, number, rest, prefix) for at, rest in cells
        ]
        parts.append(b"</%brow>" % prefix)
    return re.sub(rb"<(?:\w+:)?dimension [^>]*/>", b"", b"".join([*parts, xml[end:]]), count=1)


def _closer_columns(used: list[bytes]) -> dict[bytes, bytes]:
    """New letters for the columns. Those up to the first wide gap keep their positions."""
    moved, last = {}, 0
    for column in used:
        is_near = (number := _column_number(column)) <= min(last + _WIDE_GAP, _KEPT_COLUMNS)
        last = number if is_near else last + 1
        moved[column] = _column_letters(last)
    return moved


def _column_number(letters: bytes) -> int:
    """
    >>> _column_number(b"XFD"), _column_letters(16_384)
    (16384, b'XFD')
    """
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    rest, last = divmod(number - 1, 26)
    return (_column_letters(rest) if rest else b"") + bytes([ord("A") + last])
