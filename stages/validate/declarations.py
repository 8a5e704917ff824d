"""The settings and datasets of `validate`."""

from pydantic import Field

from stages.columns import QUANTILE_RESIDUAL
from stages.contract import Column, Dataset, Settings


class ValidateSettings(Settings):
    origins: int = Field(3, ge=0, le=100)
    """How many of the last years to forecast."""
    folds: int | None = Field(None, ge=1, le=5)
    """How many fifths of the sites, and of the blocks, to hide in turn. By default all five up to
    10,000 rows, and fewer on large data or long records."""
    seed: int = Field(0, ge=0)
    """Chooses the hidden sites and blocks, and randomises the quantile residuals."""


_SCHEME = Column("scheme", "How rows were hidden: hidden_sites, hidden_blocks or rolling_origins")

SCORES = Dataset(
    "scores",
    "Errors and coverage on hidden rows, for the model, other methods and simple baselines",
    (
        _SCHEME,
        Column("method", "model, or the name of another method or of a baseline"),
        Column("year", "The year scored; null for all years together"),
        Column("rows", "The hidden rows scored, which are the same for every method"),
        Column("rmse", "Root mean squared error", "prediction"),
        Column("pattern_rmse", "The same without each year's mean error", "prediction"),
        Column("bias", "The mean of prediction less value", "prediction"),
        Column("crps", "Continuous ranked probability score; null without intervals", "prediction"),
        Column("coverage", "The share of values in their 95% intervals; null without intervals"),
        Column("deviance", "Under a family, the mean deviance, in units of the dispersion"),
        Column("sum_ratio", "Under a family, the predicted sum over the observed one"),
    ),
)
RESIDUALS = Dataset(
    "residuals",
    "Hidden rows, with what the model predicted without them",
    (
        _SCHEME,
        Column("site", "The site's id"),
        Column("x", "First coordinate, as in the source", "coordinate"),
        Column("y", "Second coordinate, as in the source", "coordinate"),
        Column("value", "The hidden value, after any transform", "prediction"),
        Column("mean", "Its prediction", "prediction"),
        Column("sd", "The prediction's standard deviation, for a new observation", "prediction"),
        Column(QUANTILE_RESIDUAL, "Under a family, the randomised quantile residual"),
    ),
)
