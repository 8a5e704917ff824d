"""The rules for counts, shares and amounts with zeros: for each row, and for the whole source."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.observation.families.base import Family
from haarcast.trend.covariates import LARGEST
from stages.contract import InputError
from stages.ingest.source import Columns
from stages.parsing.cells import Floats, Mask, as_labels, quoted
from stages.parsing.rows import RowChecker
from stages.readers.table import Batch
from stages.remedies import SET_A_FAMILY

KEEP_ZEROS = f"If the zeros are real, remove source.transform and {SET_A_FAMILY}."
_A_LIMIT = "the value is a detection limit"
_PRESENCE = {"true": "1", "yes": "1", "present": "1", "false": "0", "no": "0", "absent": "0"}


@dataclass(frozen=True)
class FamilyFacts:
    """What a family makes of some rows. The facts of a file's parts add up in any order."""

    impossible: int = 0
    """The rows that the family cannot have."""
    first: tuple[int, str] | None = None
    """The line of the first of them, and what is wrong there."""
    above_least: int = 0
    """The usable rows whose value is not zero."""
    below_most: int = 0
    """The usable rows whose value could have been higher."""

    def __add__(self, other: "FamilyFacts") -> "FamilyFacts":
        return FamilyFacts(
            self.impossible + other.impossible,
            min(filter(None, (self.first, other.first)), default=None),
            self.above_least + other.above_least,
            self.below_most + other.below_most,
        )

    @classmethod
    def of_usable(cls, family: Family, values: Floats, sizes: Floats) -> "FamilyFacts":
        sides = family.sides(values, sizes)
        return cls(above_least=int((sides >= 0).sum()), below_most=int((sides <= 0).sum()))


def with_presence_as_numbers(batch: Batch, name: str) -> Batch:
    """Turn a column's cells such as `TRUE` and `absent` into 1 and 0."""
    column = batch.cells[name]
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return batch
    labels = as_labels(column)
    word = pc.index_in(pc.utf8_lower(labels), pa.array(list(_PRESENCE)))
    if word.null_count == len(word):
        return batch
    numbers = pc.coalesce(pa.array(list(_PRESENCE.values())).take(word), labels)
    return replace(
        batch, cells=batch.cells.set_column(batch.cells.column_names.index(name), name, numbers)
    )


def read_values(
    checker: RowChecker, family: Family, names: Columns
) -> tuple[Floats, Floats, FamilyFacts]:
    """Read the rows' values and sizes, and note the rows that are impossible under the family.

    Those do not stop the run here, because a file's numbers may yet be read in another notation.
    """
    facts = _reject_impossible(checker, names, _A_LIMIT, checker.limits(names.value))
    values, _ = checker.values(names.value)
    checker.reject(values > LARGEST, f"{names.value} is too large to compute with", names.value)
    sizes = checker.sizes(names.size) if names.size else np.ones(len(values))
    for fault, rows in family.faults(values, sizes).items():
        facts += _reject_impossible(checker, names, fault, rows)
    return values, sizes, facts


def _reject_impossible(checker: RowChecker, names: Columns, fault: str, rows: Mask) -> FamilyFacts:
    if not (at := np.flatnonzero(rows & checker.passed)).size:
        return FamilyFacts()
    checker.reject(rows, fault, names.value)
    cells = " and ".join(
        f"{name} is '{quoted(checker.batch.cells[name].take(at[:1]))[0]}'"
        for name in names.measured.values()
    )
    return FamilyFacts(len(at), (int(checker.batch.lines[at[0]]), f"{fault} ({cells})"))


def require_possible_rows(files: Mapping[str, FamilyFacts], family: Family, names: Columns) -> None:
    """Stop at an impossible row. Such rows are seldom a fair sample, so none is just left out."""
    total = sum(facts.impossible for facts in files.values())
    for name, facts in files.items():
        if facts.first:
            line, fault = facts.first
            others = f" {total:,} rows are impossible in all." * (total > 1)
            raise InputError(
                f"{name}, line {line}: {fault}, which the {family.name} family cannot have."
                f"{others} {_remedy(fault, family, names)}"
            )


def _remedy(fault: str, family: Family, names: Columns) -> str:
    if fault.startswith(_A_LIMIT):
        return "Write the value itself, such as 0. Limits need a source without a family."
    if "negative" in fault:
        return "Correct it, or list it under source.missing if it is a code for no data."
    if family.size_role == "trials":
        column = "source.columns.trials the number tested"
        return f"Make source.columns.value the number of positives, and {column}."
    if "whole" in fault:
        return "Correct it. For weights or densities, set source.family to tweedie."
    return f"Correct it, or empty its {names.size} to leave the row out."


def require_some_variation(facts: FamilyFacts, rows: int, quantity: str) -> None:
    """Stop if every value is the least or the most that it can be, as no finite rate then fits."""
    if rows and not (facts.above_least and facts.below_most):
        what = "equals the trials" if facts.above_least else "is zero"
        raise InputError(
            f"{quantity} {what} in all {rows:,} usable rows, so there is no rate to estimate or "
            "map. Check source.columns, and any source.where, source.years or source.bounds."
        )
