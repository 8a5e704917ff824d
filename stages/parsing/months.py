"""The month in a date cell, so that a year can be checked for the months that it covers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stages.parsing.cells import Floats
from stages.parsing.dates import (
    CENTURY_START,
    CONVENTIONS,
    DateCells,
    distinct_dates,
    distinct_values,
    matched_field,
)

ORDERS = ("day_first", "month_first")
"""The two ways to read 03/04/2013."""

_NAMES = (
    *("jan|jän|ene|gen", "f[eé][bv]", "m[aä]r|mrz", "a[pvb]r", "ma[yig]", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[cktu]t", "nov", "d[eéi][cz]"),
)
_BREAK, _NUMBER, _MONTH = r"[-/. ] ?", r"\d\d?", r"(?P<month>\d\d?)"
_YEAR_FIRST = (
    rf"^\d{{4}}(?:{_BREAK}|M){_MONTH}(?:$|[-/.])",  # 2013-04-15, 2013M04
    rf"[年년] ?{_MONTH} ?[月월]",
    r"^(?:1[89]|20)\d\d(?P<month>0[1-9]|1[0-2])(?:\d\d|$)",  # 20130415
    rf"^{_MONTH}[-/.]\d{{4}}$",  # 04/2013
)
_SHORT_YEAR_FIRST = (rf"^\d\d{_BREAK}{_MONTH}(?:$|{_BREAK})", r"^\d\d(?P<month>\d\d)\d\d$")
_BY_ORDER = {
    "day_first": (rf"^{_NUMBER}{_BREAK}{_MONTH}{_BREAK}\d", r"^\d\d?(?P<month>\d\d)\d{4}$"),
    "month_first": (rf"^{_MONTH}{_BREAK}{_NUMBER}{_BREAK}\d", rf"^{_MONTH}\d{{6}}$"),
}


def read_months(column: pa.ChunkedArray, mark: str | None, dates: str | None) -> dict[str, Floats]:
    """Give each row's month under each of `ORDERS`, with NaN where the cell names none.

    `dates` names the column's convention, if it has one. A quarter counts as its middle month.

    >>> cells = pa.chunked_array([["2013-04-15", "03/05/2013", "7 Oct 2013", "2013Q3", "2013"]])
    >>> [months.tolist() for months in read_months(cells, ".", None).values()]
    [[4.0, 5.0, 10.0, 8.0, nan], [4.0, 3.0, 10.0, 8.0, nan]]
    """
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        return dict.fromkeys(ORDERS, pc.month(column).cast(pa.float64()).to_numpy())
    values, rows = distinct_values(column)
    cells, at = distinct_dates(values, mark, CENTURY_START)
    at = at[rows]
    convention = CONVENTIONS.get(dates or "")
    if convention and convention.months:
        return dict.fromkeys(ORDERS, convention.months(cells)[at])
    short = _SHORT_YEAR_FIRST if dates == "year_first" else ()
    stated = _numbered(cells, (*_YEAR_FIRST, *short), _named(cells))
    if dates == "fiscal" or np.isnan(stated[np.isnan(cells.spans())]).all():
        stated[~np.isnan(cells.spans())] = np.nan  # Away from other months, 2011/12 is two years.
    return {order: _numbered(cells, _BY_ORDER[order], stated)[at] for order in ORDERS}


def _named(cells: DateCells) -> Floats:
    """Read the months that are given by name or by quarter."""
    months = 3 * matched_field(pc.extract_regex(cells.text, r"(?i)Q(?P<q>[1-4])"), "q") - 1
    text = pc.replace_substring_regex(cells.text, r"^\pL+, ", "")  # Mardi is not March.
    for month, name in enumerate(_NAMES, 1):
        months[pc.match_substring_regex(text, name, ignore_case=True).to_numpy(False)] = month
    return months


def _numbered(cells: DateCells, spellings: tuple[str, ...], known: Floats) -> Floats:
    months = known.copy()
    for spelling in spellings:
        if (rest := np.flatnonzero(np.isnan(months))).size:
            months[rest] = matched_field(pc.extract_regex(cells.text.take(rest), spelling), "month")
    return np.where((months >= 1) & (months <= 12), months, np.nan)
