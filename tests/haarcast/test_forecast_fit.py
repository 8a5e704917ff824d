"""Which years forecasts build on, on simulated records."""

import numpy as np
import pytest

from haarcast import Haarcast
from tests.haarcast.fields import record


def fitted(places, values, first=0):
    years = np.arange(first, len(values) - 1)
    x, y = np.tile(places.T, len(years))
    model = Haarcast(frames=4, screen="off")
    return model.fit(x, y, values[years].ravel(), np.repeat(years, len(places)))


def years_of_the_forecast(model):
    return model.parameters.query("name == 'forecast scale'").year.tolist()


def forecast_error(model, places, values):
    return np.std(model.forecast(*places.T)["mean"].values[0] - values[-1])


@pytest.mark.parametrize("seed", range(2))
def test_a_record_with_a_turbulent_start_is_forecast_from_its_recent_years(seed):
    places, values = record("turbulent", seed)
    model, calm = fitted(places, values), fitted(places, values, first=6)
    years = years_of_the_forecast(model)
    assert 6 <= years[0] < years[-1] == 11
    assert forecast_error(model, places, values) < 1.05 * forecast_error(calm, places, values)
    early = model.predict(*places.T, years=[1])["mean"].values[0]
    assert np.corrcoef(early, values[1])[0, 1] > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_stationary_record_is_forecast_from_all_its_years(seed):
    assert years_of_the_forecast(fitted(*record("stationary", seed))) == []


def test_steady_local_trends_are_carried_on():
    places, values = record("drifting")
    model = fitted(places, values)
    assert "forecast trend_damping" in model.parameters.name.tolist()
    assert forecast_error(model, places, values) < 0.8 * np.std(values[-1] - values[-2])
