"""What a method must do: fit on a sample, filter tile by tile, and predict for a tile.

`filter` turns a tile's rows into messages for the coarse cells of one or more trees. The caller
adds up the tiles' messages, `smooth` turns each tree's sum into what every tile needs to know of
the others, and `predict` combines that with the tile's own rows. The stages do this with files
and Dask, and `in_memory` with one tile.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from itertools import groupby
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

from haarcast.arrays import Floats, Ints
from haarcast.haar.sample import CellSample
from haarcast.joint_law import JointLaw
from haarcast.methods import METHODS, known_method
from haarcast.methods.footprint import Footprint
from haarcast.observations import Observations, YearlySummary
from haarcast.optimisation import Estimate
from haarcast.prediction import ErrorLaw, Prediction
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import Box, Tile
from haarcast.trend.covariates import Covariate, Effects
from haarcast.trend.imputation import Imputation

Years = tuple[int, ...]
"""Distinct, and in order."""
ParameterSurface = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""Gives a parameter and its standard error at points of the domain, taken as the unit square."""
YEARS_TO_EXTEND = 6
"""A later year is added from the data of this many years, of which it is the last."""


@dataclass(frozen=True)
class Options:
    """The user's choices, as `stages.fit` in the catalog describes them."""

    method: str = "ensemble"
    frames: int = 32
    seed: int = 0
    dynamics: Literal["ar1", "random_walk"] = "ar1"
    surfaces: tuple[Literal["C", "d", "rho"], ...] = ()
    local_kriging: Literal["auto"] | bool = "auto"
    boosting: Literal["auto"] | bool = "auto"
    through: int | None = None
    """The last year that the parameters come from."""


class TrainingData(Protocol):
    """What a fit may ask of the data. No reply grows with the rows."""

    @property
    def domain(self) -> Domain: ...

    @property
    def summary(self) -> YearlySummary: ...

    @property
    def imputation(self) -> Imputation:
        """What fills the gaps in the design matrix. The sample sets it."""

    def summary_without(self, effects: Effects) -> YearlySummary:
        """Summarise all the values, less some covariates' effects."""

    def sample(self) -> Observations:
        """Give the rows in the patches of `haarcast.sampling`; on small data, all of them."""

    def coefficients(self) -> CellSample:
        """Give a sample of the Haar wavelet coefficients."""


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
    """Reads those years' rows in any box, in batches. With several tiles, each is of one year."""
    threads: int = 1
    """How many a prediction may use, each with a task's memory."""

    def batches(self, margin: float = 0.0) -> Iterable[Observations]:
        """Read the rows in the tile, and within that share of its side."""
        return self.read(self.tile.with_margin(margin))


@dataclass(frozen=True)
class FitResult:
    """A fitted method, with what there is to report about the fit."""

    method: "Method"
    estimates: Callable[[], Sequence[Estimate]]
    """Standard errors take time, so they wait until they are asked for."""
    converged: bool = True
    notices: tuple[str, ...] = ()
    """What a user of its results should know."""
    warnings: tuple[str, ...] = ()
    """What kept the method from doing its best."""
    for_forecasts: Callable[[], "FitResult | None"] = lambda: None
    """Gives another fit for the years after the last, if this one would forecast worse."""
    surfaces: Mapping[str, ParameterSurface] = field(default_factory=dict)
    """The parameters that vary over space."""
    corrections: Observations | None = None
    """Some sampled rows, each with the boosted correction that it gets while it is hidden."""

    def forecaster(self) -> "Method | None":
        """Give the method that takes this one's place after the last year, if there is one."""
        return fit.method if (fit := self.for_forecasts()) else None

    def extended(self, recent: TrainingData) -> "FitResult":
        """Add a year to both fits, as `Method.extended` does."""
        ahead = cache(lambda: (fit := self.for_forecasts()) and fit.extended(recent))
        return replace(self, method=self.method.extended(recent).method, for_forecasts=ahead)


