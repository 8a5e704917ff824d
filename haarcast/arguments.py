"""Checking the arguments of `Haarcast`, and turning them into the arrays that the model takes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from haarcast.arrays import Bools, Floats, Ints
from haarcast.calendar import steps_of
from haarcast.observation.families.base import Family
from haarcast.observation.families.rows import FamilyRows
from haarcast.trend.covariates import GAPS_ARE_KEPT, LARGEST, Covariate, design_matrix, owners

_POSITIONS_SHOWN = 3


def finite(**given: ArrayLike) -> list[Floats]:
    """Check that the named arguments are finite columns of one length."""
    arrays = {name: np.array(each, np.float64, ndmin=1) for name, each in given.items()}
    if len({array.shape for array in arrays.values()}) > 1:
        raise ValueError(f"{', '.join(arrays)} must have the same length")
    for name, array in arrays.items():
        if array.ndim > 1 or not array.size:
            raise ValueError(f"{name} must be one-dimensional and not empty")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite at position {np.argmin(np.isfinite(array))}")
    return list(arrays.values())


def steps(name: str, dates: ArrayLike, **same_length: Floats) -> Ints:
    """Turn the years or dates in the argument `name` into the model's steps."""
    return finite(**same_length, **{name: steps_of(dates)})[-1].astype(np.int64)


def standard_errors(standard_error: ArrayLike | None, x: Floats) -> Floats:
    """Check the rows' own errors, which are 0 if none are given."""
    if standard_error is None:
        return np.zeros(len(x))
    errors = finite(x=x, standard_error=standard_error)[1]
    if (errors < 0).any():
        raise ValueError(f"standard_error is negative at position {np.argmax(errors < 0)}")
    return errors


def sizes(family: Family | None, x: Floats, **given: ArrayLike | None) -> Floats:
    """Check the `exposure` or the `trials`, whichever the family takes. They are 1 by default."""
    size = np.ones(len(x))
    for role, values in given.items():
        if values is None:
            continue
        if family is None or role != family.size_role:
            raise ValueError(f"the {family.name if family else 'gaussian'} family has no {role}")
        size = finite(x=x, **{role: np.broadcast_to(values, np.shape(values) or len(x))})[1]
        if (size <= 0).any():
            raise ValueError(f"{role} is not positive at position {np.argmax(size <= 0)}")
        _require_no_faults(family, 0 * size, size)
    return size


def family_rows(family: Family, value: Floats, size: Floats) -> FamilyRows:
    """Check that a family can have the values, and that they show a rate."""
    _require_no_faults(family, value, size)
    if abs(family.sides(value, size).sum()) == len(value):
        raise ValueError(
            "every value is zero, or every trial is positive, so no rate can be fitted"
        )
    return FamilyRows(family, value, size)


def _require_no_faults(family: Family, value: Floats, size: Floats) -> None:
    for fault, rows in family.faults(value, size).items():
        if rows.any():
            raise ValueError(f"{fault} at position {np.argmax(rows)}")


def covariates_in(table: pd.DataFrame) -> list[Covariate]:
    """Describe each column of a table as a number, or else by its categories."""
    covariates = []
    for name, column in table.items():
        if (known := column.dropna()).empty:
            raise ValueError(f"the covariate {name} has no value in any row: leave it out")
        # A None or pd.NA among numbers makes pandas hold them as objects.
        is_number = pd.api.types.is_numeric_dtype(
            known.infer_objects() if column.hasnans else known
        )
        categories = None if is_number else tuple(sorted(known.astype(str).unique()))
        covariates.append(Covariate(str(name), categories))
    return covariates


def design(covariates: Sequence[Covariate], table: pd.DataFrame, rows: int) -> Floats:
    """Make the design matrix of a table, with NaN for its gaps."""
    table = table.rename(columns=str)
    columns: dict[str, Any] = {}
    for each in covariates:
        if each.name not in table or len(table) != rows:
            raise ValueError(f"the covariate {each.name} needs an entry for each of {rows} rows")
        column = table[each.name]
        if each.categories is not None:
            columns[each.name] = _labels(column, each.categories)
            continue
        columns[each.name] = numbers = column.to_numpy(np.float64, na_value=np.nan)
        if (huge := np.abs(numbers) > LARGEST).any():
            raise ValueError(
                f"covariates must be finite and at most {LARGEST:g} in size, and {each.name} is "
                f"{numbers[huge][0]:g} at position {np.argmax(huge)}"
            )
    return design_matrix(covariates, columns, rows)


def gap_warnings(covariates: Sequence[Covariate], entries: Bools, what: str) -> Iterator[str]:
    """Say, for each covariate, which rows have some marked entries of the design matrix."""
    names = np.array(owners(covariates))
    for each in covariates:
        if len(rows := np.flatnonzero(entries[:, names == each.name].any(axis=1))):
            first = ", ".join(map(str, rows[:_POSITIONS_SHOWN]))
            yield (
                f"{each.name} is {what} in {len(rows):,} of the rows, first at position {first}. "
                f"{GAPS_ARE_KEPT}"
            )


def _labels(column: pd.Series, categories: Sequence[str]) -> NDArray[np.object_]:
    """Write a column of categories as text, with None for its gaps."""
    labels, known = np.full(len(column), None), column.dropna().astype(str)
    if column.dtype.kind == "f":  # A gap turns whole-numbered codes into floats.
        known = known.where(known.isin(categories), known.str.removesuffix(".0"))
    labels[column.notna().to_numpy()] = known
    return labels
