"""Longitudes and latitudes written with minutes, seconds or a hemisphere."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stages.parsing.cells import Floats, as_labels, with_ascii_digits

# O is east in German and west in French and Spanish, so it is not among them.
_HEMISPHERES = {
    "N": ("n", "north", "北緯"),
    "S": ("s", "south", "南緯"),
    "E": ("e", "east", "東経"),
    "W": ("w", "west", "西経"),
}
_LETTER = "|".join(word for words in _HEMISPHERES.values() for word in words)
_FRACTION = r"(?:[.,]\d+)?"
_DEGREE_SIGN = r"(?:[°º˚度]|deg(?:rees?)?|d)"
_MINUTE_SIGN = r"(?:['\x{2032}\x{2019}\x{2018}\x{b4}分]|min)"
_SECOND_SIGN = r"(?:[\x{22}\x{2033}\x{201d}\x{201c}秒]|['\x{2032}\x{2019}\x{b4}]{2}|sec)"
_ANGLE = (
    rf"(?i)^(?P<before>{_LETTER})? ?(?P<sign>[-+])? ?(?P<degrees>\d{{1,3}}{_FRACTION})"
    rf"(?:(?: ?{_DEGREE_SIGN} ?|[-: ])(?P<minutes>[0-5]?\d{_FRACTION})"
    rf"(?:(?: ?{_MINUTE_SIGN} ?|[-: ])(?P<seconds>(?:[0-5]?\d{_FRACTION}|60(?:[.,]0+)?))"
    rf" ?{_SECOND_SIGN}?| ?{_MINUTE_SIGN})?| ?{_DEGREE_SIGN})?,? ?(?P<after>{_LETTER})?$"
)
# 12-34 may be a range, and the s of 35°36'18s may be seconds or the south.
_UNCLEAR = r"^[-+]?\d+[- ]\d+$|['\x{2032}] ?[\d.,]+s$"


@dataclass(frozen=True)
class Angles:
    degrees: Floats
    """NaN for a cell that is no angle."""
    hemispheres: NDArray[np.str_]
    """N, S, E, W or nothing."""


def read_angles(column: pa.ChunkedArray) -> Angles:
    """
    >>> read_angles(pa.chunked_array([["35°30'S", "E 139 45", "-0:15:00", "35°61'"]])).degrees
    array([-35.5 , 139.75,  -0.25,    nan])
    """
    text = pc.replace_substring_regex(with_ascii_digits(as_labels(column)), r"[\s\pZ]+", " ")
    # After minutes marked m, an s marks the seconds and is not the south.
    text = pc.replace_substring_regex(text, r"(\d)m ?([\d.,]+)s", "\\1'\\2\"")
    found = pc.extract_regex(pc.replace_substring_regex(text, r"(\d)m\b", r"\1'"), _ANGLE)
    degrees, minutes, seconds = (_part(found, name) for name in ("degrees", "minutes", "seconds"))
    before, sign, after = (
        pc.utf8_lower(pc.struct_field(found, name)).fill_null("")
        for name in ("before", "sign", "after")
    )
    word = pc.binary_join_element_wise(before, after, "")
    hemispheres = np.full(len(text), "", "U1")
    for letter, words in _HEMISPHERES.items():
        hemispheres[pc.is_in(word, pa.array(words)).to_numpy()] = letter
    minus = pc.equal(sign, "-").to_numpy()
    unread = minus & np.isin(hemispheres, ["N", "E"])
    unread |= (hemispheres == "") & pc.not_equal(word, "").to_numpy()
    unread |= (degrees % 1 > 0) & ~np.isnan(minutes) | (minutes % 1 > 0) & ~np.isnan(seconds)
    unread |= pc.match_substring_regex(text, _UNCLEAR).to_numpy()
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    signed = np.where(minus | np.isin(hemispheres, ["S", "W"]), -size, size) + 0.0
    return Angles(np.where(unread, np.nan, signed), np.where(unread, "", hemispheres))


def _part(found: pa.ChunkedArray, name: str) -> Floats:
    text = pc.replace_substring(pc.struct_field(found, name), ",", ".")
    return np.asarray(pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64()).to_numpy())
