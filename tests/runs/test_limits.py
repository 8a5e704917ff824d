"""Runs on values that are partly written as detection limits."""

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import LIGHT_FIT, Project, prices


def with_limits(rows, share=0.4):
    limit = rows.price.quantile(share)
    return rows.assign(price=rows.price.astype(str).mask(rows.price < limit, f"<{limit}"))


def test_a_year_of_high_limits_does_not_move_the_index(tmp_path):
    rows, stages = prices(150, 5), {"fit": LIGHT_FIT, "areas": {"horizon": 0}}
    blind = rows.price.astype(str).mask(rows.year == 2013, f"<{30 * rows.price.max():.0f}")
    project = Project(tmp_path, rows.assign(price=blind), stages, transform="log").run("areas")
    found = project.read("area_means").set_index("year")
    assert found["index"][2013] == pytest.approx(found["index"][[2012, 2014]].mean(), rel=0.1)
    assert found.sd[2013] > found.sd[2012]


def test_a_later_year_changes_no_stand_in_before_it(tmp_path):
    rows, stages = with_limits(prices(120, 4)), {"fit": LIGHT_FIT | {"through": 2012}}
    before, after = (
        Project(tmp_path / name, own, stages, transform="log").run("screen").read("screened")
        for name, own in (("before", rows[rows.year < 2014]), ("after", rows))
    )
    assert after["_stand_in"].notna().equals(after.censored != 0)
    pd.testing.assert_frame_equal(before, after[after.year < 2014])


def test_tiles_find_nearly_the_same_stand_ins(tmp_path, monkeypatch):
    rows = with_limits(prices(1500, 2))
    whole = Project(tmp_path / "whole", rows, transform="log").run("screen").read("screened")
    monkeypatch.setattr("haarcast.screening.verdicts.TILE_ROWS", 1500)
    tiled = Project(tmp_path / "tiled", rows, transform="log").run("screen").read("screened")
    gaps = ((tiled["_stand_in"] - whole["_stand_in"]) / whole["_stand_in_error"]).dropna()
    assert len(gaps) == (whole.censored != 0).sum()
    assert 0 < np.abs(gaps).mean() < 0.05


def test_a_lost_file_of_stand_ins_comes_back_the_same(tmp_path):
    project = Project(tmp_path, with_limits(prices(60, 3)), transform="log").run("screen")
    before = project.read("screened")
    project.files("screened")[-1].unlink()
    pd.testing.assert_frame_equal(project.run("screen").read("screened"), before)
