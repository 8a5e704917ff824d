"""How a file writes its columns: their units, hemispheres and dates.

A column is read one way throughout, which only all its cells can settle. So a file is first read
as plain numbers and full dates while a `Census` counts what else it holds, and is read again if
that calls for another `Notation`. A clean file is read once, and task sizes change nothing.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from stages.columns import LAST_YEAR
from stages.contract import InputError
from stages.parsing.angles import read_angles
from stages.parsing.cells import (
    Floats,
    Mask,
    Sides,
    as_numbers,
    is_missing,
    is_undetected,
    quoted,
    read_amounts,
)
from stages.parsing.dates import CENTURY_START, CONVENTIONS, DateCells, distinct_dates, plain_years
from stages.readers.decimals import CURRENCY
from stages.readers.reading import Reading
from stages.readers.table import Batch

BRACKETED = "is in brackets"
CROSSED = "names a hemisphere of the other axis"
NO_LIMIT = "is beyond a limit that it does not give (write the limit, as in <0.5)"

_BARE, _WORDS, _HEMISPHERE, _BARE_LIMIT = "", "<words>", "<hemisphere>", "<limit>"
_TYPOS = 0.02
"""The share of a column that may fail a convention without ruling it out."""
_WORDS_AMONG_AMOUNTS = 0.1
"""Beyond this share, a covariate with cells such as `2LDK` holds categories."""
_MULTIPLE = re.compile(r"[%‰千万億]|(?<![A-Za-z/])(?:[kKMB]|mn|bn|[Mm]io|million|thousand)\b")


@dataclass(frozen=True)
class Notation:
    """What is settled about a file, by the catalog or by a census."""

    block: str = "source"
    dates: str | None = None
    brackets: str | None = None
    century_start: int = CENTURY_START
    units: Mapping[str, str] = field(default_factory=dict)
    lettered: frozenset[str] = frozenset()
    """The coordinates whose sign is in a hemisphere's letter."""

    @classmethod
    def declared(cls, reading: Reading, years: tuple[int, int] | None = None) -> "Notation":
        """Two-digit years fall in the usual century, moved if need be to cover `years`."""
        start = CENTURY_START
        if years and years[0] >= 1000 and years[1] - years[0] < 100:
            start = min(max(start, years[1] - 99), years[0])
        return cls(reading.block, reading.dates, reading.brackets, start)


@dataclass
class Census:
    """The ways in which some rows of a file are written."""

    forms: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """For each column of numbers, the cells with each unit."""
    stated_years: int = 0
    years: defaultdict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    """For each convention, the years that it finds in the cells that state none."""
    first_date: tuple[int, str, str] | None = None
    """The line, column and text of the first such cell."""
    notes: set[str] = field(default_factory=set)

    def add(self, later: "Census") -> None:
        for name, forms in later.forms.items():
            self.forms[name].update(forms)
        for convention, years in later.years.items():
            self.years[convention].update(years)
        self.stated_years += later.stated_years
        self.first_date = self.first_date or later.first_date
        self.notes |= later.notes

    @property
    def counted(self) -> set[str]:
        """The columns that hold any number but zero."""
        return {name for name, forms in self.forms.items() if forms.total() > forms[_WORDS]}

    def settle(self, declared: Notation, file: str, covariates: Collection[str] = ()) -> Notation:
        """Each column takes the form that most of its cells have."""
        forms = {name: self._form(name, name in covariates) for name in self.forms}
        return replace(
            declared,
            dates=declared.dates or self._convention(file, declared.block),
            units={name: form for name, form in forms.items() if form not in (_BARE, _HEMISPHERE)},
            lettered=frozenset(name for name, form in forms.items() if form == _HEMISPHERE),
        )

    def _form(self, name: str, may_be_categories: bool) -> str:
        counts = self.forms[name]
        form = max(sorted({_BARE, *counts} - {_WORDS, _BARE_LIMIT}), key=counts.__getitem__)
        others = counts.total() - counts[form] - counts[_BARE]
        is_categories = may_be_categories and others > _WORDS_AMONG_AMOUNTS * counts.total()
        return _BARE if is_categories else form

    def _convention(self, file: str, block: str) -> str | None:
        most = max((years.total() for years in self.years.values()), default=0)
        if not self.first_date or most < self.stated_years:
            return None
        rivals = [name for name in CONVENTIONS if self.years[name].total() >= (1 - _TYPOS) * most]
        if all(self.years[name] == self.years[rivals[0]] for name in rivals):
            return rivals[0]
        line, column, cell = self.first_date
        choices = " or ".join(
            f"{name} ({CONVENTIONS[name].meaning}: {min(years)} to {max(years)})"
            for name in rivals
            if (years := self.years[name])
        )
        raise InputError(
            f"{file}, line {line}: {column} is '{cell}', and the column can be read in more than "
            f"one way. Set {block}.dates to {choices}."
        )