@dataclass(frozen=True)
class Method(ABC):
    """A fitted method. Its fields are stored as JSON, so they hold no arrays."""

    label: ClassVar[str]
    """The `model` of its estimates in `parameters`."""
    title: ClassVar[str]
    """Its name in messages."""
    takes_covariates: ClassVar[bool] = False
    takes_standard_errors: ClassVar[bool] = False
    """A method must ignore what it does not take, so that `validate` can still try it."""

    summary: YearlySummary
    effects: Effects

    @classmethod
    def refusal(cls, *, covariates: bool, standard_errors: bool) -> str | None:
        """Say why this method cannot be fitted to data that have these, if it cannot."""
        if covariates and not cls.takes_covariates:
            return f"{cls.title} has no covariates"
        if standard_errors and not cls.takes_standard_errors:
            return f"{cls.title} has no standard errors"
        return None

    @classmethod
    @abstractmethod
    def fit(cls, data: TrainingData, options: Options) -> FitResult:
        """Estimate the parameters. Some year of the data has two distinct places."""

    def extended(self, recent: TrainingData) -> FitResult:
        """Add the last year of some recent data, under the same parameters.

        No prediction may change unless its `years_used` do. The estimates are that year's own.
        """
        return FitResult(replace(self, summary=self.summary.extended(recent.summary)), list)

    def misfits(self, recent: TrainingData) -> list[str]:
        """List the ways in which the year just added fits the parameters badly."""
        return []

    def filter(self, rows: TileRows) -> list[Messages]:
        """Give what a tile tells each tree. Rows in the margin are another tile's to tell."""
        return []

    def smooth(self, tree: int, sums: Messages, tiles: tuple[Tile, ...], years: Years) -> Messages:
        """Turn the sum of the tiles' messages into what each must know to predict some years."""
        return sums

    @abstractmethod
    def predict(
        self, rows: TileRows, coarse: Sequence[Messages], x: Floats, y: Floats, years: Years
    ) -> Prediction:
        """Predict for average covariates, at distinct places that the tile owns."""

    def with_covariates(self, prediction: Prediction, design: Floats) -> Prediction:
        """Move a prediction to each place's own covariates, which are a row of `design`."""
        return prediction

    def covariate_estimates(self, covariates: Sequence[Covariate]) -> dict[str, list[Estimate]]:
        """List what the covariates do, by the `model` that it has in `parameters`."""
        return {}

    @property
    def error_law(self) -> ErrorLaw:
        return ErrorLaw()

    def joint_law(self, used: Years, predicted: Years) -> JointLaw | None:
        """Give the joint law of the errors. Without one, an area's are taken to go the same way."""
        return None

    def years_used(self, year: int) -> Years:
        """List the years whose data predict a year. One without data uses the nearest one's."""
        return self.summary.years

    def for_trials(self) -> Self:
        """Give a cheaper form, with no boosting, that will do to predict hidden rows."""
        return self

    def without_boosting(self) -> Self:
        return self

    def recalibrated(self, factor: float, pull: float) -> Self:
        """Multiply the variance by a factor, and lower the mean by `pull` times half of it."""
        return self

    def for_averages(self) -> Self:
        """Give a cheaper form that will do for means over areas, and can use the same messages."""
        return self

    @property
    def footprint(self) -> Footprint:
        return Footprint()


class YearGroup(NamedTuple):
    """Some years that one method predicts from the same years' data."""

    method: Method
    by_forecaster: bool
    """Whether that is the method with its own fit for the years after the last."""
    used: Years
    predicted: Years


def group_years(
    method: Method, forecaster: Callable[[], Method | None], years: Iterable[int]
) -> list[YearGroup]:
    """Group the years to predict by the method and the data that predict them."""

    def source(year: int) -> tuple[bool, Years]:
        other = forecaster() if year > method.summary.years[-1] else None
        return other is not None, (other or method).years_used(year)

    return [
        YearGroup((ahead and forecaster()) or method, ahead, used, tuple(own))
        for (ahead, used), own in groupby(sorted(years), source)
    ]


def method_named(name: str) -> type[Method]:
    method: type[Method] = import_module(METHODS[known_method(name)]).METHOD
    return method
