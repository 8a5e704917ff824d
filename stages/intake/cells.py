"""Columns of any type as numbers, years or labels. A cell's result never depends on another's."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stages.intake.source import LAST_YEAR

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null")
_EXACT_INTEGERS = 2.0**53


def as_numbers(column: pa.ChunkedArray) -> Floats:
    """The cells as floats, with NaN for each that is not a finite number."""
    column = _decoded(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        parsed = column.cast(pa.float64(), safe=False)
    else:
        parsed = _parse_numbers(_as_text(column))
    numbers = parsed.to_numpy()
    # Adding zero turns -0.0 into 0.0. They sort as equals, so their order would be arbitrary.
    return np.where(np.isfinite(numbers), numbers + 0.0, np.nan)


def as_years(column: pa.ChunkedArray) -> Floats:
    """Whole numbers and typed dates as years, with NaN for anything else."""
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        column = pc.year(column)
    years = as_numbers(column)
    return np.where((years == np.floor(years)) & (years >= 0) & (years <= LAST_YEAR), years, np.nan)


def as_labels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells as trimmed text, empty where null. A whole float is spelled as an integer."""
    column = _decoded(column)
    if pa.types.is_floating(column.type):
        numbers = as_numbers(column)
        whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < _EXACT_INTEGERS)
        integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        column = pc.if_else(whole, integers, _as_text(column))
        column = pc.if_else(np.isnan(numbers), "", column)
    return pc.utf8_trim_whitespace(_as_text(column)).fill_null("")


def as_levels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Labels in which the code 11 is one level, whether a file has it as `11` or `11.0`."""
    labels = as_labels(column)
    if not pc.any(pc.match_substring(labels, ".0")).as_py():
        return labels
    return pc.replace_substring_regex(labels, r"^(-?\d+)\.0+$", r"\1")


def is_missing(column: pa.ChunkedArray, numbers: Floats, codes: Sequence[float | str]) -> Mask:
    """Which cells are null, blank, a word such as NA, or a declared code."""
    missing = np.isin(numbers, _numeric_codes(codes, column.type))
    others = np.flatnonzero(np.isnan(numbers))
    if others.size:
        words = [*_BLANKS, *(code.strip().lower() for code in codes if isinstance(code, str))]
        labels = pc.utf8_lower(as_labels(column.take(others)))
        missing[others] = pc.is_in(labels, pa.array(words)).to_numpy()
    return missing


def _numeric_codes(codes: Sequence[float | str], stored_as: pa.DataType) -> Floats:
    numbers = as_numbers(pa.chunked_array([[str(code) for code in codes]], pa.string()))
    # A code such as -9999.9 is a different number once a file holds it in single precision.
    return numbers.astype(np.float32).astype(np.float64) if stored_as == pa.float32() else numbers


def _parse_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.utf8_trim_whitespace(text)
        return pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # Lists, records or raw bytes.
        return pa.chunked_array([pa.nulls(len(column), pa.string())])


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
