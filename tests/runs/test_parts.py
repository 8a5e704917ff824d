"""The default model's optional parts through the stages: switches, tiles, LightGBM, the report."""

import builtins
import json

import lightgbm
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from haarcast.trend import boosting
from pipeline.catalog import read_catalog
from stages import STAGES
from tests.haarcast.fields import field, hills, record
from tests.runs.project import Project
from tests.runs.test_report import QUICK, attrs_of, text_of

OUTPUTS = ["predictions", "maps", "forecasts", "forecast_maps"]
AGE = "age <b id=mine>"


def sales(rows=2400, years=2):
    """In two towns and the country around a lake, with an effect of age that dear places double."""
    rng = np.random.default_rng(0)
    places = rng.random((rows, 2))
    places[::3] = rng.choice([0.1, 0.85], (rows // 3, 1)) + rng.normal(0, 0.02, (rows // 3, 2))
    x, y = places[np.hypot(*(places - 0.5).T) > 0.3].T
    year, (age, junk) = 2011 + np.arange(len(x)) % years, rng.uniform(-1, 1, (2, len(x)))
    level = hills(x, y, year)
    price = level + age**2 * (1 + (level > np.median(level))) + rng.normal(0, 0.05, len(x))
    columns = {"lon": x, "lat": y, "year": year, "price": price, AGE: age, "junk": junk}
    return pd.DataFrame(columns).reset_index(names="site")


def planar(folder, rows, fit=None, **source):
    stages = QUICK | {"validate": {"origins": 0, "folds": 1}, "fit": {"frames": 2} | (fit or {})}
    covariates = [name for name in (AGE, "junk") if name in rows]
    source = {"crs": None, "transform": "none", "covariates": covariates} | source
    return Project(folder, rows, stages, **source)


def as_rows(places, values):
    year, site = np.indices(values[:-1].shape).reshape(2, -1)
    lon, lat = places[site].T
    columns = {"site": site, "year": 2001 + year, "lon": lon, "lat": lat}
    return pd.DataFrame(columns | {"price": values[:-1].ravel()})


def chosen(project, model="ensemble"):
    rows = project.read("parameters")
    return rows[rows.model == model].groupby("name").estimate.last()


@pytest.fixture(scope="module")
def boosted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("boosted")
    return planar(folder, sales(), {"local_kriging": True}).run("predict", "report")


def test_tiles_agree_with_both_parts_and_remote_targets(tmp_path):
    rows, both = sales(), {"local_kriging": True, "boosting": True}
    places = np.r_[np.random.default_rng(1).random((200, 2)), [[30, 0.5], [-2, -2]]]
    targets = pd.DataFrame(places, columns=["lon", "lat"]).assign(**{AGE: 0.9, "junk": 0.0})
    whole = planar(tmp_path / "whole", rows, both).targets("forecast", targets)
    tiled = whole.copy(tmp_path / "tiled").run_in_small_tasks(1_200_000)
    whole.run()
    assert len(attrs_of(tiled, "messages")["windows"][0]["tiles"]) > 4
    assert len(chosen(tiled, "boosting")) == 2
    tiled.assert_same(whole, OUTPUTS, 1e-6)


@pytest.mark.parametrize(
    ("kind", "notice", "words"),
    [("turbulent", "another law", "2009 alone"), ("drifting", "drifted apart", "drifted apart")],
)
def test_tiles_agree_when_forecasts_have_their_own_fit(tmp_path, kind, notice, words):
    rows = as_rows(*record(kind, sites=250, years=9))
    whole = planar(tmp_path / "whole", rows, {"local_kriging": True})
    whole.configure(diagnose={"models": ["white_noise"]})
    assert notice in whole.run("fit").log
    tiled = whole.copy(tmp_path / "tiled")
    assert words in text_of(whole.run("forecast", "report"), "model")
    assert chosen(whole, "forecast")["local_weight"] > 0
    tiled.run_in_small_tasks(500_000, ["forecast"])
    [ahead] = [each for each in attrs_of(tiled, "messages")["windows"] if each["outlook"]]
    assert len(ahead["tiles"]) > 1
    tiled.assert_same(whole, ["forecasts", "forecast_maps"], 1e-6)


def test_trees_are_stored_as_text_and_a_rerun_gives_the_same_bytes(boosted, tmp_path):
    trees = attrs_of(boosted, "parameters")["method"]["calibration"]["boosted"]["trees"]
    assert lightgbm.Booster(model_str=trees).num_trees() > 1
    again = planar(tmp_path, sales(), {"local_kriging": True}).run()
    assert json.dumps(attrs_of(again, "parameters")) == json.dumps(attrs_of(boosted, "parameters"))
    for dataset in ("parameters", *OUTPUTS):
        first, second = ([f.read_bytes() for f in each.files(dataset)] for each in (boosted, again))
        assert first == second


def without_lightgbm(monkeypatch, error):
    real = builtins.__import__

    def refusing(name, *rest, **named):
        if name == "lightgbm":
            raise error("libgomp.so.1 is missing")
        return real(name, *rest, **named)

    monkeypatch.setattr(builtins, "__import__", refusing)
    boosting._booster.cache_clear()


@pytest.mark.parametrize("error", [ImportError, OSError])
def test_without_lightgbm_a_run_says_so_and_goes_on(tmp_path, monkeypatch, error):
    without_lightgbm(monkeypatch, error)
    project = planar(tmp_path, sales(900), {"local_kriging": False}).run("predict")
    assert "LightGBM cannot be loaded (libgomp.so.1 is missing)" in project.log
    assert chosen(project, "boosting").empty
    assert len(chosen(project, "covariates")) == 2
    assert project.predictions_are_finite("predictions")


@pytest.fixture(scope="module")
def filtered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filtered")
    return planar(folder, sales(900), {"local_kriging": False}).run("filter")


@pytest.mark.parametrize("error", [ImportError, OSError])
def test_losing_lightgbm_after_the_fit_is_an_error_with_a_remedy(
    filtered, tmp_path, monkeypatch, error
):
    project = filtered.copy(tmp_path / "copy")
    without_lightgbm(monkeypatch, error)
    result = project.command("run", "predict")
    assert result.exit_code == 2
    assert "libgomp.so.1 is missing" in result.output
    assert "set stages.fit.boosting to false" in result.output
    project.configure(fit={"boosting": False})
    assert "LightGBM" not in project.run("predict").log


@pytest.mark.parametrize("key", ["local_kriging", "boosting"])
def test_a_switch_takes_yamls_words_and_refuses_others(tmp_path, key):
    project = planar(tmp_path, sales(30), {key: "WORD"})
    path = tmp_path / "catalog.yaml"
    text = path.read_text()
    for word, meant in {
        "on": True,
        "true": True,
        "off": False,
        "false": False,
        "auto": "auto",
    }.items():
        path.write_text(text.replace("WORD", word))
        assert getattr(read_catalog(path, STAGES).settings["fit"], key) == meant
    for wrong, message in (({key: "often"}, "auto"), ({key: True, "method": "paper"}, "ensemble")):
        project.configure(fit=wrong)
        result = project.command("run", "fit")
        assert result.exit_code == 2
        assert key in result.output
        assert message in result.output


def test_switches_reach_the_fit_and_the_report(boosted, tmp_path):
    assert chosen(boosted)["local_weight"] > 0
    off = planar(tmp_path, sales(900), {"local_kriging": False, "boosting": False}).run("report")
    assert chosen(off)["local_weight"] == 0
    assert chosen(off, "boosting").empty
    assert text_of(off, "model").count("was switched off") == 2


def test_a_switch_that_cannot_act_gives_a_notice(tmp_path):
    rows = sales(15).drop(columns=[AGE, "junk"])
    log = planar(tmp_path, rows, {"local_kriging": True, "boosting": True}).run("fit").log
    assert "local_kriging is switched on but left out: there are too few rows" in log
    assert "boosting is switched on but left out: there are no covariates" in log


def test_the_report_ranks_the_covariates(boosted):
    text, share = text_of(boosted, "model"), chosen(boosted, "boosting")[f"importance of {AGE}"]
    assert f"explains: {AGE} {round(100 * share, 1):g}%, junk" in text
    assert "the whole record, 2011 to 2012" in text


def test_the_report_gives_direction_and_ranges_on_the_ground(tmp_path):
    rng = np.random.default_rng(0)
    km = 40 * rng.random((700, 2))
    price = field(rng, km, 1.5, 8, ratio=4, azimuth=135) + rng.normal(0, 0.03, 700)
    columns = {"lon": 10 + km[:, 0] / 55.8, "lat": 59.8 + km[:, 1] / 111.4, "price": price}
    rows = pd.DataFrame(columns).assign(year=2011).reset_index(names="site")
    project = planar(tmp_path, rows, crs="EPSG:4326").run("report")
    text, found = text_of(project, "model"), chosen(project)
    assert found["anisotropy_azimuth"] == pytest.approx(135, abs=6)
    assert f"south-east to north-west, at {found['anisotropy_azimuth']:.0f}°" in text
    assert f"{found['anisotropy_ratio']:.1f} times as long" in text
    assert 2000 < found["smooth_range"] < 8000
    assert f"a range of {found['smooth_range'] / 1000:.2f} km" in text
    assert "Forecasts" not in text


def test_original_units_follow_the_law_of_the_errors(tmp_path):
    rows = sales(years=1).drop(columns=[AGE, "junk"])
    noise = 0.2 * np.random.default_rng(1).standard_t(4, len(rows))
    rows["price"] = np.exp(0.2 * hills(rows.lon, rows.lat) + noise)
    project = planar(tmp_path, rows, transform="log")
    project.configure(predict={"coverage": 0.5}, screen={"action": "flag"})
    found = project.run("predict").read("predictions")
    freedom = 1 / chosen(project)["tail_weight"]
    assert 2.5 < freedom < 8
    law = stats.t(freedom, scale=stats.norm.ppf(0.975) / stats.t.ppf(0.975, freedom))
    for bound, share in (("lower", 0.25), ("upper", 0.75)):
        np.testing.assert_allclose(found[bound], found["mean"] + law.ppf(share) * found.sd)
        np.testing.assert_allclose(found[f"original_{bound}"], np.exp(found[bound]))
    row = found.iloc[0]
    mean = law.expect(lambda z: np.exp(row["mean"] + row.sd * np.clip(z, -4, 4)))
    assert row.original_mean == pytest.approx(mean, rel=1e-3)
