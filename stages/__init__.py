"""The stages of the pipeline, each after those whose outputs it reads."""

from stages import (
    basis,
    bootstrap,
    diagnose,
    fill,
    filter,  # noqa: A004
    fit,
    forecast,
    grid,
    ingest,
    predict,
    report,
    spectrum,
    validate,
)

STAGES = (
    ingest.STAGE,
    basis.STAGE,
    fit.STAGE,
    filter.STAGE,
    predict.STAGE,
    forecast.STAGE,
    validate.STAGE,
    grid.STAGE,
    spectrum.STAGE,
    fill.STAGE,
    diagnose.STAGE,
    bootstrap.STAGE,
    report.STAGE,
)
