"""Columns of any type as numbers or labels. A cell's result never depends on another's."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stages.readers.decimals import ABOVE, AMOUNT, BELOW, GAPS, number_pattern

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Sides = NDArray[np.int8]
"""-1 for a value below its number, 1 for one above it, and 0 for an exact one."""

BLANKS = ("", "na", "n/a", "#n/a", "nan", "null")
"""The cells that always mean no data, in lower case."""

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_UNDETECTED = (
    rf"^([{BELOW}{ABOVE}].*|n[./ ]?d\.?|n\.n\.|b[dq]l|blq|(below )?(lo[dq]|m?dl)"
    "|(not |non-?|un)detect(ed|able)?|below (the )?detection( limit)?|不検出|検出せず)$"
)
_EXACT_INTEGERS = 2.0**53
# The minus sign, and the full-width signs and digits of East Asian keyboards.
_TO_ASCII = {"\u2212": "-"} | {chr(ord(sign) + 0xFEE0): sign for sign in "+-.,/0123456789"}
_QUOTED_LENGTH = 80
_TRIAL_CELLS = 16
_COMBINING = r"[\pM\x{1160}-\x{11ff}]"


@dataclass(frozen=True)
class Amounts:
    """Cells that are more than plain numbers, taken apart."""

    numbers: Floats
    units: NDArray[np.str_]
    bracketed: Mask
    censored: Sides


def read_amounts(column: pa.ChunkedArray, mark: str | None, limits: bool = False) -> Amounts:
    """
    >>> found = read_amounts(pa.chunked_array([["-$1,200", "3.5 mg/L", "12-", "<0.35"]]), ".")
    >>> found.numbers.tolist(), found.units.tolist()
    ([-1200.0, 3.5, -12.0, nan], ['$', 'mg/L', '', ''])
    >>> found = read_amounts(pa.chunked_array([["< 0,35", ">500"]]), ",", limits=True)
    >>> found.numbers.tolist(), found.censored.tolist()
    ([0.35, 500.0], [-1, 1])
    """
    distinct, at = distinct_cells(column)
    found = pc.extract_regex(with_ascii_digits(as_labels(distinct)), AMOUNT)

    def count(*parts: str) -> NDArray[np.int64]:
        filled = (pc.not_equal(pc.struct_field(found, part), "").fill_null(False) for part in parts)
        return np.asarray(sum(each.to_numpy().astype(int) for each in filled))

    numbers = as_numbers(pc.struct_field(found, "number"), mark)
    brackets, minuses = count("open", "inner"), count("minus", "late_minus")
    sound = (brackets == count("close", "last")) & (brackets + minuses + (numbers < 0) <= 1)
    sides = (count("above") - count("below")).astype(np.int8)
    sound &= (sides == 0) | (limits & (brackets == 0))
    numbers = np.where(sound, np.where(minuses, -numbers, numbers) + 0.0, np.nan)
    affixes = (pc.struct_field(found, part).fill_null("") for part in ("before", "after"))
    spelled = pc.binary_join_element_wise(*affixes, "").combine_chunks().dictionary_encode()
    units = [unicodedata.normalize("NFKC", unit) for unit in spelled.dictionary.to_pylist()]
    tidied = np.array(["".join(unit.split()).replace("\\", "¥") for unit in units], str)
    units_at = tidied[spelled.indices.to_numpy()[at]]
    return Amounts(numbers[at], units_at, brackets[at] > 0, (sides * sound)[at])


def is_undetected(column: pa.ChunkedArray) -> Mask:
    """Which of some cells that give no number speak of a detection limit, as `ND` and `<LOD` do."""
    distinct, at = distinct_cells(column)
    found = pc.match_substring_regex(as_labels(distinct), _UNDETECTED, ignore_case=True)
    return np.asarray(found.to_numpy()[at])


def as_numbers(column: pa.ChunkedArray, mark: str | None = None) -> Floats:
    """A column as floats, with NaN for each cell that is not a plain, finite number."""
    column = _decoded(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        parsed = column.cast(pa.float64(), safe=False)
    else:
        parsed = _parse_numbers(_as_text(column), mark)
    numbers = parsed.to_numpy()
    # Adding zero turns -0.0 into 0.0. They sort as equals, so their order would be arbitrary.
    return np.where(np.isfinite(numbers), numbers + 0.0, np.nan)


def as_labels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells as trimmed text, empty where null. A whole float is spelled as an integer."""
    column = _decoded(column)
    if pa.types.is_floating(column.type):
        numbers = as_numbers(column)
        whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < _EXACT_INTEGERS)
        integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        column = pc.if_else(whole, integers, _as_text(column))
        column = pc.if_else(np.isnan(numbers), "", column)
    return _composed(pc.utf8_trim_whitespace(_as_text(column)).fill_null(""))


