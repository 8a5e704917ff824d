"""The year in a cell: those that state it, and the conventions under which others give one."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stages.columns import LAST_YEAR
from stages.parsing.cells import Floats, Mask, as_labels, as_numbers, with_ascii_digits
from stages.readers.table import Batch

CENTURY_START = 1930
"""The earliest year that two digits stand for, as in spreadsheets."""

_YEAR = r"(?P<year>\d{4})"
_SHORT = r"(?P<year>\d\d)"
_MODERN_YEAR = r"(?P<year>(?:1[89]|20)\d\d)"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_MONTH = r"(?:0?[1-9]|1[0-2])"
_DD, _MM = r"(?:0[1-9]|[12]\d|3[01])", r"(?:0[1-9]|1[0-2])"
_BREAK = r"[-/. ] ?"
# The starts of the months' names in English, French, German, Spanish, Italian and Portuguese.
_NAME = (
    r"(?:jan|jän|ene|gen|f[eé][bv]|m[aä]r|mrz|a[pvb]r|ma[yig]|ju[nli]|giu|lug|aug|ao[uû]|ago"
    r"|se[pt]|o[cktu]t|nov|d[eéi][cz])[a-zà-ÿ]*\.?"
)
_NAMED_DAY = rf"(?:{_DAY}(?:st|nd|rd|th|\.)?[-/ ]?(?:de )?)"
_DAY_AND_MONTH = (
    rf"(?:(?:{_DAY}{_BREAK}{_MONTH}|{_MONTH}{_BREAK}{_DAY}){_BREAK}"
    rf"|(?:[a-zà-ÿ]+,? )?(?:{_NAMED_DAY}?{_NAME}|{_NAME}[-/ ]{_NAMED_DAY}),?[-/ ]?(?:de )?)"
)
_TIME = r"(?:(?:T|:|,? +)\d\d?:\d\d.*|Z|[+-]\d\d:?\d\d)?"
_FISCAL = r"(?:F\.?Y\.?|fiscal(?: year)?|WY)[- ]?'?"
_FULL_DATES = (
    rf"{_YEAR}[-/.] ?(?:{_DAY}|{_NAME})[-/.] ?{_DAY}\.?{_TIME}",  # 2013-04-15
    rf"{_DAY_AND_MONTH}{_YEAR}{_TIME}",  # 15/04/2013, 15 Apr 2013, April 15, 2013
    rf"{_MODERN_YEAR}{_MM}(?:{_DD}(?:T\d+Z?|[0-2]\d(?:[0-5]\d){{1,2}})?)?",  # 20130415
    rf"{_YEAR}(?:[-/M]{_MONTH}|[- ]?(?:Q[1-4]|H[12]|W[0-5]\d)|[- ]{_NAME}|,0+)",  # 2013-04, 2013Q2
    rf"(?:{_MONTH}[-/.]|Q[1-4][-/ ]){_MODERN_YEAR}",  # 04/2013, Q2 2013
    rf"(?:西暦 ?)?{_YEAR} ?[年년](?:度| ?\d.*)?",  # 2013年4月15日
    rf"西暦\s?{_YEAR}",
)
_FISCAL_YEARS = (rf"{_FISCAL}{_YEAR}(?:[- ]?Q[1-4])?", rf"{_YEAR} ?FY")
_SPAN = rf"(?i)^(?:{_FISCAL})?(?P<year>\d{{4}}|\d\d) ?[-/\x{{2013}}] ?(?P<next>\d{{4}}|\d\d?)$"
_SHORT_YEAR_LAST = (
    rf"{_DAY_AND_MONTH}'?{_SHORT}{_TIME}",  # 15/04/13, 15-Apr-13, Apr-13
    rf"(?:{_MONTH}/|Q[1-4][-/ ]'?|{_FISCAL}|'|{_DD}{_MM}|{_MM}{_DD}){_SHORT}",  # 04/13, FY13
)
_DIGITS_YEAR_LAST = (rf"(?:{_DAY}{_MM}|{_MONTH}{_DD}){_MODERN_YEAR}",)  # 15042013
_SHORT_YEAR_FIRST = (
    rf"{_SHORT}{_BREAK}{_MONTH}{_BREAK}{_DAY}{_TIME}",  # 13/04/15
    rf"{_SHORT}(?:/{_MM}|Q[1-4]|{_MM}{_DD}|年\d\d?月.*)",  # 13/04, 13Q2, 130415
    rf"(?P<year>00|3[2-9]|[4-9]\d)-{_NAME}-{_DAY}",  # Any lower number would be the day.
)
# A quarter, a day of the year or an hour follows: 20132, 2013105, 2013041510.
_DIGITS_YEAR_FIRST = (rf"{_MODERN_YEAR}(?:[1-4]|-?[0-3]\d\d|{_MM}{_DD}[0-2]\d)",)

_ERA_STARTS = {"明治": 1868, "大正": 1912, "昭和": 1926, "平成": 1989, "令和": 2019}
_ERA_STARTS |= {name[0]: year for name, year in _ERA_STARTS.items()}
_ERA_STARTS |= {"M": 1868, "T": 1912, "S": 1926, "H": 1989, "R": 2019}
_ERA_LENGTHS = {1868: 45, 1912: 15, 1926: 64, 1989: 40, 2019: 99}  # Plans ran past Heisei 31.
_KANJI_DIGITS = "一二三四五六七八九"
_ERA_DATE = re.compile(
    rf"({'|'.join(_ERA_STARTS)})[. ]?(元|[0-9]{{1,2}}|[{_KANJI_DIGITS}]?十?[{_KANJI_DIGITS}]?)"
    r"(?: ?年.*|[-./] ?[0-9]{1,2}(?:[-./] ?[0-9]{1,2})?)?"
)
_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class DateCells:
    """The distinct cells of a column that are not plain years."""

    text: pa.Array
    numbers: Floats
    century_start: int

    def matching(self, spellings: tuple[str, ...]) -> Floats:
        """The year in the first spelling that fits, with NaN where none does."""
        years = np.full(len(self.text), np.nan)
        for spelling in spellings:
            if (rest := np.flatnonzero(np.isnan(years))).size:
                found = pc.extract_regex(self.text.take(rest), f"(?i)^{spelling}$")
                years[rest] = matched_field(found, "year")
        return years

    def in_century(self, years: Floats) -> Floats:
        return self.century_start + (years - self.century_start) % 100

    def spans(self) -> Floats:
        """The first of two years that follow each other, as in 2013/14, 2013-2014 or 13/14."""
        found = pc.extract_regex(self.text, _SPAN)
        first, second = matched_field(found, "year"), matched_field(found, "next")
        follows = (second == first + 1) | (second == (first + 1) % 100)
        return np.where(follows, first, np.nan)

    def stated(self) -> tuple[Floats, dict[str, Mask]]:
        """The years that need no convention, and the cells whose reading the user should hear."""
        years = self.matching(_FULL_DATES)
        if not (rest := np.isnan(years) & np.isnan(self.numbers)).any():
            return years, {}
        spans = self.spans()
        fiscal = np.where(spans >= 1000, spans, self.matching(_FISCAL_YEARS))
        eras = np.full(len(years), np.nan)
        eras[rest] = [era_year(cell) or np.nan for cell in self.text.filter(rest).to_pylist()]
        told = {
            "fiscal years, each as the first year that it names": rest & ~np.isnan(fiscal),
            "years of Japanese eras": ~np.isnan(eras),
        }
        return np.where(rest, np.fmin(fiscal, eras), years), told


def matched_field(found: pa.Array, name: str) -> Floats:
    """Give the number in a named group of some matches, with NaN where there was no match."""
    numbers = pc.struct_field(found, name).cast(pa.float64())
    return np.asarray(numbers.to_numpy(zero_copy_only=False))


def era_year(text: str) -> int | None:
    """The Western year of a Japanese date.

    >>> [era_year(text) for text in ("令和元年", "H25.4.15", "昭和五十八年度", "S99")]
    [2019, 2013, 1983, None]
    """
    found = _ERA_DATE.fullmatch(unicodedata.normalize("NFKC", text))
    if not found or not found[2]:
        return None
    start, numeral = _ERA_STARTS[found[1]], found[2].replace("元", "1")
    if not numeral.isascii():
        tens, ten, ones = numeral.rpartition("十")
        digits = (tens or "一" * len(ten)) + (ones or "0")
        numeral = "".join(str(_KANJI_DIGITS.find(digit) + 1) for digit in digits)
    return start + int(numeral) - 1 if 1 <= int(numeral) <= _ERA_LENGTHS[start] else None


@dataclass(frozen=True)
class Convention:
    """One way to read the cells that do not state their year. `source.dates` names one."""

    meaning: str
    years: Callable[[DateCells], Floats]
    likely: tuple[tuple[int, int], ...] = ((1800, 2099),)
    """The spans of years that count as evidence for it."""
    counts_time: bool = False
    """Whether it reads every number as time elapsed, so that 2013 is not a year."""
    months: Callable[[DateCells], Floats] | None = None
    """Gives the months from 1, where they come from arithmetic and not from the cells' text."""


