"""Matching a file's column names with the catalog's."""

import re
import unicodedata
from collections.abc import Sequence

YEAR = "{year}"
"""In a wanted name, this stands for any four digits: the file has one such column a year."""


def respell(names: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """The names, spelled as wanted where they differ only in how they were typed.

    That is letter case, Unicode form, outer spaces, and a space for an underscore.

    >>> respell([" Lon", "X", "x", "Price 2013"], ["lon", "x", "price_{year}"])
    ('lon', 'X', 'x', 'price_2013')
    """
    spelled = [*wanted]
    for template in wanted:
        spelled += [template.replace(YEAR, year) for year in _years(names, template).values()]
    absent = {_folded(name): name for name in spelled if name not in names}
    return tuple(name if name in spelled else absent.get(_folded(name), name) for name in names)


def matching(names: Sequence[str], wanted: str) -> list[str]:
    """Those of the names that a wanted name means."""
    if YEAR in wanted:
        return list(_years(names, wanted))
    return [name for name in names if _folded(name) == _folded(wanted)]


def year_columns(names: Sequence[str], template: str) -> dict[str, int]:
    """The year of each name that fits a template such as `price_{year}`."""
    years = _years(names, template)
    return {name: int(year) for name, year in years.items() if name == template.replace(YEAR, year)}


def _years(names: Sequence[str], template: str) -> dict[str, str]:
    if YEAR not in template:
        return {}
    before, _, after = _folded(template).partition(YEAR)
    pattern = re.compile(f"{re.escape(before)}([0-9]{{4}}){re.escape(after)}")
    return {name: found[1] for name in names if (found := pattern.fullmatch(_folded(name)))}


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).replace("_", " ")
