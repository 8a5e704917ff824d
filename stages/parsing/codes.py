"""Numbers and words that publishers write where they have no value."""

import re

import numpy as np

from stages.parsing.cells import Floats

NO_DATA_WORDS: tuple[str, ...] = (
    "-",
    "--",
    "---",
    "\u2013",
    "\u2014",
    ".",
    "..",
    "...",
    "\u2026",
    ":",
    "?",
    "*",
    "**",
)
NO_DATA_WORDS += (
    "***",
    "m",
    "x",
    "n.a.",
    "n.a",
    "k.a.",
    "none",
    "missing",
    "no data",
    "nodata",
    "欠測",
)

_NEVER_MEASURED = (-99999, -9999.9, -9999, -999.9, -999)
# Runs of one digit, the ends of the integer types, and the fill values of NetCDF and rasters.
_CODE = re.compile(
    r"-9+(\.9+)?|99+(\.9+)?|-(7{3,}|8{3,}|6{3,})|-999+8|-1|-3276[78]|32767|65535|-?214748364[78]"
    r"|-?(1|9\.9+|9\.969\d*|3\.4\d*|1\.7\d*)e\+[23]\d+"
)
_LEAST_REPEATS, _NEIGHBOURS, _SPIKE = 5, 5, 10


def is_like_a_code(number: float) -> bool:
    """
    >>> [is_like_a_code(each) for each in (-9, -99.9, 9999, -32768, 1e20, 9, -90, 12.5)]
    [True, True, True, True, True, False, False, False]
    """
    # Six digits undo the rounding of a code such as -99.9 in single precision.
    digits = 12 if number == round(number) else 6
    return _CODE.fullmatch(f"{number:.{digits}g}") is not None


def codes_among(numbers: Floats, may_be_negative: bool = False) -> list[float]:
    """The numbers that look like codes for no data, and stand apart from the others.

    A coordinate `may_be_negative` however many of its column are positive.

    >>> codes_among(np.array([4.1, 5.3, -9, 6.2, -9])), codes_among(np.arange(-12.0, 12))
    ([-9.0], [])
    """
    distinct, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    # A code is at one end of the column, or else is repeated.
    is_code = (counts >= _LEAST_REPEATS) | np.isin(distinct, _NEVER_MEASURED)
    is_code[:_NEIGHBOURS] = is_code[-_NEIGHBOURS:] = True
    is_code[is_code] = [is_like_a_code(each) for each in distinct[is_code].tolist()]
    others, repeats = distinct[~is_code], counts[~is_code]
    return [
        code if code == round(code) else float(f"{code:.6g}")
        for code, count in zip(distinct[is_code].tolist(), counts[is_code].tolist(), strict=True)
        if code in _NEVER_MEASURED or _stands_apart(code, count, others, repeats, may_be_negative)
    ]


def _stands_apart(
    code: float, count: int, others: Floats, repeats: np.ndarray, may_be_negative: bool
) -> bool:
    if len(others) < 2:
        return False
    low, high = others[0], others[-1]
    if code > 0:  # Prices and scores often end in nines, so only a wide gap counts.
        return bool(code - high > high - low and code > 2 * high) and (count > 1 or code >= 9999)
    if max(low - code, code - high) > high - low and not 2 * low <= code <= high / 2:
        return True
    if may_be_negative:
        return False
    at = int(np.searchsorted(others, code))
    usual = repeats[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
    if low >= 0:
        # Among whole degrees of temperature, -1 is just the next one down.
        has_fractions = bool((others[:100] % 1).any())
        return code != -1 or (count > 1 and has_fractions) or count > usual.max()
    return code != -1 and count >= max(_LEAST_REPEATS, _SPIKE * usual.max())
