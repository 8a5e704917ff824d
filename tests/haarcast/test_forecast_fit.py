"""What forecasts build on, on simulated records."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from haarcast import Haarcast
from haarcast.multiscale.layout import lay_out
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import over_whole
from haarcast.multiscale.priors import mean_pass
from haarcast.multiscale.window import Window
from haarcast.trend.yearly_mean import YearlyMean
from tests.haarcast.fields import field, record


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


def share_of(model):
    return (model._fit.forecaster() or model._fit.method).multiscale.last_map_share


def districts(seed, persistence, sites=300, years=9):
    """A lasting map, and districts' departures that keep some share from one year to the next."""
    rng = np.random.default_rng(seed)
    places = rng.random((sites, 2))
    fixed, *shocks = field(rng, places, 1.5, 0.05, count=years + 2).T
    departures = lfilter([1.0], [1.0, -persistence], shocks, axis=0)
    return places, fixed + departures + rng.normal(0, 0.1, departures.shape)


def test_the_last_map_has_hardly_any_share_where_each_year_is_new():
    assert np.mean([share_of(fitted(*districts(seed, 0.0))) for seed in range(3)]) < 0.1


def test_districts_that_stay_where_they_moved_are_forecast_as_well_as_by_the_last_value():
    ratios = []
    for places, values in (districts(seed, 1.0) for seed in range(3)):
        error = forecast_error(fitted(places, values), places, values)
        ratios.append(error / np.std(values[-1] - values[-2]))
    assert np.mean(ratios) < 1.01


def test_a_share_mixes_the_forecast_with_the_last_map():
    """With every level taken as coarser than the sites' spacing, the mix must be exact."""
    places, values = districts(0, 0.5, sites=80, years=5)
    fit = fitted(places, values)
    model, data = fit._fit.method.multiscale, fit._table.data
    model = replace(model, spacing_level=model.profile.depth, sharpness=0.0)

    def surface(share):
        window = Window(replace(model, last_map_share=share), model.summary.years, (5, 7))
        layout = lay_out(bin_rows(window, data)[0], model.frames[0], model.profile.depth)
        found = over_whole(mean_pass(window), layout)
        return found - found.mean(axis=0)

    plain, mixed = surface(0.0), surface(0.3)
    np.testing.assert_allclose(mixed[:, :5], plain[:, :5], atol=1e-5)
    towards_the_last = (plain[:, 4:5] - plain[:, 5:]) * [0.3, 0.3 / 3]
    np.testing.assert_allclose(mixed[:, 5:], plain[:, 5:] + towards_the_last, atol=1e-4)


def test_a_forecast_keeps_the_dent_of_a_sale_from_before_the_recent_years():
    rng = np.random.default_rng(3)
    places, year = rng.random((1400, 2)), np.arange(1400) % 7
    noise = np.where(year < 2, 0.05, 0.4) * rng.standard_normal(1400)
    value = field(rng, places, 0.5, 0.02, count=1)[:, 0] + 3 * noise
    model = Haarcast(frames=8, screen="off").fit(*places.T, value, year)
    assert years_of_the_forecast(model)[0] == 2
    found = model.predict(*places[year < 2].T, years=[6, 7])
    assert np.corrcoef(found["mean"])[0, 1] > 0.9
    assert (np.abs(found["mean"].diff("year")) < 1.96 * found.sd.sel(year=7)).all()


def test_a_short_drift_after_a_change_of_law_is_half_believed():
    means = np.append(np.random.default_rng(0).normal(0, 1, 25).cumsum(), np.zeros(5))
    means[25:] = means[24] + np.array([0.5, 1.0, 1.51, 2.0, 2.5])
    series = YearlyMean.exactly(range(30), means)
    whole, (recent, _) = series.infer(30), YearlyMean.exactly(range(25, 30), means[25:]).infer(30)
    mean, variance = replace(series, changed_in=25).infer(30)
    assert recent == pytest.approx(means[-1] + 0.5, abs=0.05)
    assert mean == pytest.approx((whole[0] + recent) / 2)
    assert abs(recent - mean) < variance**0.5 < whole[1] ** 0.5
