"""The stages of the pipeline, each after those whose outputs it reads."""

from stages import basis, filter, fit, forecast, grid, ingest, predict, validate  # noqa: A004

STAGES = (
    ingest.STAGE,
    basis.STAGE,
    fit.STAGE,
    filter.STAGE,
    predict.STAGE,
    forecast.STAGE,
    validate.STAGE,
    grid.STAGE,
)
