"""The `fit` stage: the models' parameters, with standard errors."""

from typing import Literal

from stages.contract import Attrs, Column, Context, Dataset, Settings, Stage


class Fit(Settings):
    method: Literal["paper"] = "paper"


PARAMETERS = Dataset(
    "parameters",
    "Estimates with their standard errors",
    (
        Column("model", "The fit that the estimate belongs to"),
        Column("name", "The parameter"),
        Column("year", "The year that it describes; null if it holds for all"),
        Column("estimate", "The estimate"),
        Column("standard_error", "Null at a bound, or where the likelihood is flat"),
        Column("status", "ok, at bound or not converged"),
    ),
)


def _build(settings: Fit, context: Context) -> Attrs:
    from stages.modelling.parameters import build_parameters

    return build_parameters(settings, context)


STAGE = Stage(
    name="fit",
    summary="Estimate the parameters",
    settings=Fit,
    inputs=("points", "coefficients"),
    outputs=(PARAMETERS,),
    build=_build,
)