def coded_labels(column: pa.ChunkedArray) -> tuple[list[str], NDArray[np.int32]]:
    """The distinct labels of a column, and each row's position among them."""
    cells, at = distinct_cells(column)
    labels, among = distinct_cells(as_labels(cells))
    return labels.to_pylist(), among[at]


def as_categories(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Labels in which the code 11 is one category, whether a file has it as `11` or `11.0`."""
    labels = as_labels(column)
    if not pc.any(pc.match_substring(labels, ".0")).as_py():
        return labels
    return pc.replace_substring_regex(labels, r"^(-?\d+)\.0+$", r"\1")


def category_key(category: str) -> str:
    """The same for spellings of a category that differ only in case, spaces or width."""
    return "".join(unicodedata.normalize("NFKC", category).casefold().split())


def respelled_categories(categories: pa.ChunkedArray, by_key: Mapping[str, str]) -> pa.ChunkedArray:
    """The categories in the spelling given for their keys. Unknown ones stay as they are."""
    distinct = pc.unique(categories).drop_null().to_pylist()
    spelled = [by_key.get(category_key(category), category) for category in distinct]
    if spelled == distinct:
        return categories
    return pa.chunked_array([spelled]).take(pc.index_in(categories, pa.array(distinct)))


def quoted(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells as a message shows them."""
    text = _as_text(_decoded(column)).fill_null("")
    return pc.utf8_slice_codeunits(pc.utf8_trim_whitespace(text), 0, _QUOTED_LENGTH)


def is_missing(column: pa.ChunkedArray, numbers: Floats, codes: Sequence[float | str]) -> Mask:
    """Which cells are null, blank, a word such as NA, or a declared code."""
    missing = np.isin(numbers, _numeric_codes(codes, column.type))
    others = np.flatnonzero(np.isnan(numbers))
    if others.size:
        words = [*BLANKS, *(code.strip().lower() for code in codes if isinstance(code, str))]
        labels, at = distinct_cells(column.take(others))
        missing[others] = pc.is_in(pc.utf8_lower(as_labels(labels)), pa.array(words)).to_numpy()[at]
    return missing


def _numeric_codes(codes: Sequence[float | str], stored_as: pa.DataType) -> Floats:
    numbers = as_numbers(pa.chunked_array([[str(code) for code in codes]], pa.string()))
    # A code such as -9999.9 is a different number once a file holds it in single precision.
    return numbers.astype(np.float32).astype(np.float64) if stored_as == pa.float32() else numbers


def _parse_numbers(text: pa.ChunkedArray, mark: str | None) -> pa.ChunkedArray:
    try:
        if mark != ",":
            text[:_TRIAL_CELLS].cast(pa.float64())  # A cast is slow to fail on a column of words.
            return text.cast(pa.float64())
        if not pc.any(pc.match_substring(text, ".")).as_py():
            return pc.replace_substring(text, ",", ".").cast(pa.float64())
    except pa.ArrowInvalid:
        pass  # Some cell needs the slower way.
    text, at = distinct_cells(text)
    text = with_ascii_digits(pc.utf8_trim_whitespace(text))
    pattern = number_pattern(mark) if mark else _NUMBER
    text = pc.if_else(pc.match_substring_regex(text, pattern), text, None)
    text = pc.replace_substring_regex(text, f"{GAPS}|[{'.' if mark == ',' else ','}]", "")
    text = pc.replace_substring(text, ",", ".") if mark == "," else text
    return text.cast(pa.float64()).take(at)


def distinct_cells(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, NDArray[np.int32]]:
    """The distinct cells of a column of text, and each row's position among them.

    Words repeat, and patterns are slow. A column of another type stays as it is.
    """
    if column.type not in (pa.string(), pa.large_string()):
        return column, np.arange(len(column), dtype=np.int32)
    coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return pa.chunked_array([coded.dictionary]), coded.indices.to_numpy()


def with_ascii_digits(text: pa.ChunkedArray) -> pa.ChunkedArray:
    if _holds(text, f"[{''.join(_TO_ASCII)}]"):
        for sign, plain in _TO_ASCII.items():
            text = pc.replace_substring(text, sign, plain)
    return text


def _composed(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """One spelling for an accented letter, which some systems store as two characters."""
    if not _holds(text, _COMBINING):
        return text
    distinct = pc.unique(text)
    composed = pa.array([unicodedata.normalize("NFC", each) for each in distinct.to_pylist()])
    return composed.take(pc.index_in(text, distinct))


def _holds(text: pa.ChunkedArray, beyond_ascii: str) -> bool:
    if pc.all(pc.string_is_ascii(text)).as_py():
        return False
    return bool(pc.any(pc.match_substring_regex(text, beyond_ascii)).as_py())


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # Lists, records or raw bytes.
        return pa.chunked_array([pa.nulls(len(column), pa.string())])


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
