"""The catalog keys of the five lattice stages."""

from typing import Literal, Self, get_args

from pydantic import Field, FiniteFloat, PositiveInt, field_validator, model_validator

from stages.contract import Settings

MOST_CELLS = 4096 * 4096
ModelName = Literal["white_noise", "sar", "car", "arma", "bloomfield"]


class GridSettings(Settings):
    shape: tuple[PositiveInt, PositiveInt] | None = None
    """Rows and columns, up to 16,777,216 cells. By default about 4 places a cell, in at most 16,384
    cells."""
    bounds: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = None
    """West, south, east and north. West above east crosses the antimeridian. By default round
    numbers around the points, short of remote ones."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shape and self.shape[0] * self.shape[1] > MOST_CELLS:
            cells = self.shape[0] * self.shape[1]
            raise ValueError(f"shape gives {cells:,} cells, and the limit is {MOST_CELLS:,}")
        if self.bounds and (self.bounds[0] == self.bounds[2] or self.bounds[1] >= self.bounds[3]):
            raise ValueError("bounds are west, south, east and north, and must enclose an area")
        return self


class EstimatorSettings(Settings):
    """How a lattice's spectrum is estimated, here and in `fill`."""

    order: int | None = Field(None, ge=1, le=12)
    """The autoregression's reach in cells; by default `criterion` chooses. For `fill` from the
    periodogram, the predictor's, by default 2."""
    criterion: Literal["fpe", "fpe_covariances", "fpe_mean", "bic"] = "fpe"
    """Chooses the order."""
    half_width: int | None = Field(None, ge=1)
    """Of the periodogram's window. By default n^(2/3) / 6 on an axis of n cells."""


class SpectrumSettings(EstimatorSettings):
    frequencies: int = Field(64, ge=8, le=256, multiple_of=2)
    """How many are written along each axis. Even."""
    level: float = Field(0.95, gt=0, lt=1)
    """Of the intervals."""
    across_years: bool = False
    """Also estimate one spectrum with the years as a third axis."""


class FillSettings(EstimatorSettings):
    method: Literal["ar", "periodogram"] = "ar"
    """The spectrum to predict from."""


class DiagnoseSettings(Settings):
    models: tuple[ModelName, ...] = Field(get_args(ModelName), min_length=1)
    """Those to fit and test."""
    by_axis: bool = False
    """Give x and y their own coefficients, as where cells are far from square."""
    draws: int = Field(199, ge=19, le=100_000)
    """The simulations behind each p-value."""
    seed: int = Field(0, ge=0)
    """Seeds them."""

    @field_validator("models")
    @classmethod
    def _each_once_in_order(cls, models: tuple[ModelName, ...]) -> tuple[ModelName, ...]:
        return tuple(name for name in get_args(ModelName) if name in models)


class BootstrapSettings(Settings):
    methods: tuple[Literal["sieve", "block", "normal"], ...] = Field(("sieve",), min_length=1)
    """Those to give intervals by."""
    replicates: int = Field(1000, ge=20, le=100_000)
    """For each year and method."""
    level: float = Field(0.95, gt=0, lt=1)
    """Of the intervals."""
    max_lag: int = Field(3, ge=0, le=20)
    """Lags go up to this many cells along each axis."""
    order: int | None = Field(None, ge=1, le=16)
    """The sieve's. By default Akaike's criterion chooses it."""
    block_side: PositiveInt | None = None
    """In cells. By default N^(1/(d+2)), for N cells in d dimensions."""
    cutoff: int | None = Field(None, ge=0, le=100)
    """`normal` takes correlations at longer lags as zero. By default half that side."""
    seed: int = Field(0, ge=0)
    """Seeds the replicates."""
