"""Checking the rows of a table, each against the first rule that it breaks."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from haarcast.trend.covariates import LARGEST
from stages.columns import LAST_YEAR
from stages.contract import InputError
from stages.parsing.cells import Floats, Mask, Sides, as_categories, quoted
from stages.parsing.notation import BRACKETED, CROSSED, NO_LIMIT, CellReader, Parsed
from stages.projection import off_the_globe, why_off_the_globe
from stages.rejections import RAGGED


@dataclass(frozen=True)
class Broken:
    """The rows that break one rule, with the cell at fault in each."""

    reason: str
    lines: NDArray[np.int64]
    cells: pa.Array | pa.ChunkedArray

    @property
    def first(self) -> str:
        cell = self.cells[0].as_py()
        return f"line {self.lines[0]}: {self.reason}" + (f" ('{cell}')" if cell else "")


class RowChecker:
    """Reads the columns of a batch and notes, for each row, the first rule that it breaks."""

    def __init__(self, cells: CellReader, file: str) -> None:
        self.cells, self.batch, self.file = cells, cells.batch, file
        self.passed = np.ones(len(self.batch.lines), bool)
        self.broken: list[Broken] = []
        if (ragged := self.batch.ragged).size:
            self.broken.append(Broken(RAGGED, ragged, pa.nulls(len(ragged), pa.string())))
        self._amounts, self._values = cache(cells.amounts), cache(cells.values)

    def reject(self, rows: Mask, reason: str, column: str | None) -> None:
        if (rows := rows & self.passed).any():
            absent = pa.nulls(int(rows.sum()), pa.string())
            cells = quoted(self.batch.cells[column].filter(rows)) if column else absent
            self.broken.append(Broken(reason, self.batch.lines[rows], cells))
            self.passed &= ~rows

    def gaps(self, name: str) -> Mask:
        """The rows whose value is empty, or a word or code for no data."""
        return self._values(name)[0].missing

    def values(self, name: str) -> tuple[Floats, Sides]:
        """The numbers, and which of them are limits."""
        parsed, censored = self._values(name)
        self._require_clear_signs(name, parsed)
        return self._numbers(name, parsed), censored

    def limits(self, name: str) -> Mask:
        """The rows whose value is a detection limit, or a word such as `ND` that stands for one."""
        parsed, censored = self._values(name)
        return np.asarray((censored != 0) | parsed.faults[NO_LIMIT])

    def covariate(self, name: str) -> pa.Array:
        """Read a numeric covariate, with null for a gap."""
        parsed = self._amounts(name)
        numbers = self._optional_numbers(name, parsed)
        self.reject(np.abs(numbers) > LARGEST, f"{name} is too large to compute with", name)
        return pa.array(numbers, mask=parsed.missing)

    def standard_errors(self, name: str, optional: bool = False) -> Floats:
        """Read the rows' own errors. If they are `optional`, a missing one counts as 0."""
        errors = (self._optional_numbers if optional else self._numbers)(name, self._amounts(name))
        self.reject(errors < 0, f"{name} is negative", name)
        return errors

    def sizes(self, name: str, optional: bool = False) -> Floats:
        """Read the rows' exposures or trials. If they are `optional`, a missing one counts as 1."""
        parsed = self._amounts(name)
        sizes = (
            self._optional_numbers(name, parsed, 1.0) if optional else self._numbers(name, parsed)
        )
        self.reject(sizes > LARGEST, f"{name} is too large to compute with", name)
        self.reject(
            (sizes > 0) & (sizes < 1 / LARGEST), f"{name} is too small to compute with", name
        )
        return sizes

    def unsurveyed(self, value: str, size: str) -> Mask:
        """The rows that found nothing with no effort. They say nothing, and are no faults."""
        (values, limits), sizes = self._values(value), self._amounts(size)
        is_zero = [(each.numbers == 0) & ~each.missing for each in (values, sizes)]
        return np.asarray(is_zero[0] & is_zero[1] & (limits == 0))

    def position(self, x_name: str, y_name: str, units: str) -> tuple[Floats, Floats]:
        """`units` are those of the coordinate system, and empty if there is none."""
        x, y = self.coordinates(x_name, y_name, units)
        self.require_on_the_globe(x, y, units)
        return x, y

    def coordinates(self, x_name: str, y_name: str, units: str) -> tuple[Floats, Floats]:
        axes = []
        for name, hemispheres in ((x_name, "EW"), (y_name, "NS")):
            angular = units in ("degrees", "")
            parsed = self.cells.degrees(name, hemispheres) if angular else self.cells.planar(name)
            self._require_clear_signs(name, parsed)
            axes.append(self._numbers(name, parsed))
        return axes[0], axes[1]

    def require_on_the_globe(self, x: Floats, y: Floats, units: str) -> None:
        """One impossible position casts doubt on all the others, so it stops the run."""
        if units == "degrees" and (rows := np.flatnonzero(off_the_globe(x, y) & self.passed)).size:
            cause = why_off_the_globe(x[rows[0]], y[rows[0]])
            raise InputError(f"{self.file}, line {self.batch.lines[rows[0]]}: {cause}")

    def categories(self, name: str) -> pa.ChunkedArray:
        """Read a categorical covariate, with null for a gap."""
        return pc.if_else(self.cells.missing(name), None, as_categories(self.batch.cells[name]))

    def years(self, name: str, optional: bool = False) -> Floats:
        """The years, with NaN where there is none."""
        parsed = self.cells.years(name)
        if not optional:
            self.reject(parsed.missing, f"{name} is missing", name)
        for fault, rows in parsed.faults.items():
            self.reject(rows, f"{name} {fault}", name)
        unread = np.isnan(parsed.numbers) & ~parsed.missing
        self.reject(unread, f"{name} is not a year from 0 to {LAST_YEAR}", name)
        return parsed.numbers

    def words_over_numbers(self, name: str, rows: Mask) -> int:
        parsed = self._amounts(name)
        words = np.isnan(parsed.numbers[rows & ~parsed.missing])
        return int(2 * words.sum() - words.size)

    def _numbers(self, name: str, parsed: Parsed) -> Floats:
        self.reject(parsed.missing, f"{name} is missing", name)
        for fault, rows in parsed.faults.items():
            self.reject(rows, f"{name} {fault}", name)
        self.reject(np.isnan(parsed.numbers), f"{name} is not a finite number", name)
        return parsed.numbers

    def _optional_numbers(self, name: str, parsed: Parsed, default: float = 0.0) -> Floats:
        """Check the cells that are not missing, and give the default for those that are."""
        numbers = np.where(parsed.missing, default, parsed.numbers)
        faults = {fault: rows & ~parsed.missing for fault, rows in parsed.faults.items()}
        none = np.zeros(len(numbers), bool)
        return self._numbers(name, replace(parsed, numbers=numbers, missing=none, faults=faults))

    def _require_clear_signs(self, name: str, parsed: Parsed) -> None:
        """Rejecting just these rows would leave out one side of the data."""
        remedies = {
            BRACKETED: f"Set {self.cells.notation.block}.brackets to negative or positive.",
            CROSSED: "Make source.columns.x the longitude, and source.columns.y the latitude.",
        }
        for fault, remedy in remedies.items():
            if (rows := parsed.faults.get(fault, False) & self.passed & ~parsed.missing).any():
                cell = quoted(self.batch.cells[name].filter(rows))[0]
                raise InputError(
                    f"{self.file}, line {self.batch.lines[rows][0]}: {name} {fault} ('{cell}'). "
                    + remedy
                )
