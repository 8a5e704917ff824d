"""Detection limits, far places and flawed targets, from the files to the predictions."""

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import LIGHT_FIT, Project, prices

LIGHT = {"fit": LIGHT_FIT}


def with_limits(rows):
    limit = round(rows.price.quantile(0.1))
    return rows.assign(price=rows.price.astype(str).where(rows.price >= limit, f"<{limit}"))


@pytest.mark.parametrize("covariates", [[], ["censored"]])
def test_limits_reach_the_screen_and_not_the_predictions(tmp_path, covariates):
    rows = with_limits(prices(100, 3))
    rows["censored"] = np.arange(len(rows)) % 3 + 0.5
    project = Project(tmp_path, rows, LIGHT, transform="log", covariates=covariates).run("predict")
    points, screened, predicted = map(project.read, ("points", "screened", "predictions"))
    limits = points["_censored" if covariates else "censored"] == -1
    assert limits.sum() == rows.price.str.startswith("<").sum()
    assert (screened.value < points.value).equals(limits)
    assert [name for name in predicted if "censored" in name] == covariates
    if covariates:
        assert set(predicted.censored) == {0.5, 1.5, 2.5}


def test_a_copy_is_listed_where_its_base_is_a_limit(tmp_path):
    rows = prices(100, 3).astype({"price": str})
    rows.loc[0, "price"] = f"<{rows.price[0]}"
    copy = rows[(rows.site == rows.site[0]) & (rows.year == rows.year[0] + 1)]
    project = Project(tmp_path, pd.concat([rows, copy])).run("screen")
    assert rows.site[0] in set(project.read("suspects").site)


def test_rows_at_zero_are_listed_with_their_lines(tmp_path):
    rows = prices(100, 3)
    rows.loc[[3, (rows.year == 2011).sum() + 4], ["lon", "lat"]] = 0
    suspects = Project(tmp_path, rows).run("screen").read("suspects")
    strays = suspects[suspects.reason.str.startswith("stray place")]
    assert strays[["file", "line", "x", "used"]].to_numpy().tolist() == [
        ["in_2011.csv", 5, 0, False],
        ["in_2012.csv", 6, 0, False],
    ]


def test_swapped_targets_are_refused_and_far_ones_are_not(tmp_path):
    rows = prices(60, 2).assign(lon=lambda rows: rows.lon - rows.lon.mean() - 20)
    project, places = Project(tmp_path, rows, LIGHT, transform="log"), rows[["lon", "lat"]][:20]
    project.targets("predict", places.set_axis(["lat", "lon"], axis=1))
    result = project.command("run", "predict")
    assert result.exit_code == 2
    assert "swapped in predict_targets.csv" in result.output
    assert "look swapped" not in project.targets("predict", places + 5).run("predict").log


def test_the_sources_missing_codes_hold_for_the_targets_covariates(tmp_path):
    rows = prices(60, 2).assign(area=lambda rows: 50 + rows.index % 7)
    project = Project(tmp_path, rows, LIGHT, covariates=["area"], missing=[-9999])
    project.targets("predict", rows[["lon", "lat"]].head(3).assign(area=[52, -9999, 53]))
    assert project.run("predict").read("predictions").area.isna().tolist() == [False, True, False]
    assert "area is missing in 1 of the rows, first in predict_targets.csv, line 3" in project.log


@pytest.mark.parametrize(("shift", "notices"), [(0, 2), (-0.5, 0), (100, 0)])
def test_negative_bounds_on_values_that_never_are_get_a_notice(tmp_path, shift, notices):
    rows = prices(60, 3)
    rows["price"] = np.random.default_rng(0).poisson(1, len(rows)) + shift
    project = Project(tmp_path, rows, LIGHT, transform="none").run()
    assert project.log.count("negative lower bound") == notices
