"""The `predict` stage: kriging at the targets and on a map."""

from stages.contract import Attrs, Context, Dataset, Stage
from stages.prediction.settings import MAP_COLUMNS, TARGET_COLUMNS, PredictSettings, files_read


def _build(settings: PredictSettings, context: Context) -> Attrs:
    from stages.predict.build import build_predictions

    return build_predictions(settings, context)


STAGE = Stage(
    name="predict",
    summary="Krige at the targets and on a map",
    settings=PredictSettings,
    inputs=("screened", "replaced", "parameters", "map_sites", "messages"),
    outputs=(
        Dataset(
            "predictions",
            "Kriged values at the targets or each year's sites, beside their own columns",
            TARGET_COLUMNS,
        ),
        Dataset("maps", "Kriged values on a grid near the data", MAP_COLUMNS),
    ),
    build=_build,
    user_files=files_read,
)
