"""The account of the ids that have several places, and the notices that give it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Ints
from stages.sites.rules import distances

_YEARS_SHOWN = 4


@dataclass(frozen=True, order=True)
class Move:
    """An id's appearance at a new place. Moves sort by their length."""

    distance: float
    id: int
    year: int
    start: tuple[float, float]
    end: tuple[float, float]
    batch: int
    name: str = ""

    def __str__(self) -> str:
        start, end = (f"({x:.10g}, {y:.10g})" for x, y in (self.start, self.end))
        return f"'{self.name}', from {start} to {end} in {self.year}"


@dataclass(frozen=True)
class _Movers:
    """How many ids moved in some way, and the longest of those moves."""

    ids: int = 0
    longest: Move | None = None

    @classmethod
    def of(cls, places: pd.DataFrame, starts: Ints, chosen: Bools) -> "_Movers":
        if not chosen.any():
            return cls()
        ends, origins = places[chosen], places.iloc[starts[chosen]]
        lengths = np.nan_to_num(distances(ends, origins), nan=np.inf)
        row = int(np.flatnonzero(lengths == lengths.max())[-1])
        key, year, batch = (int(ends[name].iloc[row]) for name in ("id", "year", "batch"))
        start, end = ((each["x"].iloc[row], each["y"].iloc[row]) for each in (origins, ends))
        return cls(ends["id"].nunique(), Move(lengths[row], key, year, start, end, batch))

    def __add__(self, other: "_Movers") -> "_Movers":
        moves = filter(None, (self.longest, other.longest))
        return _Movers(self.ids + other.ids, max(moves, default=None))

    def __str__(self) -> str:
        return f"{self.ids:,} id{'s' * (self.ids > 1)}"


@dataclass(frozen=True)
class Moves:
    revised: _Movers = _Movers()
    """The ids that stay one site at a new place."""
    parted: _Movers = _Movers()
    """The ids that start a new site."""
    area_years: Sequence[int] = ()
    """The years in which many ids have several places."""
    reused_years: Sequence[int] = ()
    """The years in which many ids are far from where they were."""

    @classmethod
    def of(cls, places: pd.DataFrame, site: Ints) -> "Moves":
        """Give the account of the ids' places, in order, where `site` is each one's site's row."""
        rows = np.arange(len(places))
        first = np.searchsorted(places["id"].to_numpy(), places["id"].to_numpy())
        return cls(
            _Movers.of(places, site, site != rows),
            _Movers.of(places, first, (site == rows) & (first != rows)),
        )

    def __add__(self, other: "Moves") -> "Moves":
        return replace(
            self, revised=self.revised + other.revised, parted=self.parted + other.parted
        )

    @property
    def examples(self) -> list[Move]:
        return [each.longest for each in (self.revised, self.parted) if each.longest]

    def with_examples(self, examples: Sequence[Move]) -> "Moves":
        """Put other moves in the place of `examples`."""
        given = iter(examples)
        revised, parted = (
            replace(each, longest=each.longest and next(given))
            for each in (self.revised, self.parted)
        )
        return replace(self, revised=revised, parted=parted)

    def notices(self, column: str, has_returns: bool) -> Iterator[str]:
        if self.revised.ids:
            yield (
                f"The coordinates of {self.revised} in {column} change. Each stays one site, which "
                f"is modelled where it was first listed. The longest move is that of "
                f"{self.revised.longest}. If a site became another, give it a new id."
            )
        if not self.parted.ids:
            return
        outcome = "Each such place is a new site"
        outcome += ", and no return is taken between two of them." if has_returns else "."
        if years := sorted({*self.area_years, *self.reused_years}):
            shown = ", ".join(map(str, years[:_YEARS_SHOWN])) + ", ..." * (
                len(years) > _YEARS_SHOWN
            )
            yield (
                f"The ids in {column} name several places each, as row numbers or districts do "
                f"({self.parted}, in {shown}). One is {self.parted.longest}. {outcome} If another "
                "column follows each site, set source.columns.site to it."
            )
        else:
            yield (
                f"{self.parted} in {column} moved far, or to the place of another id. The longest "
                f"move is that of {self.parted.longest}. {outcome} If it is the same site, correct "
                "its coordinates."
            )
