"""A lattice made ready for analysis."""

from dataclasses import dataclass

import numpy as np

from haarcast.arrays import Bools, Floats


class UnsuitableLatticeError(ValueError):
    """The lattice is too small, too empty or too plain for a method. The message says which."""


@dataclass(frozen=True)
class Field:
    """Values less their mean, over their standard deviation; zero where `observed` is not set.

    Those zeros stand for "no term in this sum", and must always be weighed by `observed`.
    """

    values: Floats
    observed: Bools
    mean: float
    sd: float

    @classmethod
    def of(cls, lattice: Floats, least_cells: int = 2) -> "Field":
        if not 1 <= lattice.ndim <= 3 or np.isinf(lattice).any():
            raise ValueError("a lattice has 1 to 3 dimensions, and finite values or NaN")
        observed = ~np.isnan(lattice)
        seen = lattice[observed]
        if len(seen) < least_cells:
            raise UnsuitableLatticeError(
                f"it has {len(seen)} cells with values, and {least_cells} are needed"
            )
        mean = float(seen[0] + (seen - seen[0]).mean())
        sd = float((seen - mean).std())
        if sd <= 4 * np.spacing(abs(mean)):
            raise UnsuitableLatticeError("all its values are equal")
        return cls(np.where(observed, (lattice - mean) / sd, 0.0), observed, mean, sd)

    @property
    def complete(self) -> bool:
        return bool(self.observed.all())
