"""Programs written for a release still work, and what it stored still opens.

Each release has two files here, named for its commit. The zip holds a simulated project
(`haarcast simulate --sites 220 --years 4 --seed 3`) with all that the release wrote for it.
That of f65a6dd also has a covariate, a typo and a value below a detection limit.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import pipeline
from pipeline.cli import app
from stages import STAGES
from tests.released import surface

HERE = Path(__file__).parent
TABLES = {"69ba57c": 21, "f65a6dd": 27}


@pytest.fixture(params=sorted(path.stem for path in HERE.glob("*.zip")))
def release(request):
    return request.param


@pytest.fixture
def promised(release):
    return json.loads((HERE / f"{release}.json").read_text())


@pytest.fixture
def project(release, tmp_path, monkeypatch):
    shutil.unpack_archive(HERE / f"{release}.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def haarcast(*words):
    result = CliRunner().invoke(app, words, obj=STAGES)
    assert result.exit_code == 0, result.output
    return result.output


def tables(project):
    records = json.loads((project / "out/catalog.lock.json").read_text())["datasets"]
    return {name: record for name, record in records.items() if record["columns"]}


def columns(project):
    records = tables(project)
    return {(name, c["name"], c["type"]) for name in records for c in records[name]["columns"]}


def test_every_call_that_worked_still_binds(promised):
    for name, before in promised["signatures"].items():
        now = surface.parameters(name)
        positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(each in now for each in before), name
        assert all(each[2] is not None for each in now if each not in before), name


def test_every_listed_class_keeps_its_members(promised):
    for name, before in promised.get("members", {}).items():
        assert set(before) <= set(surface.members(name)), name


def test_every_catalog_key_and_flag_remains(promised):
    assert set(promised["catalog_keys"]) <= set(surface.catalog_keys())
    assert set(promised["flags"]) <= set(surface.flags())


def test_stored_results_open_whole(project, release):
    haarcast("status", "--json")
    haarcast("catalog", "--verify")
    assert len(tables(project)) == TABLES[release]
    for name, record in tables(project).items():
        loaded = pipeline.load(name).to_dataframe().reset_index(drop=True)
        stored = pd.read_parquet(project / "out" / name)
        assert len(loaded) == record["rows"], name
        for column in (each["name"] for each in record["columns"]):
            direct = stored[column].astype(loaded[column].dtype)
            pd.testing.assert_series_equal(loaded[column], direct, obj=f"{name}.{column}")


def test_stored_results_export(project):
    haarcast("export", "forecasts", "forecasts.csv")
    haarcast("export", "maps", "maps.nc")
    exported, stored = pd.read_csv("forecasts.csv"), pd.read_parquet("out/forecasts")
    assert len(exported) == tables(project)["forecasts"]["rows"]
    assert exported["mean"].to_numpy() == pytest.approx(stored["mean"].to_numpy())
    cells = pd.read_parquet("out/maps").astype({"year": int})
    places = {name: xr.DataArray(cells[name].to_numpy()) for name in ("year", "y", "x")}
    with xr.open_dataset("maps.nc") as maps:
        found = maps["mean"].load().sel(places, method="nearest")
    assert found.values == pytest.approx(cells["mean"].to_numpy())


def test_a_run_upgrades_them_and_keeps_every_column(project):
    promised = columns(project)
    before = pd.read_parquet("out/predictions").set_index(["year", "site"])
    haarcast("run")
    assert promised <= columns(project)
    assert "running" not in haarcast("run")
    haarcast("catalog", "--verify")
    after = pd.read_parquet("out/predictions").set_index(["year", "site"])
    assert sorted(after.index) == sorted(before.index)
    assert ((after["mean"] - before["mean"]).abs() / before.sd).mean() < 0.2
