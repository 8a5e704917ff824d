import zlib

import numpy as np
import pytest

from haarcast.haar.basis import (
    haar_transform,
    hard_threshold,
    inverse_transform,
    universal_threshold,
)
from haarcast.matsuda.kalman import collect_series, filter_and_smooth
from haarcast.matsuda.kriging import krige, year_states
from haarcast.matsuda.whittle import WhittleLikelihood, fit_year, fit_years
from haarcast.observations import YearlySummary
from haarcast.optimisation import information_at
from haarcast.quadtree.frames import Frame, cell_levels
from tests.haarcast.matsuda.simulated import Truth, Wave, simulate_cells
from tests.shared_data import tokyo_returns

TRUTH = {"sigma2": 0.5, "C": 2.0, "d": 1.8, "rho": 0.6, "start_ratio": 4.0}
DEPTH = 4
CHECK_TABLE = {
    2004: (3.02, 2.69),
    2005: (2.70, 2.36),
    2006: (2.21, 1.31),
    2007: (4.37, 1.16),
    2008: (5.27, 1.05),
    2009: (1.53, 1.11),
    2010: (2.00, 1.00),
    2011: (0.74, 1.00),
    2012: (0.62, 1.02),
    2013: (0.53, 1.00),
    2014: (0.70, 1.35),
}


def simulate(seed, years, rho, start_ratio=None):
    waves = Wave(np.log(TRUTH["C"])), Wave(TRUTH["d"]), Wave(np.arctanh(rho))
    return simulate_cells(Truth(DEPTH, TRUTH["sigma2"], *waves, start_ratio), seed, years)


def assert_recovered_with_honest_errors(fits):
    assert all(fit.converged for fit in fits)
    for estimates in zip(*(fit.estimates for fit in fits), strict=True):
        values = np.array([each.value for each in estimates])
        error = np.nanmedian([each.standard_error for each in estimates])
        assert np.median(values) == pytest.approx(TRUTH[estimates[0].name], abs=0.7 * error)
        assert 0.6 < values.std() / error < 1.6


@pytest.mark.parametrize(("years", "rho"), [(1, 0.0), (8, TRUTH["rho"])])
def test_simulated_parameters_are_recovered_with_honest_standard_errors(years, rho):
    fits = [fit_years(*simulate(seed, years, rho), DEPTH) for seed in range(30)]
    assert_recovered_with_honest_errors(fits)


def test_a_simulated_random_walk_is_recovered_with_honest_standard_errors():
    panels = (simulate(seed, 5, 0.0, TRUTH["start_ratio"]) for seed in range(30))
    fits = [fit_years(*panel, DEPTH, random_walk=True) for panel in panels]
    assert [each.name for each in fits[0].estimates] == ["sigma2", "C", "d", "start_ratio"]
    assert_recovered_with_honest_errors(fits)


@pytest.mark.parametrize("random_walk", [False, True])
@pytest.mark.parametrize("surfaces", [(), ("C", "rho"), ("C", "d", "rho")])
def test_the_information_equals_that_from_a_step_in_every_parameter(surfaces, random_walk):
    likelihood = WhittleLikelihood(*simulate(0, 4, 0.6), DEPTH, random_walk=random_walk)
    likelihood.vary(surfaces)
    point = np.random.default_rng(0).normal(0, 0.2, sum(likelihood.terms.values()))
    expected = information_at(likelihood, point, np.arange(len(point)))
    found = likelihood.information(point)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_the_units_of_the_values_change_only_the_variances():
    cells, period = simulate(0, 3, 0.6)
    plain = fit_years(cells, period, DEPTH).model
    scaled = fit_years(cells._replace(coefficients=cells.coefficients * 1e-9), period, DEPTH).model
    assert scaled.noise * 1e18 == pytest.approx(plain.noise, rel=1e-6)
    assert scaled.d + scaled.atanh_rho == pytest.approx(plain.d + plain.atanh_rho, rel=1e-6)


def test_a_fit_at_a_bound_says_so_and_gives_no_standard_error():
    cells, _ = simulate(0, 1, 0.0)
    level = cell_levels(cells.key)[:, None]
    rough = cells.coefficients * np.where(level <= DEPTH, level + 1, 1)
    d = fit_year(cells._replace(coefficients=rough), DEPTH).estimates[2]
    assert (d.name, d.value, d.at_bound) == ("d", 1.0, True)
    assert np.isnan(d.standard_error)


@pytest.fixture(scope="module")
def tokyo():
    returns = tokyo_returns()
    return {year: returns[returns.year == year] for year in CHECK_TABLE}


def transform(rows):
    x, y = rows.lon.to_numpy(), rows.lat.to_numpy()
    frame = Frame(x.min(), y.min(), np.ptp(x), np.ptp(y))
    return frame, haar_transform(frame.codes(x, y), rows.value.to_numpy())


@pytest.mark.parametrize("year", CHECK_TABLE)
def test_tokyo_gives_the_check_table(tokyo, year):
    model = fit_year(transform(tokyo[year])[1], 6, 7).model
    assert model.noise == pytest.approx(CHECK_TABLE[year][0], rel=0.03)
    assert model.d[0] == pytest.approx(CHECK_TABLE[year][1], abs=0.15)


@pytest.mark.parametrize("year", CHECK_TABLE)
def test_kriging_beats_thresholding_at_hidden_tokyo_sites(tokyo, year):
    hide = tokyo[year].site.map(lambda site: zlib.crc32(site.encode()) % 5 == 0)
    known, hidden = tokyo[year][~hide], tokyo[year][hide]
    frame, cells = transform(known)
    codes = frame.codes(hidden.lon.to_numpy(), hidden.lat.to_numpy())
    model = fit_year(cells, 6, 7).model
    series = collect_series(cells, np.zeros(len(cells.key), int), 1)
    smoothed = filter_and_smooth(series, model.dynamics(series.key), model.noise)[1]
    state = year_states(series, smoothed, YearlySummary((0,), (len(known),), (0.0,), (1.0,)))[0]
    truth = hidden.value - known.value.mean()
    error = np.mean((truth - krige(state, codes)[0]) ** 2)
    for threshold in (0.0, universal_threshold(len(known), model.noise)):
        assert error < np.mean(
            (truth - inverse_transform(hard_threshold(cells, threshold), codes)) ** 2
        )
