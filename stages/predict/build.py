"""Choosing the places and years that `predict` kriges."""

from stages.contract import Attrs, Context, InputError
from stages.prediction.build import stored_sites, user_targets, write_predictions
from stages.prediction.requests import PlaceRequest
from stages.prediction.settings import PredictSettings


def build_predictions(settings: PredictSettings, context: Context) -> Attrs:
    points, out = context.inputs["screened"], context.destination("predictions")
    years = tuple(points.years)
    request = PlaceRequest(user_targets(settings, context) or stored_sites(context), years, out)
    if settings.targets and len(years) == 1 and (others := request.named_years() - set(years)):
        raise InputError(
            f"{settings.targets.path} asks for {min(others)}, but the source has only {years[0]}. "
            "Other years need two years of data or more."
        )
    return write_predictions(settings, context, request, "maps")
