"""docs/tutorials/spreadsheet.md, typed into a shell, against the simulation's clean prices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from typer.testing import CliRunner

from pipeline.cli import app
from tests.runs.project import QUICK_CHECKS, prices
from tests.test_docs import ROOT, blocks, text

PAGE = ROOT / "docs/tutorials/spreadsheet.md"


def typed(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def with_quick_checks(script):
    """Add to the page's `stages:` block, for a coarser map and checks that repeat less."""
    stages = QUICK_CHECKS | {"predict": {"map_cells": 400}}
    lines = "".join(f"  {name}: {json.dumps(keys)}\n" for name, keys in stages.items())
    assert script.count("\nstages:\n") == 1
    return script.replace("\nstages:\n", f"\nstages:\n{lines}")


def assert_the_verdicts_give_the_scores(town, log):
    scores = pd.read_parquet(town / "data/output/scores").query("year.isna()")
    scores = scores.set_index(["method", "scheme"])
    model, naive = scores.loc["model"], scores.loc["yearly_mean"]
    assert len(model) == 3
    assert model.rmse["hidden_sites"] < naive.rmse["hidden_sites"]
    assert (model.coverage > 0.85).all()
    for rmse in model.rmse:
        assert f"with RMSE {rmse:.4g}" in log


def test_from_the_spreadsheet_to_next_years_forecast(tmp_path):
    *this_year, next_year = blocks(PAGE, "sh")
    log = typed(with_quick_checks("".join(this_year)), tmp_path)
    town, clean = tmp_path / "town", prices(sites=400, years=16)
    clean = clean.assign(site="S" + clean.site.str.zfill(4)).set_index(["site", "year"])
    assert_the_verdicts_give_the_scores(town, log)

    suspects = pd.read_csv(town / "suspects.csv")
    assert suspects.line.tolist() == [2654, 2807, 4822, 5218, 5219, 5220]
    for row in suspects[:3].itertuples():
        assert f"| {row.line} | {row.year} | {row.value} |" in text(PAGE)
    typos = suspects[suspects.reason == "gross error"].join(clean.price, on=["site", "year"])
    assert typos.expected.to_numpy() == pytest.approx(typos.price, rel=0.03)
    assert pd.read_csv(town / "rejected.csv").reason.str.contains("is missing").sum() == 5
    with rasterio.open(town / "maps.tif") as file:
        assert "mean_2025" in file.descriptions

    index = pd.read_csv(town / "districts.csv").pivot(index="area", columns="year", values="index")
    assert index[2015].tolist() == [100] * 6
    wide, home = np.log(clean.price.unstack()), clean.groupby("site").first()
    in_south = home.lon.between(10.3, 10.58) & (home.lat < 50.24)
    own = 100 * np.exp((wide[2025] - wide[2015])[in_south].mean())
    assert index[2025]["South"] == pytest.approx(own, rel=0.05)
    assert index[2025].idxmin() == "South"

    ahead = pd.read_csv(town / "forecasts.csv").query("year == 2026")
    ahead = ahead.join(clean.price, on=["site", "year"]).dropna(subset="price")
    assert ahead.price.between(ahead.original_lower, ahead.original_upper).mean() > 0.93

    log = typed(next_year, town)
    assert "predictions: 5,106 rows, 9 of 15 years kept" in log
    assert "badly" not in log
    assert set(pd.read_csv(town / "forecasts.csv").year) == {2027, 2028}


@pytest.mark.parametrize(("option", "words"), [("--sites=9", "50 sites"), ("--seed=1", "holds")])
def test_messy_files_need_enough_sites_and_overwrite_nothing(tmp_path, option, words):
    (tmp_path / "prices.xlsx").write_text("mine")
    result = CliRunner().invoke(app, ["simulate", str(tmp_path), "--messy", option])
    assert (result.exit_code, words in result.output) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
