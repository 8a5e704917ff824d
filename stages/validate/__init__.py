"""The `validate` stage: errors on hidden rows, beside those of simple baselines."""

from stages.contract import Attrs, Context, Stage
from stages.validate.declarations import RESIDUALS, SCORES, ValidateSettings


def _build(settings: ValidateSettings, context: Context) -> Attrs:
    from stages.validate.build import build_scores

    return build_scores(settings, context)


STAGE = Stage(
    name="validate",
    summary="Score the model on hidden rows, beside simple baselines",
    settings=ValidateSettings,
    inputs=("screened", "parameters"),
    outputs=(SCORES, RESIDUALS),
    build=_build,
)
