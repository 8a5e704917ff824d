"""The `fit:` block of the catalog."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from haarcast.methods import known_method
from stages.contract import Settings


class Frozen(Settings):
    """The settings of another stage that `fit.through` binds, which the catalog copies here."""

    through: int | None = None


class Fitting(Settings):
    method: Annotated[str, AfterValidator(known_method)] = "ensemble"
    frames: Annotated[int, Field(ge=1, le=1024)] | Literal["auto"] = "auto"
    seed: int = Field(0, ge=0)
    dynamics: Literal["ar1", "random_walk"] = "ar1"
    surfaces: tuple[Literal["C", "d", "rho"], ...] | None = None
    local_kriging: Literal["auto"] | bool = "auto"
    boosting: Literal["auto"] | bool = "auto"
    through: int | None = None

    @model_validator(mode="after")
    def _parts_need_the_ensemble(self) -> Self:
        if self.method != "ensemble" and True in (self.local_kriging, self.boosting):
            raise ValueError("local_kriging and boosting need method: ensemble")
        return self
