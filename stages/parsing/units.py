"""The names of units of measurement, as a column of units has them."""

import re
import unicodedata

_SPELLINGS = {
    "ug": r"μg|mcg|microgram(me)?s?",
    "mg": r"milligram(me)?s?",
    "ng": r"nanogram(me)?s?",
    "kg": r"kilogram(me)?s?|kilos?|kgs",
    "g": r"gram(me)?s?",
    "t": r"tonnes?",
    "lb": r"lbs|pounds?",
    "l": r"lit(er|re)s?|dm3",
    "m3": r"cubic met(er|re)s?",
    "m2": r"square met(er|re)s?|sq ?m",
    "ft2": r"square f(oo|ee)t|sq ?ft",
    "mm": r"millimet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "m": r"met(er|re)s?",
    "ft": r"f(oo|ee)t",
    "in": r"inch(es)?",
    "ppm": r"parts per million|ppmv",
    "ppb": r"parts per billion|ppbv",
    "c": r"(deg(rees?)?[ _]?)?celsius|deg(rees?)?[ _]?c",
    "f": r"(deg(rees?)?[ _]?)?fahrenheit|deg(rees?)?[ _]?f",
    "k": r"kelvin",
    "%": r"percent|pct",
    "/": r"per",
}
_SAME_SIZE = {"mg/l": "ppm", "mg/kg": "ppm", "ug/g": "ppm", "ug/l": "ppb", "ug/kg": "ppb"}
_OTHER_UNITS = (
    "ppt|ntu|ftu|fnu|psu|cfs|pa|hpa|kpa|mb|mbar|bar|psi|mph|kph|kn|knots?|mi|miles?|yd|oz|ml|gal"
    "|ha|acres?|tons?|db|kwh|mwh|count|number|individuals|fraction|‰|[$€£¥円]"
    "|usd|eur|gbp|jpy|cny|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|inr|krw|brl|mxn|zar|yen"
)
_UNIT = re.compile(rf"(?:{'|'.join(_SPELLINGS)}|{_OTHER_UNITS})(?:\(.*\))?|[^\W\d].*/.*[^\W\d].*")


def unit_key(unit: str) -> str:
    """The same for the usual spellings of one unit.

    >>> {unit_key(each) for each in ("µg/m³", "ug m-3", "UG.M-3", "Micrograms per cubic meter")}
    {'ug/m3'}
    """
    key = unicodedata.normalize("NFKC", unit).casefold().replace("\u2212", "-")
    key = re.sub(r"[°^]|\*\*", "", key)
    for short, spellings in _SPELLINGS.items():
        key = re.sub(rf"\b(?:{spellings})\b", short, key)
    key = re.sub(r"[ .·*]([a-z]+)-(?:1|(\d))", r"/\1\2", key)
    key = "".join(key.split())
    return _SAME_SIZE.get(key, key)


def is_unit(text: str) -> bool:
    """Whether some text is a well-known unit, or one amount per another.

    >>> [is_unit(each) for each in ("ppm", "°F", "pCi/L", "4B", "Sandstone")]
    [True, True, True, False, False]
    """
    return _UNIT.fullmatch(unit_key(text)) is not None
