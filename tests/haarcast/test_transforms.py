"""Each transform's methods agree with one another, and with closed forms."""

from typing import get_args

import numpy as np
import pytest
from scipy import stats

from haarcast.observation.transforms import TransformName, transform_named
from haarcast.prediction import ErrorLaw

VALUES = np.array([0.02, 3.0, 4e5])


@pytest.mark.parametrize("name", get_args(TransformName))
def test_levels_their_inverse_and_their_errors_agree(name):
    transform = transform_named(name)
    level, step = transform.level(VALUES), 1e-7 * VALUES
    np.testing.assert_allclose(transform.to_original(level), VALUES)
    np.testing.assert_allclose(transform.level(transform.without_excess(VALUES, 0.5)), level - 0.5)
    change = transform.level(VALUES + step) - level
    np.testing.assert_allclose(transform.level_error(VALUES, step), change, rtol=1e-5)
    assert transform.accepts(np.array([-1.0, 0, 1])).tolist() == [name == "none"] * 2 + [True]


@pytest.mark.parametrize(("name", "scale"), [("log", 1), ("log_return", 100)])
def test_figures_in_the_sources_units_are_those_of_a_lognormal(name, scale):
    level, sd = scale * np.array([[2.0], [0.5]])
    figures = transform_named(name).original_figures(level, sd, ErrorLaw(), 0.8)
    law = stats.lognorm(0.5, scale=np.exp(2))
    expected = {"median": law.median(), "mean": law.mean()}
    expected |= {"lower": law.ppf(0.1), "upper": law.ppf(0.9)}
    assert {key: each[0] for key, each in figures.items()} == pytest.approx(expected)
