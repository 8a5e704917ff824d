"""The `forecast` stage: the coming years at the targets and on a map."""

from pydantic import Field

from stages.contract import Attrs, Context, Dataset, Stage
from stages.prediction.settings import MAP_COLUMNS, TARGET_COLUMNS, PredictSettings, files_read


class ForecastSettings(PredictSettings):
    horizon: int = Field(1, ge=1, le=200)
    """How many years ahead."""


def _build(settings: ForecastSettings, context: Context) -> Attrs:
    from stages.forecast.build import build_forecasts

    return build_forecasts(settings, settings.horizon, context)


STAGE = Stage(
    name="forecast",
    summary="Forecast the coming years at the targets and on a map",
    settings=ForecastSettings,
    inputs=("screened", "replaced", "parameters", "map_sites", "messages"),
    outputs=(
        Dataset("forecasts", "Forecasts at the targets, or the last year's sites", TARGET_COLUMNS),
        Dataset("forecast_maps", "Forecasts on a grid near the data", MAP_COLUMNS),
    ),
    build=_build,
    user_files=files_read,
)
