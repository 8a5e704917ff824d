"""The years of a table that has one column of values for each year."""

from collections.abc import Iterable, Sequence

from stages.contract import InputError
from stages.ingest.source import Source
from stages.parsing.notation import Notation
from stages.readers.header import YEAR, year_columns
from stages.readers.table import TableFile


def value_columns(table: TableFile, source: Source) -> list[str]:
    """The value's column, or its column for each year."""
    template = source.columns.value
    if not source.columns.is_wide:
        return [template]
    if not (digits := year_columns(table.columns, template)):
        raise InputError(
            f"{table.name} has no column like '{template}' with a year of four or two digits. "
            f"It has: {', '.join(table.columns)}. Correct source.columns.value."
        )
    years = column_years(table.columns, source)
    # 28, 29, 30, 31 would be read as 2028, 2029, 1930, 1931.
    if source.years is None and _span(years.values()) > _span(map(int, digits.values())):
        first, last = sorted(years, key=years.__getitem__)[:: len(years) - 1]
        raise InputError(
            f"{table.name}: the century of '{first}' and '{last}' cannot be told. "
            "Set source.years to the first and last year."
        )
    return list(digits)


def measured_columns(table: TableFile, source: Source) -> list[str]:
    """Name the columns of the values and of their errors, for every year of a wide table."""
    columns = source.columns
    years = year_columns(value_columns(table, source), columns.value).values()
    by_year = [columns.in_year(digits) for digits in years] or [columns]
    return [name for each in by_year for name in each.measured.values()]


def column_years(names: Sequence[str], source: Source) -> dict[str, int]:
    """The year of each column of values. Two digits get their century as those of a date do."""
    start = Notation.declared(source, source.years and source.years_read).century_start
    return {
        name: int(digits)
        if len(digits) == 4 or source.dates == "years"
        else start + (int(digits) - start) % 100
        for name, digits in year_columns(names, source.columns.value).items()
    }


def notes_on_years(names: Sequence[str], source: Source) -> list[str]:
    """What was made of the columns whose years have two digits."""
    template, years = source.columns.value, column_years(names, source)
    if short := [name for name in years if name != template.replace(YEAR, str(years[name]))]:
        ends = dict.fromkeys(pick(short, key=years.__getitem__) for pick in (min, max))
        return [", and ".join(f"{name} is read as the year {years[name]}" for name in ends)]
    if unread := year_columns([name for name in names if name not in years], template):
        return [f"{', '.join(unread)} is not read, as other columns have years of four digits"]
    return []


def _span(years: Iterable[int]) -> int:
    listed = list(years)
    return max(listed) - min(listed)
