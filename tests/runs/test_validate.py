import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from haarcast import sampling
from haarcast.evaluation.scores import Scores
from stages.facts.verdicts import Verdict
from tests.runs.project import LIGHT_FIT, Project, prices
from tests.runs.test_predictions import AWKWARD

QUICK = {"folds": 1, "origins": 1}
SCHEMES = ["hidden_sites", "hidden_blocks", "rolling_origins"]


def validated(folder, rows, fit=None, settings=QUICK, words=(), **source):
    project = Project(folder, rows, {"validate": settings}, **{"transform": "log"} | source)
    project.configure(fit={"frames": 2, "surfaces": []})
    project.configure(**(fit or {}))
    if project.stages["fit"].get("method") == "paper":
        project.configure(fit=LIGHT_FIT)  # The default model is then only a rival.
    return project.run("validate", *words)


def facts(project):
    lock = json.loads((project.folder / "out" / "catalog.lock.json").read_text())
    attrs = lock["datasets"]["scores"]["attrs"]
    return json.loads(json.dumps(attrs, allow_nan=False))


def residuals(project, scheme):
    return project.read("residuals").query("scheme == @scheme").reset_index(drop=True)


def test_small_data_gets_a_residual_for_every_row_and_a_verdict_for_every_scheme(tmp_path):
    project = validated(tmp_path, prices(100, 4), {"fit": LIGHT_FIT}, {"origins": 2})
    scores, hidden = project.read("scores"), residuals(project, "hidden_sites")
    assert hidden[["site", "year", "x", "value"]].equals(
        project.read("points")[["site", "year", "x", "value"]]
    )
    assert (scores.groupby(["scheme", "year"], dropna=False).rows.nunique() == 1).all()
    assert set(residuals(project, "rolling_origins").year) == {2013, 2014}
    overall = scores[scores.year.isna()].set_index(["scheme", "method"]).rmse
    assert overall["hidden_sites", "model"] == pytest.approx(
        np.sqrt(np.mean((hidden.value - hidden["mean"]) ** 2))
    )
    assert overall["hidden_sites", "model"] < overall["hidden_sites", "yearly_mean"]
    assert not facts(project)["sampled"]
    for scheme in SCHEMES:
        verdict = facts(project)["schemes"][scheme]["verdict"]
        assert verdict["baseline"] == overall[scheme].drop(["model", "paper"]).idxmin()
        assert f"{verdict['baseline']}, with RMSE {overall[scheme, 'model']:.4g}" in project.log


@pytest.fixture(scope="module")
def unscreened(tmp_path_factory):
    """Give a function that validates a method with every row in use, once for each method."""

    @cache
    def run(method):
        stages = {"fit": {"method": method}, "screen": {"action": "flag"}}
        return validated(tmp_path_factory.mktemp(method), prices(150, 3), stages)

    return run


@pytest.mark.parametrize("scheme", SCHEMES)
def test_hidden_values_change_no_prediction(tmp_path, unscreened, fit, scheme):
    rows, project = prices(150, 3), unscreened(fit["fit"]["method"]).copy(tmp_path / "copy")
    before = residuals(project, scheme)
    hidden = rows.set_index(["site", "year"]).index.isin(before.set_index(["site", "year"]).index)
    rows.loc[hidden, "price"] **= 2
    project.put(rows)
    project.configure(validate={"origins": int(scheme == "rolling_origins")})
    after = residuals(project.run("validate"), scheme)
    assert (after.value != before.value).all()
    pd.testing.assert_frame_equal(after[["mean", "sd"]], before[["mean", "sd"]], check_exact=True)


def test_later_years_change_no_methods_forecast_score(tmp_path):
    rows = prices(150, 4)
    short = validated(tmp_path / "short", rows[rows.year < 2014])
    long = validated(tmp_path / "long", rows, settings=QUICK | {"origins": 2})
    wanted = "scheme == 'rolling_origins' and year == 2013"
    tables = [each.read("scores").query(wanted).set_index("method") for each in (short, long)]
    assert len(tables[0]) == 5
    pd.testing.assert_frame_equal(*tables)


def test_row_order_and_workers_change_nothing(tmp_path):
    rows = AWKWARD["repeated rows"](prices(100, 3))
    one = validated(tmp_path / "one", rows, words=("--workers", "1"))
    two = validated(tmp_path / "two", rows.sample(frac=1, random_state=0), words=("--workers", "2"))
    one.assert_same(two, ["scores", "residuals"], tolerance=0)


