"""Nine rows in ten in one town, or in one year, must still be shared among small tasks."""

import numpy as np
import pytest

from haarcast.matsuda import kriging
from haarcast.methods import ensemble
from tests.runs.project import Project, prices

TASK_BYTES = 500_000
PAPER = {"fit": {"method": "paper"}}


def one_town(rows):
    inside = rows.site.astype(int) % 10 > 0
    return rows.assign(
        lon=np.where(inside, 10.4 + (rows.lon - 10.4) / 20, rows.lon),
        lat=np.where(inside, 50.3 + (rows.lat - 50.3) / 20, rows.lat),
    )


def one_year(rows):
    return rows[(rows.year == 2012) | (rows.site.astype(int) % 18 == 0)]


@pytest.mark.parametrize("skew", [one_town, one_year])
def test_no_task_reads_the_crowd_whole(tmp_path, monkeypatch, skew):
    rows = skew(prices(sites=2000, years=3))
    stages = {"fit": {"frames": 1}, "predict": {"map_cells": 100}}
    project = Project(tmp_path, rows, stages, transform="log").run("filter")
    sizes, read = [], ensemble.merge_repeats

    def measured(*arguments):
        merged = read(*arguments)
        sizes.append(merged.count.sum())
        return merged

    monkeypatch.setattr(ensemble, "merge_repeats", measured)
    project.run_in_small_tasks(TASK_BYTES, ["predict"])
    assert 0 < max(sizes) < len(rows) / 3
    assert len(project.read("predictions")) == len(rows)
    assert project.predictions_are_finite("predictions")


def test_cells_seen_in_one_year_are_filtered_a_few_at_a_time(tmp_path, monkeypatch):
    rows = one_year(prices(sites=4000, years=10))
    whole = Project(tmp_path / "whole", rows, PAPER, transform="log").run("fit")
    parted = whole.copy(tmp_path / "parted")
    whole.run("filter")
    sizes, collect = [], kriging.collect_series

    def measured(*arguments):
        series = collect(*arguments)
        sizes.append(series.counts[..., 0].size)
        return series

    monkeypatch.setattr(kriging, "collect_series", measured)
    parted.run_in_small_tasks(TASK_BYTES, ["filter"])
    assert 0 < max(sizes) <= TASK_BYTES / 1000
    parted.assert_same(whole, ["states"])
