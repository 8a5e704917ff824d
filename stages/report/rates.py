"""What the page says in place of values when the source has a family: rates and their totals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri

from haarcast.arrays import Floats
from haarcast.observation.families.base import Family
from stages.facts.source import SourceDescription

_TRIALS = 1e-3, 1e9
"""Within these, a beta law's quantiles can be computed."""


@dataclass(frozen=True)
class Rates:
    """The family, and the names of its rate and of the column that gives the sizes."""

    family: Family
    name: str
    size_column: str | None

    @classmethod
    def of(cls, source: SourceDescription) -> "Rates | None":
        """Describe the source's rates, or give None for Gaussian values."""
        if (family := source.family) is None:
            return None
        size, name = source.columns.size_in_targets, source.quantity
        if family.size_role == "trials":
            name = f"{name} as a share of {size}" if size else f"chance of {name}"
        elif size:
            name = f"{name} per unit of {size}"
        return cls(family, name, size)

    @property
    def are_shares(self) -> bool:
        return self.family.size_role == "trials"

    @property
    def knee(self) -> float | None:
        """The rate above which growth is no longer exponential, if the fit found one."""
        return float(np.exp(self.family.knee)) if np.isfinite(self.family.knee) else None

    def interval(self, mean: Floats, sd: Floats, coverage: float) -> tuple[Floats, Floats]:
        """Give the ends of an interval for rates that have some means and standard deviations.

        The law with those two moments is a beta for a share, and otherwise a lognormal.
        """
        chances = (1 - coverage) / 2, (1 + coverage) / 2
        if self.are_shares:
            trials = np.clip(mean * (1 - mean) / sd**2 - 1, *_TRIALS)
            lower, upper = (betaincinv(mean * trials, (1 - mean) * trials, p) for p in chances)
        else:
            spread = np.sqrt(np.log1p((sd / mean) ** 2))
            lower, upper = (mean * np.exp(spread * ndtri(p) - spread**2 / 2) for p in chances)
        return lower, upper


def scale_of(source: SourceDescription) -> str:
    """Name the scale of the page's maps. Rates are held as logs, so changes are percentages."""
    return "log" if source.family else source.transform.name
