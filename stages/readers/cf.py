"""What the CF conventions say a NetCDF variable's numbers mean."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

Attributes = Mapping[str, Any]

_SINCE = re.compile(
    r"\s*(?P<unit>[mun]s|[a-z_]+?)s?\s+(?:since|after|from|ref)\s+"
    r"(?P<year>-?\d{1,4})(?:-?(?P<month>\d\d?)(?:-?(?P<day>\d\d?))?)?"
    r"(?:[t\s]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?))?)?)?"
)
_MONTHS = {"year": 12, "yr": 12, "common_year": 12, "calendar_year": 12}
_MONTHS |= {"month": 1, "mon": 1, "calendar_month": 1}
_SECONDS = {
    spelling: seconds
    for spellings, seconds in {
        "week": 604_800.0,
        "day d": 86_400.0,
        "hour hr h": 3600.0,
        "minute min": 60.0,
        "second sec s": 1.0,
        "millisecond millisec msec ms": 1e-3,
        "microsecond microsec us": 1e-6,
        "nanosecond ns": 1e-9,
    }.items()
    for spelling in spellings.split()
}
_METRES = {
    spelling: metres
    for spellings, metres in {
        "m meter metre": 1.0,
        "km kilometer kilometre": 1000.0,
        "ft foot feet international_foot international_feet": 0.3048,
        "us_survey_foot us_survey_feet foot_us us-ft ftus": 1200 / 3937,
        "mi mile": 1609.344,
    }.items()
    for spelling in spellings.split()
}
_LENGTH = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)?[\s*]*([a-z][-a-z_ ]*?)s?")


def unpacked(stored: np.ndarray, attrs: Attributes) -> np.ma.MaskedArray:
    """The values after scale and offset, with fills and invalid ones masked.

    The library's own masking drops a bound of another type than its variable, or holds one that
    is in unpacked units against the packed numbers, and files have both.
    """
    from netCDF4 import default_fillvals

    kind = stored.dtype
    fills = [attrs.get("missing_value", ())]
    # Any byte may be data, so bytes have no default fill.
    fills.append(
        attrs.get("_FillValue", default_fillvals[kind.str[1:]] if kind.itemsize > 1 else ())
    )
    codes = np.concatenate([_numbers(each) for each in fills])
    with np.errstate(over="ignore"):
        masked = np.isin(stored, codes.astype(kind) if kind.kind == "f" else codes)
    if kind.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        stored = stored.view(kind.str.replace("i", "u"))
    values = stored
    if is_packed := bool(attrs.keys() & {"scale_factor", "add_offset"}):
        scale, offset = _numbers(attrs.get("scale_factor", 1)), _numbers(attrs.get("add_offset", 0))
        values = stored * scale[0] + offset[0]
    low, high = np.ravel(attrs["valid_range"]) if "valid_range" in attrs else (None, None)
    for key, bound, beyond in (("valid_min", low, np.less), ("valid_max", high, np.greater)):
        if (bound := np.ravel(attrs.get(key, bound))[0]) is None or not _numbers(bound).size:
            continue
        if is_packed and bound.dtype.kind == "f" != kind.kind:
            masked |= beyond(values, bound) & ~np.isclose(values, bound, rtol=1e-6, atol=0)
        elif kind.kind == "f" or (bound.dtype == kind != stored.dtype):
            masked |= beyond(stored, _numbers(bound).astype(kind).view(stored.dtype)[0])
        else:
            masked |= beyond(stored, _numbers(bound)[0])
    return np.ma.array(values, mask=masked | np.isnan(values))


def _numbers(attribute: Any) -> np.ndarray:
    """An attribute as floats. Some writers store numbers as text, and some store words."""
    try:
        return np.ravel(attribute).astype(float)
    except ValueError:
        return np.empty(0)


def is_time(attrs: Attributes) -> bool:
    return bool(_SINCE.match(str(attrs.get("units", "")).lower()))


def years_of(times: np.ma.MaskedArray, attrs: Attributes) -> np.ma.MaskedArray:
    """The year of each time, in the variable's calendar and in the zone of its reference date.

    Months and years are those of the calendar. That is what their writers mean, though UDUNITS
    gives them a fixed length.

    >>> years_of(np.ma.array([0, 5, 6]), {"units": "months since 2019-07-01"}).tolist()
    [2019, 2019, 2020]
    """
    since = _SINCE.match(str(attrs["units"]).lower())
    if not since or since["unit"] not in _MONTHS | _SECONDS:
        raise ValueError(f"the time unit '{attrs['units']}' is not known")
    year, month, day = (int(since[part] or 1) for part in ("year", "month", "day"))
    elapsed = np.where(np.ma.getmaskarray(times), np.nan, times.data.astype(float))
    if since["unit"] in _MONTHS:
        # Single precision leaves twelve twelfths a little short of a year.
        months = month - 1 + (day - 1) / 31 + elapsed * _MONTHS[since["unit"]] + 1e-4
        years = year + months // 12
    else:
        hour, minute, second = (int(since[part] or 0) for part in ("hour", "minute", "second"))
        seconds = elapsed * _SECONDS[since["unit"]] + 3600 * hour + 60 * minute + second
        years = _years_after((year, month, day), seconds, str(attrs.get("calendar", "standard")))
    known = np.abs(years) < 10**6
    return np.ma.array(np.where(known, years, 0).astype(np.int64), mask=~known)


def _years_after(date: tuple[int, int, int], seconds: np.ndarray, calendar: str) -> np.ndarray:
    """Each time is sought among the starts of years, which is faster than making it a date."""
    import cftime

    def midnight(year: int, month: int = 1, day: int = 1) -> Any:
        zero = True if date[0] == 0 else None
        return cftime.datetime(year, month, day, calendar=calendar.lower(), has_year_zero=zero)

    rough = date[0] + seconds / (86_400 * (360 if calendar == "360_day" else 365.25))
    rough = rough[(rough > 0) & (rough < 10_000)]
    if not rough.size:
        return np.full(len(seconds), np.nan)
    # The calendars' years differ by a day, which adds up to 20 years over this range.
    near = range(max(int(rough.min()) - 25, 1), int(rough.max()) + 27)
    starts = [(midnight(year) - midnight(*date)).total_seconds() for year in near]
    return np.array([np.nan, *near[:-1], np.nan])[np.searchsorted(starts, seconds, "right")]


def metres_in(attrs: Attributes) -> float | None:
    """The length of a variable's unit, if it has one that is a length.

    >>> [metres_in({"units": unit}) for unit in ("Kilometers", "100 km", "feet", "radian")]
    [1000.0, 100000.0, 0.3048, None]
    """
    found = _LENGTH.fullmatch(str(attrs.get("units", "")).strip().lower())
    metres = found and _METRES.get(found[2].replace(" ", "_"))
    return float(found[1] or 1) * metres if found and metres else None
