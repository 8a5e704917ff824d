"""What a method must do: fit on a sample, filter tile by tile, and predict for a tile.

`filter` turns a tile's rows into messages for the coarse cells of one or more trees. The caller
adds up the tiles' messages, `smooth` turns each tree's sum into what every tile needs to know of
the others, and `predict` combines that with the tile's own rows. The stages do this with files
and Dask, and `in_memory` with one tile.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from itertools import groupby
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

from haarcast.arrays import Floats, Ints
from haarcast.matsuda.whittle import CellSample, Surface
from haarcast.methods import METHODS, known_method
from haarcast.multiscale.joint import JointLaw
from haarcast.observations import Observations, YearlySummary
from haarcast.optimisation import Estimate
from haarcast.prediction import ErrorLaw, Prediction
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import Box, Tile
from haarcast.trend.covariates import Covariate, Effects

Years = tuple[int, ...]
"""Distinct, and in order."""
YEARS_TO_EXTEND = 6
"""A later year is measured in a survey of this many years, of which it is the last."""


@dataclass(frozen=True)
class Options:
    method: str = "ensemble"
    frames: int = 32
    seed: int = 0
    dynamics: Literal["ar1", "random_walk"] = "ar1"
    surfaces: tuple[Surface, ...] = ()
    local_kriging: Literal["auto"] | bool = "auto"
    boosting: Literal["auto"] | bool = "auto"
    through: int | None = None
    """The last year that the parameters come from."""


class Survey(Protocol):
    """What a fit may ask of the data. No reply grows with the rows."""

    @property
    def domain(self) -> Domain: ...

    @property
    def summary(self) -> YearlySummary: ...

    def summary_without(self, effects: Effects) -> YearlySummary:
        """Of all the values, less some covariates' effects."""

    def sample(self) -> Observations:
        """The rows in the patches of `haarcast.sampling`; on small data, all of them."""

    def coefficients(self) -> CellSample: ...


class Messages(NamedTuple):
    """A row of numbers, shape (cells, n), for each of some cells of one tree."""

    cell: Ints
    numbers: Floats


class TileRows(NamedTuple):
    """One tile's view of the data."""

    tile: Tile
    tiles: tuple[Tile, ...]
    """Those that cover the plane, this one included."""
    years: Years
    read: Callable[[Box], Iterable[Observations]]
    """The rows of those years in any box, in batches. With several tiles, each is of one year."""
    threads: int = 1
    """How many a prediction may use, each with a task's memory."""

    def batches(self, margin: float = 0.0) -> Iterable[Observations]:
        """The rows in the tile, and within that share of its side."""
        return self.read(self.tile.with_margin(margin))


class Fit(NamedTuple):
    method: "Method"
    estimates: Callable[[], Sequence[Estimate]]
    """Standard errors take time, so they wait until asked for."""
    converged: bool = True
    notices: tuple[str, ...] = ()
    """What a user of its results should know."""
    warnings: tuple[str, ...] = ()
    """What kept the method from doing its best."""
    outlook: Callable[[], "Fit | None"] = lambda: None
    """Another fit for the years after the last, if this one would forecast worse. It waits too."""

    def outlook_method(self) -> "Method | None":
        return fit.method if (fit := self.outlook()) else None

    def extended(self, recent: Survey) -> "Fit":
        outlook = cache(lambda: (fit := self.outlook()) and fit.extended(recent))
        return self._replace(method=self.method.extended(recent).method, outlook=outlook)


@dataclass(frozen=True)
class Method(ABC):
    """A fitted method. Its fields are stored as JSON, so they hold no arrays."""

    label: ClassVar[str]
    """The `model` of its estimates in `parameters`."""
    title: ClassVar[str]
    """Its name in messages."""
    takes_covariates: ClassVar[bool] = False
    """If not, it must ignore them."""
    margin: ClassVar[float] = 0.0
    """The share of its side that a tile must see beyond its edges."""

    summary: YearlySummary
    effects: Effects

    @classmethod
    @abstractmethod
    def fit(cls, survey: Survey, options: Options) -> Fit:
        """Some year of the data has two distinct places."""

    def extended(self, recent: Survey) -> "Fit":
        """With one more year, the survey's last, under the same parameters.

        No prediction may change unless its `years_used` do. The estimates are that year's own.
        """
        return Fit(replace(self, summary=self.summary.extended(recent.summary)), list)

    def misfits(self, recent: Survey) -> list[str]:
        """The ways in which the year just added fits the parameters badly."""
        return []

    def filter(self, rows: TileRows) -> list[Messages]:
        """What a tile tells each tree. Rows in the margin are another tile's to tell."""
        return []

    def smooth(self, tree: int, sums: Messages, tiles: tuple[Tile, ...], years: Years) -> Messages:
        """What every tile must know of a tree to predict some years, from the tiles' sum."""
        return sums

    @abstractmethod
    def predict(
        self, rows: TileRows, coarse: Sequence[Messages], x: Floats, y: Floats, years: Years
    ) -> Prediction:
        """For average covariates, at distinct places that the tile owns."""

    def with_covariates(self, prediction: Prediction, design: Floats) -> Prediction:
        """Move a prediction to each place's own covariates, a row of `design`."""
        return self.effects.added_to(prediction, design)

    def covariate_estimates(self, covariates: Sequence[Covariate]) -> dict[str, list[Estimate]]:
        """By their `model` in `parameters`."""
        return {"covariates": self.effects.estimates(covariates)}

    def error_law(self, year: int) -> ErrorLaw:
        return ErrorLaw()

    def joint_law(self, used: Years, predicted: Years) -> JointLaw | None:
        """Without one, an area's interval is that of errors that all go the same way."""
        return None

    def for_averages(self) -> Self:
        """A cheaper form that will do for means over areas, and can use the same messages."""
        return self

    @property
    def trees(self) -> int | None:
        """How many of the messages' trees it reads, if not all."""
        return None

    def years_used(self, year: int) -> Years:
        """Those whose data predicts a year. Outside them it must be as for the nearest one."""
        return self.summary.years

    @property
    def smallest_tile(self) -> float:
        return 0.0

    def bytes_per_row(self, used: int, predicted: int) -> int:
        """A bound on the memory for a row or target at a place of its own, given years."""
        return 250 + 50 * (used + predicted)

    @property
    def bytes_per_repeat(self) -> float:
        """The same for a further row at a place, if that is less."""
        return math.inf


class Span(NamedTuple):
    """Some years that one method predicts from the same years' data."""

    method: Method
    is_outlook: bool
    used: Years
    predicted: Years


def plan_spans(
    method: Method, outlook: Callable[[], Method | None], years: Iterable[int]
) -> list[Span]:
    def source(year: int) -> tuple[bool, Years]:
        other = outlook() if year > method.summary.years[-1] else None
        return other is not None, (other or method).years_used(year)

    return [
        Span((ahead and outlook()) or method, ahead, used, tuple(own))
        for (ahead, used), own in groupby(sorted(years), source)
    ]


def method_named(name: str) -> type[Method]:
    method: type[Method] = import_module(METHODS[known_method(name)]).METHOD
    return method
