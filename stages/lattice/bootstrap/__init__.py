"""The `bootstrap` stage: intervals for each year's mean, correlogram and variogram."""

from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.lattice.settings import BootstrapSettings

INTERVALS = Dataset(
    "intervals",
    "Confidence intervals for the lattice's mean, correlogram and standardised variogram",
    (
        Column("statistic", "mean, correlogram or variogram"),
        Column("method", "sieve, block or normal"),
        Column("lag_x", "The lag eastwards; 0 for the mean", "cells"),
        Column("lag_y", "The lag northwards; 0 for the mean", "cells"),
        Column("pairs", "The pairs of cells with values at this lag; for the mean, the cells"),
        Column("estimate", "The statistic; only the mean has units, those of the value"),
        Column("standard_error", "Its standard error; null where the method has none"),
        Column("lower", "The lower end of its interval"),
        Column("upper", "The upper end of its interval"),
    ),
)


def _build(settings: BootstrapSettings, context: Context) -> Attrs:
    from stages.lattice.bootstrap.build import build_intervals

    return build_intervals(settings, context)


STAGE = Stage(
    name="bootstrap",
    summary="Give intervals for each year's mean, correlogram and variogram",
    settings=BootstrapSettings,
    inputs=("lattice",),
    outputs=(INTERVALS,),
    build=_build,
)
