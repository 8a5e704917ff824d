"""Nine rows in ten in one town, or in one year, must still be shared among small tasks."""

import numpy as np
import pytest

from stages.modelling.ensemble import TileData
from tests.runs.project import Project, prices

TASK_BYTES = 500_000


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
    rows = skew(prices(sites=4000, years=3))
    project = Project(tmp_path, rows, {"fit": {"frames": 4}}, transform="log").run("filter")
    sizes, read = [], TileData.read

    def measured(tile):
        observations, counts = read(tile)
        sizes.append(counts.sum())
        return observations, counts

    monkeypatch.setattr(TileData, "read", measured)
    project.run_in_small_tasks(TASK_BYTES, ["predict"])
    assert 0 < max(sizes) < len(rows) / 3
    assert len(project.read("predictions")) == len(rows)
    assert project.answers_are_finite("predictions")
