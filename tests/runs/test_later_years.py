"""`fit.through`: a new year changes only what it can affect, and equals a run from scratch."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import Project, prices

RESULTS = ("parameters", "suspects", "predictions", "maps", "forecasts", "forecast_maps")
BADLY = "fits the parameters from the years through"


def frozen(folder, rows, through, method="ensemble", **source):
    fit = {"through": through, "frames": 4, "method": method}
    return Project(folder, rows, {"fit": fit}, **source)


def inodes(project, dataset):
    return {path: path.stat().st_ino for path in project.files(dataset)}


def untouched_years(project, dataset, before):
    now = inodes(project, dataset)
    return sorted({int(p.parent.name[5:]) for p in now if before.get(p) == now[p]})


def with_typos(rows):
    typos = np.random.default_rng(1).random(len(rows)) < 0.004
    return rows.assign(price=rows.price * np.where(typos, 10, 1))


@pytest.mark.parametrize("transform", ["log_return", "log"])
def test_new_years_keep_the_old_files_and_equal_a_run_from_scratch(tmp_path, transform):
    rows = with_typos(prices(sites=250, years=24))
    project = frozen(tmp_path / "yearly", rows[rows.year <= 2032], 2032, transform=transform).run()
    estimates = project.read("parameters")
    before = {name: inodes(project, name) for name in ("predictions", "maps")}
    for year in (2033, 2034):
        project.put(rows[rows.year == year])
        project.run()
    for name, files in before.items():
        assert set(range(2012, 2024)) <= set(untouched_years(project, name, files))
    assert BADLY not in project.log
    now = project.read("parameters")
    pd.testing.assert_frame_equal(now[~(now.year > 2032)].reset_index(drop=True), estimates)
    assert {"scale", "yearly_mean", "mean"} <= set(now.name[now.year == 2034])
    scratch = frozen(tmp_path / "scratch", rows, 2032, transform=transform).run()
    project.assert_same(scratch, RESULTS, tolerance=0)


def test_tiles_keep_their_messages_and_a_corrected_year_needs_no_new_fit(tmp_path, monkeypatch):
    rows = prices(sites=300, years=20)
    wrong = rows.assign(price=rows.price * np.where(rows.year == 2030, 1.5, 1))
    project = frozen(tmp_path / "yearly", wrong, 2029).run_in_small_tasks(1_000_000)
    before = set(inodes(project, "messages").values())
    project.put(rows[rows.year == 2030])
    with monkeypatch.context() as patch:
        patch.delattr("stages.fit.parameters.fit_models")
        project.run_in_small_tasks(1_000_000)
    assert 4 <= len(before & set(inodes(project, "messages").values())) < len(before)
    project.assert_same(frozen(tmp_path / "scratch", rows, 2029).run(), RESULTS[2:], 1e-7)


@pytest.mark.parametrize("method", ["ensemble", "paper"])
def test_a_corrected_early_year_is_fitted_anew(tmp_path, method):
    rows = prices(sites=200, years=6)
    project = frozen(tmp_path / "yearly", rows, 2015, method).run()
    rows.loc[rows.year == 2013, "price"] *= np.linspace(1, 1.02, (rows.year == 2013).sum())
    project.put(rows)
    scratch = frozen(tmp_path / "scratch", rows, 2015, method).run()
    project.run().assert_same(scratch, RESULTS[:1] + RESULTS[2:], tolerance=0)


def test_a_later_year_is_predicted_as_well_as_by_a_new_fit(tmp_path):
    rows = prices(sites=2500, years=7)
    returns = 100 * np.log(rows.price).groupby(rows.site).diff()
    hidden = rows.site.astype(int) % 4 == 0
    targets = rows.assign(truth=returns)[hidden & (rows.year == 2017)].dropna()
    errors = []
    for through in (2015, None):
        project = frozen(tmp_path / str(through), rows[~hidden], through)
        project.targets("predict", targets[["lon", "lat", "year", "truth"]]).run("predict")
        found = project.read("predictions")
        errors.append(np.sqrt(((found.truth - found["mean"]) ** 2).mean()))
        assert 0.92 < found.truth.between(found.lower, found.upper).mean() < 0.98
    assert errors[0] < 1.02 * errors[1]


def shuffled(value, rng):
    return rng.permutation(value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda value, rng: value, None),
        (lambda value, rng: value + 50, "its mean is"),
        (lambda value, rng: value + rng.normal(0, 3, len(value)), "as much as the wildest"),
        (shuffled, "that year alone"),
    ],
)
def test_the_run_says_when_a_new_year_fits_badly(tmp_path, change, words):
    rng = np.random.default_rng(0)
    rows = prices(sites=800, years=7)
    rows["price"] = 100 * np.log(rows.price).groupby(rows.site).diff()
    rows, last = rows.dropna(), 2017
    rows.loc[rows.year == last, "price"] = change(rows.price[rows.year == last].to_numpy(), rng)
    log = frozen(tmp_path, rows, 2016, transform="none").run("fit").log
    assert (f"2017 {BADLY} 2016 badly" in log) == bool(words), log
    assert (words or "") in log


def test_a_later_year_gets_its_own_scale(tmp_path):
    rows = prices(sites=800, years=7)
    returns = 100 * np.log(rows.price).groupby(rows.site).diff()
    scales = []
    for factor in (1, 3):
        changed = rows.assign(price=returns * np.where(rows.year == 2017, factor, 1)).dropna()
        project = frozen(tmp_path / str(factor), changed, 2016, transform="none").run("fit")
        found = project.read("parameters").query("model == 'ensemble' and name == 'scale'")
        scales.append(found.set_index("year").estimate[2017])
    assert scales[1] / scales[0] == pytest.approx(3, rel=0.15)


def test_a_settled_price_that_only_the_next_year_betrays_is_listed(tmp_path):
    rows = prices(sites=600, years=8)
    steady = rows.groupby("site").year.transform("size") == 8
    sites = rows.site[steady].unique()[:300:25]
    for site, size in zip(sites, np.linspace(0.03, 0.09, len(sites)), strict=False):
        rows.loc[(rows.site == site) & (rows.year == 2016), "price"] *= 1 + size
        rows.loc[(rows.site == site) & (rows.year > 2016), "price"] *= 1 - size / 2
    project = frozen(tmp_path, rows, 2016).run("screen")
    replaced, listed = project.read("replaced"), project.read("suspects")
    assert len(replaced[replaced.year == 2017])
    assert set(replaced.site) == set(listed.site)
    assert not listed.duplicated(["file", "line"]).any()


def test_validation_and_areas_follow_the_fixed_parameters(tmp_path):
    project = frozen(tmp_path, prices(sites=200, years=6), 2014).run("validate", "areas")
    assert project.read("area_means").year.tolist() == list(range(2012, 2018))
    record = json.loads((tmp_path / "out/catalog.lock.json").read_text())["datasets"]
    assert record["scores"]["attrs"]["schemes"]["rolling_origins"]["verdict"]


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ({"fit": {"through": 2012}}, "Raise it to 2013 or later"),
        ({"fit": {"through": 1990}}, "Raise it to 2013 or later"),
        ({"screen": {"through": 2013}}, "through belongs under 'stages.fit'"),
    ],
)
def test_a_misplaced_or_too_early_year_is_refused(tmp_path, stages, words):
    result = Project(tmp_path, prices(sites=100), stages).command("run", "fit")
    assert (result.exit_code, words in result.output) == (2, True), result.output


def one_row(rows, later):
    return rows[~later | (later & ~rows.year.duplicated())]


@pytest.mark.parametrize(
    "change",
    [
        one_row,
        lambda rows, later: rows.assign(year=rows.year + 4 * later),
        lambda rows, later: rows.assign(lon=rows.lon + 0.5 * later),
        lambda rows, later: rows.assign(price=rows.price.where(~later, 1000.0)),
        lambda rows, later: rows[rows.site.astype(int) % 6 == rows.year % 6],
    ],
    ids=["one row", "after a gap", "elsewhere", "constant", "no site repeats"],
)
@pytest.mark.parametrize("dynamics", ["ar1", "random_walk"])
def test_an_odd_later_year_still_gives_finite_results(tmp_path, change, dynamics):
    rows = prices(sites=240, years=6).assign(size=lambda rows: rows.site.astype(int) % 7)
    project = frozen(
        tmp_path, change(rows, rows.year > 2014), 2014, transform="log", covariates=["size"]
    )
    project.configure(fit={"dynamics": dynamics, "local_kriging": True, "boosting": True})
    project.run()
    for dataset in RESULTS[2:]:
        assert project.predictions_are_finite(dataset), dataset
    assert project.read("predictions")["mean"].between(5, 15).all()
