"""Surveys with a year or a category of zeros, and the sizes of their targets."""

import numpy as np
import pandas as pd
import pytest

from haarcast.evaluation.simulation import simulate_survey
from tests.runs.project import LIGHT_FIT, Project


def survey(folder, family, role, is_zero):
    rows = pd.concat(pd.DataFrame(vars(chunk)) for chunk in simulate_survey(120, 3, 0, family))
    rows = rows.reset_index(drop=True).assign(ground=lambda r: np.where(r.site % 4, "rock", "mud"))
    rows.loc[rows.eval(is_zero), "value"] = 0
    columns = {"x": "lon", "y": "lat", "year": "year", "value": "value", role: "size"}
    source = {"family": family, "transform": "none", "columns": columns, "covariates": ["ground"]}
    return Project(folder, rows, {"fit": LIGHT_FIT}, **source), rows


@pytest.mark.parametrize(
    ("family", "role", "is_zero"),
    [("tweedie", "exposure", "year == 2012"), ("binomial", "trials", "ground == 'mud'")],
)
def test_a_year_or_a_category_of_zeros_gets_a_small_rate(tmp_path, family, role, is_zero):
    project, rows = survey(tmp_path, family, role, is_zero)
    predicted = project.run("predict").read("predictions")
    assert np.isfinite(predicted[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert predicted.query(is_zero)["mean"].mean() < 0.02 * rows.value.mean()
    assert predicted["mean"].sum() == pytest.approx(rows.value.sum(), rel=0.15)


def test_a_targets_size_is_1_by_default_and_must_be_possible(tmp_path):
    project, rows = survey(tmp_path, "binomial", "trials", "year == 0")
    targets = rows.loc[[0, 0, 0], ["lon", "lat", "year", "ground"]]
    project.targets("predict", targets.assign(size=["1", "", "10"])).run("predict")
    means = project.read("predictions")["mean"]
    np.testing.assert_allclose(means / means[0], [1, 1, 10], rtol=1e-3)
    for size, words in [(2.5, "not a whole number"), (-1, "negative"), (0, "is zero")]:
        project.targets("predict", targets.assign(size=[1, size, 1]))
        result = project.command("run", "predict")
        assert (result.exit_code, "line 3" in result.output, words in result.output) == (2, 1, 1)