def test_covariates_reach_the_hidden_rows_and_the_baselines(tmp_path):
    rows = prices(150, 3)
    rows["floors"] = np.random.default_rng(0).integers(0, 9, len(rows))
    rows["price"] *= np.exp(rows.floors)
    project = validated(tmp_path, rows, {"fit": LIGHT_FIT}, covariates=["floors"])
    scores = project.read("scores")
    overall = scores[scores.year.isna()].set_index(["scheme", "method"]).rmse
    assert overall["hidden_sites", "model"] < overall["hidden_sites", "inverse_distance"] / 3
    best = [facts(project)["schemes"][name]["verdict"]["baseline"] for name in SCHEMES]
    assert [name.partition("_")[0] for name in best] == ["hedonic"] * 3
    assert "the best baseline, hedonic_site_ar1," in project.log


def test_the_run_says_when_a_baseline_wins(tmp_path):
    rows = prices(150, 4)
    # Each site flips about the mean every year, which only the site AR(1) can follow.
    rows["price"] = np.exp(np.sin(rows.site.astype(int) ** 2) * (-1.0) ** rows.year)
    project = validated(tmp_path, rows, {"fit": LIGHT_FIT | {"dynamics": "random_walk"}})
    verdict = facts(project)["schemes"]["rolling_origins"]["verdict"]
    assert (verdict["baseline_wins"], verdict["baseline"]) == (True, "site_ar1")
    line = next(line for line in project.log.splitlines() if "Rolling origins" in line)
    assert "A BASELINE WINS." in line
    assert "loses to the best baseline, site_ar1" in line


@pytest.mark.parametrize(
    ("rows", "coverage", "intervals"),
    [(1000, 0.94, "fair"), (1000, 0.8, "too narrow"), (1000, 1.0, "too wide"), (20, 1.0, "fair")],
)
def test_coverage_is_flagged_only_beyond_chance(rows, coverage, intervals):
    scores = Scores(rows, 1.0, 1.0, 0.0, 1.0, coverage)
    verdict = Verdict.of({"model": scores, "yearly_mean": scores._replace(rmse=2.0)})
    assert verdict.intervals == intervals
    assert verdict.in_words("hidden_sites").startswith("INTERVALS") == (intervals != "fair")


def test_a_baseline_that_wins_on_crps_alone_is_named():
    model = Scores(1000, 1.0, 1.0, 0.0, 1.0, 0.95)
    rival = model._replace(rmse=2.0, crps=0.9)
    scores = {"model": model, "site_ar1": rival, "thresholding": rival._replace(crps=None)}
    words = Verdict.of(scores).in_words("rolling_origins")
    assert words.startswith("A BASELINE WINS ON CRPS.")
    assert "On CRPS the model loses to site_ar1." in words


def test_large_data_is_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_YEAR_ROWS", (480, 480))
    project = validated(tmp_path, prices(2000, 2), {"fit": LIGHT_FIT})
    found = facts(project)
    assert found["sampled"]
    assert found["rows_used"] < 1100 < found["rows_in_all"]
    assert f"a sample of {found['rows_used']:,} of" in project.log


TOO_LITTLE = {
    "all equal": "all values are equal",
    "two sites": "Skipped hidden blocks",
    "one year": "Skipped rolling origins:",
    "a missing year": "Skipped rolling origins for 2012:",
}
UNUSUAL = AWKWARD | {
    "one year": lambda rows: rows[rows.year == 2011],
    "sites never repeat": lambda rows: rows.assign(site=np.arange(len(rows))),
    "equal within years": lambda rows: rows.assign(price=rows.year),
    "equal until the last year": lambda rows: rows.assign(
        price=rows.price.where(rows.year == 2015, 5.0)
    ),
}


@pytest.mark.parametrize("kind", UNUSUAL)
def test_awkward_data_is_scored_or_skipped_with_a_notice(tmp_path, fit, kind):
    # Three origins reach back to the flaw in 2013. For other kinds one origin is like another.
    origins = 3 if kind in ("a year of one row", "a missing year") else 1
    project = validated(tmp_path, UNUSUAL[kind](prices(60)), fit, QUICK | {"origins": origins})
    assert TOO_LITTLE.get(kind, "Rolling origins, ") in project.log
    scored = {name for name, each in facts(project)["schemes"].items() if each["verdict"]}
    assert bool(scored) == bool(project.files("scores"))
    if scored:
        scores = project.read("scores")
        assert set(scores.scheme) == scored
        assert np.isfinite(scores.rmse).all()
        assert np.isfinite(scores.crps[scores.method != "thresholding"]).all()