def are_comparable(unit: str, other: str) -> bool:
    """Whether amounts may be pooled. One with no unit may, unless the other's is a multiple.

    >>> are_comparable("$", ""), are_comparable("$", "€"), are_comparable("%", "")
    (True, False, False)
    """
    return unit == other or not ((unit and other) or _MULTIPLE.search(unit or other))


@dataclass(frozen=True)
class Parsed:
    """A column as numbers, with NaN for each cell that gives none."""

    numbers: Floats
    missing: Mask
    faults: Mapping[str, Mask] = field(default_factory=dict)
    """What is wrong with some of those cells, where more can be said than that."""


@dataclass
class CellReader:
    """Reads the columns of a batch in its file's notation, and takes their census."""

    batch: Batch
    notation: Notation = field(default_factory=Notation)
    missing_codes: tuple[float | str, ...] = ()
    census: Census = field(default_factory=Census)

    def amounts(self, name: str) -> Parsed:
        """Numbers, which may share a currency sign or a unit."""
        return self._amounts(name, limits=False)[0]

    def values(self, name: str) -> tuple[Parsed, Sides]:
        """Amounts among which some may be detection limits, such as `<0.35`."""
        parsed, censored = self._amounts(name, limits=True)
        unread = np.isnan(parsed.numbers) & ~parsed.missing & (censored == 0)
        if unread.any():
            unread[unread] = is_undetected(self.batch.cells[name].filter(unread))
        return replace(parsed, faults={**parsed.faults, NO_LIMIT: unread}), censored

    def _amounts(self, name: str, limits: bool) -> tuple[Parsed, Sides]:
        if doubt := self.batch.decimals.doubts.get(name):
            raise InputError(doubt)
        numbers, missing, rest = self._plain(name)
        unit, forms = self.notation.units.get(name, _BARE), self.census.forms[name]
        bare = ~np.isnan(numbers) & ~missing & (numbers != 0)  # Zero is zero in any unit.
        forms[_BARE] += int(bare.sum())
        foreign = bare & bool(unit and not re.fullmatch(CURRENCY, unit))
        bracketed, censored = np.zeros(len(numbers), bool), np.zeros(len(numbers), np.int8)
        if rest.size:
            column = self.batch.cells[name].take(rest)
            found = read_amounts(column, self.batch.decimals.mark(name), limits)
            is_amount = ~np.isnan(found.numbers)
            censored[rest] = found.censored * is_amount
            # Laboratories often leave the unit off a limit.
            bare_limit = (censored[rest] != 0) & (found.units == _BARE)
            forms.update(np.where(bare_limit, _BARE_LIMIT, found.units)[is_amount].tolist())
            forms[_WORDS] += int((~is_amount).sum())
            foreign[rest] = is_amount & (found.units != unit) & ~bare_limit
            numbers[rest], bracketed[rest] = found.numbers, found.bracketed & is_amount
            self._apply_brackets(name, numbers, bracketed)
            if is_amount.any():
                missing |= self._missing(name, numbers) & ~foreign & (censored == 0)
        numbers[foreign] = np.nan
        if unit:
            self.census.notes.add(f"{name} is read as numbers in {unit}")
        faults = {BRACKETED: bracketed & np.isnan(numbers) & ~foreign}
        faults |= {f"is not in {unit}, like the rest of its column": foreign} if unit else {}
        return Parsed(numbers, missing, faults), censored

    def _apply_brackets(self, name: str, numbers: Floats, bracketed: Mask) -> None:
        """Accountants bracket what is negative, and statistical offices what is provisional."""
        is_money = re.search(CURRENCY, self.notation.units.get(name, _BARE))
        meaning = self.notation.brackets or ("negative" if is_money else None)
        numbers[bracketed] *= {"negative": -1, "positive": 1, None: np.nan}[meaning]
        numbers += 0.0
        if meaning and bracketed.any():
            self.census.notes.add(f"{name} is read as {meaning} where it is in brackets")

    def degrees(self, name: str, hemispheres: str) -> Parsed:
        """Numbers or angles. `hemispheres` are the two letters that belong on this axis."""
        numbers, missing, rest = self._plain(name)
        bare = ~np.isnan(numbers) & ~missing
        if bare.any() and (doubt := self.batch.decimals.doubts.get(name)):
            raise InputError(doubt)
        letters, faults = np.full(len(numbers), "", "U1"), {}
        if rest.size:
            column = self.batch.cells[name].take(rest)
            angles = read_angles(column)
            numbers[rest], letters[rest] = angles.degrees, angles.hemispheres
            if not np.isnan(angles.degrees).all():
                self.census.notes.add(f"{name} is read as degrees, minutes, seconds or hemispheres")
            faults[CROSSED] = ~np.isin(letters, ["", *hemispheres])
            faults[BRACKETED] = self._signed_otherwise(name, numbers, missing)
        lettered = letters != ""
        unlettered = ~lettered & ~missing & (numbers > 0)
        self.census.forms[name].update(
            {_BARE: int(unlettered.sum()), _HEMISPHERE: int(lettered.sum())}
        )
        if name in self.notation.lettered:
            numbers[unlettered] = np.nan
            faults["names no hemisphere, unlike the rest of its column"] = unlettered
        return Parsed(numbers, missing, faults)

    def _signed_otherwise(self, name: str, numbers: Floats, missing: Mask) -> Mask:
        """Fill in the numbers in brackets or with a minus after them. Give those left open."""
        bracketed = np.zeros(len(numbers), bool)
        if (rest := np.flatnonzero(np.isnan(numbers) & ~missing)).size:
            found = read_amounts(self.batch.cells[name].take(rest), self.batch.decimals.mark(name))
            numbers[rest] = np.where(found.units == _BARE, found.numbers, np.nan)
            bracketed[rest] = found.bracketed & ~np.isnan(numbers[rest])
            self._apply_brackets(name, numbers, bracketed)
        return bracketed & np.isnan(numbers)

    def planar(self, name: str) -> Parsed:
        """Coordinates in a projected system, whose unit no cell may contradict."""
        if doubt := self.batch.decimals.doubts.get(name):
            raise InputError(doubt)
        numbers, missing, _ = self._plain(name)
        return Parsed(numbers, missing, {BRACKETED: self._signed_otherwise(name, numbers, missing)})

    def years(self, name: str) -> Parsed:
        column, years = self.batch.cells[name], plain_years(self.batch, name)
        missing = is_missing(column, years, ())
        convention = CONVENTIONS.get(self.notation.dates or "")
        plain, unclear = ~np.isnan(years), np.zeros(len(years), bool)
        self.census.stated_years += int(plain.sum())
        if self.notation.dates == "two_digits":
            start = self.notation.century_start
            years = np.where(years < 100, start + (years - start) % 100, years)
        elif convention and not pa.types.is_temporal(column.type):
            # Among day numbers, 2013 could be a year or a day in 1905.
            unclear = plain & ((years < 1000) | convention.counts_time)
            years[unclear] = np.nan
        if (rest := np.flatnonzero(~plain & ~missing)).size:
            years[rest], unclear[rest] = self._dates(name, rest)
        fault = f"is not a date like the rest of its column (see {self.notation.block}.dates)"
        return Parsed(years, missing, {fault: unclear & np.isnan(years)})

    def _dates(self, name: str, rows: np.ndarray) -> tuple[Floats, Mask]:
        """The years in some rows, and which of the rows need a convention."""
        mark, start = self.batch.decimals.mark(name), self.notation.century_start
        cells, at = distinct_dates(self.batch.cells[name].take(rows), mark, start)
        years, told = cells.stated()
        self.census.stated_years += int((~np.isnan(years[at])).sum())
        self.census.notes |= {f"{name} is read as {how}" for how in told if told[how].any()}
        unclear = self._count_conventions(cells, np.isnan(years), np.bincount(at))[at]
        if unclear.any():
            row = rows[unclear][0]
            cell = quoted(self.batch.cells[name].take([row]))[0].as_py()
            self.census.first_date = int(self.batch.lines[row]), name, cell
        if convention := CONVENTIONS.get(self.notation.dates or ""):
            own = convention.years(cells)
            wins = ~np.isnan(own) & (np.isnan(years) | ~np.isnan(cells.numbers))
            years = np.where(wins, own, years)
            century = f", two digits as {start} to {start + 99}"
            self.census.notes.add(
                f"{name} is read as {convention.meaning}"
                + century * (not convention.counts_time and self.notation.dates != "decimal")
            )
        return years[at], unclear & ~(cells.numbers[at] <= LAST_YEAR)  # 2013.5 is just no year.

    def _count_conventions(self, cells: DateCells, open_cells: Mask, sizes: np.ndarray) -> Mask:
        """Add what each convention makes of the open cells. Give those that any can read."""
        readable = np.zeros(len(sizes), bool)
        if not open_cells.any():
            return readable
        cells = replace(
            cells, text=cells.text.filter(open_cells), numbers=cells.numbers[open_cells]
        )
        for name, convention in CONVENTIONS.items():
            years, likely = convention.years(cells), np.zeros(len(cells.text), bool)
            for first, last in convention.likely:
                likely |= (years >= first) & (years <= last)
            counts = np.bincount(years[likely].astype(int), sizes[open_cells][likely])
            self.census.years[name].update({int(y): int(counts[y]) for y in np.flatnonzero(counts)})
            readable[open_cells] |= likely
        return readable

    def missing(self, name: str) -> Mask:
        return self._plain(name)[1]

    def _plain(self, name: str) -> tuple[Floats, Mask, np.ndarray]:
        """The plain numbers, the missing cells, and the positions of the other cells."""
        numbers = as_numbers(self.batch.cells[name], self.batch.decimals.mark(name))
        missing = self._missing(name, numbers)
        return numbers, missing, np.flatnonzero(np.isnan(numbers) & ~missing)

    def _missing(self, name: str, numbers: Floats) -> Mask:
        return is_missing(self.batch.cells[name], numbers, self.missing_codes)
