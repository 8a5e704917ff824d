"""The `fit:` block of the catalog."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from haarcast.methods import known_method
from stages.contract import Settings


class FitSettings(Settings):
    method: Annotated[str, AfterValidator(known_method)] = "ensemble"
    """`ensemble`, or `paper` for Matsuda's model."""
    frames: int = Field(32, ge=1, le=1024)
    """How many trees the ensemble averages. More are smoother and slower. It takes a share of them
    where that will do."""
    seed: int = Field(0, ge=0)
    """Chooses the frames, and the sites held out for calibration."""
    dynamics: Literal["ar1", "random_walk"] = "ar1"
    """Whether a place's departures from the yearly mean fade."""
    surfaces: tuple[Literal["C", "d", "rho"], ...] | None = None
    """Which of Matsuda's parameters vary over space. By default `[C, rho]`, and none under
    `paper`."""
    local_kriging: Literal["auto"] | bool = "auto"
    """The part for smooth or directional fields. `auto` keeps it if it clearly helps."""
    boosting: Literal["auto"] | bool = "auto"
    """Likewise for what the covariates' curves and products miss."""
    through: int | None = None
    """The last year that the parameters come from, so that a later one is cheap to add. By default
    the last with data."""

    @property
    def surfaces_fitted(self) -> tuple[Literal["C", "d", "rho"], ...]:
        """The surfaces asked for, or the default. Without C, rho would stand in for it."""
        if self.surfaces is not None:
            return self.surfaces
        return () if self.method == "paper" else ("C", "rho")

    @model_validator(mode="after")
    def _parts_need_the_ensemble(self) -> Self:
        if self.method != "ensemble" and True in (self.local_kriging, self.boosting):
            raise ValueError("local_kriging and boosting need method: ensemble")
        return self
