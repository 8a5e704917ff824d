"""Choosing the places and years that `forecast` kriges."""

from stages.contract import Attrs, Context, InputError
from stages.prediction.build import stored_sites, user_targets, write_predictions
from stages.prediction.requests import PlaceRequest
from stages.prediction.settings import PredictSettings


def build_forecasts(settings: PredictSettings, horizon: int, context: Context) -> Attrs:
    points, out = context.inputs["screened"], context.destination("forecasts")
    if len(points.years) < 2:
        context.notice("Skipped: a forecast needs two years of data or more.")
        return {}
    last = points.years[-1]
    years = tuple(range(last + 1, last + horizon + 1))
    places = user_targets(settings, context) or stored_sites(context).for_years([last])
    request = PlaceRequest(places, years, out, own_years=False)
    if settings.targets and (earliest := min(request.named_years(), default=last + 1)) <= last:
        raise InputError(
            f"{settings.targets.path} asks for a forecast of {earliest}, but the data run to "
            f"{last}. Give later years or none, or use those targets in the predict stage."
        )
    return write_predictions(settings, context, request, "forecast_maps")
