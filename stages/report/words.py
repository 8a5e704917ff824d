"""Numbers, lists and paths as a reader would write them."""

import math
from collections.abc import Iterable
from itertools import groupby
from pathlib import PureWindowsPath

import numpy as np

from haarcast.observation.transforms import Transform, transform_named

MINUS = "\N{MINUS SIGN}"
DASH = "\N{EN DASH}"

_LARGEST = 1e304


def number(value: float | None, digits: int = 3) -> str:
    """With that many significant digits, or all those before the point.

    >>> [number(each) for each in (0.5, 1234567.8, 2.5e-7, 0)]
    ['0.500', '1,234,568', '2.5e-07', '0']
    """
    if value is None or not math.isfinite(value):
        return DASH
    if not value:
        return "0"
    power = math.floor(math.log10(abs(value)))
    style = f",.{max(digits - 1 - power, 0)}f" if -4 <= power < 10 else f".{digits}g"
    return (MINUS if value < 0 else "") + format(abs(value), style)


def measured(value: float | None, digits: int) -> str:
    """As `number`, but without the zeros that the source never had.

    >>> measured(84400.0, 6), measured(0.25, 6), measured(2.5e-10, 6)
    ('84,400', '0.25', '2.5e-10')
    """
    text = number(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def change(difference: float, transform: str, *, signed: bool = True) -> str:
    """A difference on the transformed scale, as a percentage or in the source's units.

    >>> change(0.1, "log"), change(10, "log_return", signed=False), change(1234.5, "none")
    ('+10.5%', '10.5%', '+1,234')
    """
    scale = transform_named(transform)
    size = (
        f"{abs(100 * (_original(difference, scale) - 1)):,.1f}%"
        if scale.is_log
        else number(abs(difference))
    )
    is_signed = signed and size not in ("0", "0.0%")
    return ("+" if difference > 0 else MINUS) * is_signed + size


def level(value: float, transform: str) -> str:
    """A value on the scale of `none` or `log`, in the source's units.

    >>> level(11.0, "log"), level(11.0, "none")
    ('59,900', '11.00')
    """
    scale = transform_named(transform)
    return rounded(_original(value, scale)) if scale.is_log else number(value, 4)


def rounded(value: float) -> str:
    """Write an estimate to three significant digits, however large it is.

    >>> rounded(1234567.8)
    '1,230,000'
    """
    return number(float(f"{value:.3g}"))


def _original(level: float, transform: Transform) -> float:
    with np.errstate(over="ignore"):
        return min(float(transform.to_original(np.array(level))), _LARGEST)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def share(fraction: float | None) -> str:
    if fraction is None:
        return DASH
    return (
        "under 0.1%" if 0 < fraction < 0.001 else f"{100 * fraction:.1f}".removesuffix(".0") + "%"
    )


def listed(items: Iterable[object]) -> str:
    """
    >>> listed("abc"), listed("a")
    ('a, b and c', 'a')
    """
    names = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def spans(years: Iterable[int]) -> str:
    """
    >>> spans([2001, 2002, 2003, 2007])
    '2001 to 2003 and 2007'
    """
    groups = groupby(enumerate(sorted(years)), key=lambda pair: pair[1] - pair[0])
    runs = [[year for _, year in group] for _, group in groups]
    return listed(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)


def short_path(path: str) -> str:
    """Only the name of a file outside the project, as a page gets passed around.

    >>> short_path("data/a.csv"), short_path("../../home/me/a.csv"), short_path("/home/me/a.csv")
    ('data/a.csv', '…/a.csv', '…/a.csv')
    """
    parsed = PureWindowsPath(path)  # It splits at both kinds of slash.
    return f"…/{parsed.name}" if parsed.anchor or ".." in parsed.parts else path