def _year_first(cells: DateCells) -> Floats:
    short = cells.in_century(cells.matching(_SHORT_YEAR_FIRST))
    return np.where(np.isnan(short), cells.matching(_DIGITS_YEAR_FIRST), short)


def _year_last(cells: DateCells) -> Floats:
    short = cells.in_century(cells.matching(_SHORT_YEAR_LAST))
    return np.where(np.isnan(short), cells.matching(_DIGITS_YEAR_LAST), short)


def _decimal_years(cells: DateCells) -> Floats:
    return np.where((cells.numbers >= 1000) & (cells.numbers < 3000), cells.numbers // 1, np.nan)


def _decimal_months(cells: DateCells) -> Floats:
    """February's 2013.083 is rounded down, so a little is added."""
    fraction = cells.numbers - _decimal_years(cells)
    return np.asarray(np.minimum(np.floor(12 * fraction + 0.05) + 1, 12))


def _elapsed(meaning: str, origin: str, seconds: float, *likely: tuple[int, int]) -> Convention:
    def months_from_year_0(cells: DateCells) -> Floats:
        known = np.abs(cells.numbers) < 1e11 / seconds
        elapsed = np.floor(np.where(known, cells.numbers, 0) * seconds).astype("timedelta64[s]")
        since_1970 = (np.datetime64(origin) + elapsed).astype("datetime64[M]").astype(float)
        return np.where(known & (since_1970 >= -12 * 1970), since_1970 + 12 * 1970, np.nan)

    return Convention(
        meaning,
        lambda cells: np.floor(months_from_year_0(cells) / 12),
        likely,
        counts_time=True,
        months=lambda cells: months_from_year_0(cells) % 12 + 1,
    )


def _unix(unit: str, seconds: float) -> Convention:
    # Any small number is a time near 1970, so those years prove nothing.
    return _elapsed(f"{unit} since 1970 in UTC", "1970-01-01", seconds, (1850, 1966), (1973, 2029))


CONVENTIONS = {
    "year_last": Convention("dates with the year last", _year_last),
    "year_first": Convention("dates with the year first", _year_first),
    "fiscal": Convention(
        "fiscal years, each as the first year that it names",
        lambda cells: cells.in_century(cells.spans()),
    ),
    "decimal": Convention(
        "years with a fraction, which is dropped", _decimal_years, months=_decimal_months
    ),
    "spreadsheet": _elapsed(
        "spreadsheet day numbers, counted from 1900", "1899-12-30", _DAY_SECONDS, (1927, 2099)
    ),
    "spreadsheet_1904": _elapsed(
        "spreadsheet day numbers, counted from 1904", "1904-01-01", _DAY_SECONDS
    ),
    "unix_days": _elapsed("days since 1970", "1970-01-01", _DAY_SECONDS, (1997, 2029)),
    "unix_s": _unix("seconds", 1),
    "unix_ms": _unix("milliseconds", 1e-3),
    "unix_us": _unix("microseconds", 1e-6),
    "unix_ns": _unix("nanoseconds", 1e-9),
}


def plain_years(batch: Batch, name: str) -> Floats:
    """The whole numbers and typed dates of a column as years, with NaN for anything else."""
    column = batch.cells[name]
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        column = pc.year(column)
    numbers = as_numbers(column, batch.decimals.mark(name))
    whole = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers <= LAST_YEAR)
    return np.where(whole, numbers, np.nan)


def distinct_dates(
    column: pa.ChunkedArray, mark: str | None, century_start: int
) -> tuple[DateCells, np.ndarray]:
    """The distinct cells, and each row's position among them."""
    labels = with_ascii_digits(as_labels(column))
    text = pc.unique(labels)
    typed = pa.types.is_floating(column.type)
    numbers = np.full(len(text), np.nan)
    numeric = pc.match_substring_regex(text, r"^[-+]?\d[\d.,eE+]*$").to_numpy(False)
    numbers[numeric] = as_numbers(pa.chunked_array([text.filter(numeric)]), None if typed else mark)
    return DateCells(text, numbers, century_start), pc.index_in(labels, text).to_numpy()


def distinct_values(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, np.ndarray]:
    """Give the distinct cells of a column of text, numbers or dates, and each row's position."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_null(column.type):
        column = column.cast(pa.string())
    coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return pa.chunked_array([coded.dictionary]), coded.indices.to_numpy()
