"""Which targets are taken for one of the source's sites."""

from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest

from haarcast.quadtree.tiles import EVERYWHERE
from stages.facts.source import SourceDescription
from stages.parsing.targets import stage_targets
from stages.prediction.target_sites import at_their_sites
from stages.readers.reading import TargetFile
from stages.storage import SpatialIndex
from tests.stages.ingest_project import Project
from tests.stages.test_sites import jittered, network

ROWS = jittered(network().assign(site=lambda rows: rows.site.astype(int)), 0.001)
LAST = ROWS[ROWS.year == 2004][["site", "x", "y"]].reset_index(drop=True)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("source")).put("p.csv", ROWS).ingest(crs="EPSG:4326")


@pytest.fixture
def matched(source, tmp_path):
    def matched(targets, task_bytes=10**8):
        """The id of the site that each target is taken for, or -1, and the notices."""
        targets.to_parquet(tmp_path / "t.parquet")
        notices, described = [], SourceDescription(**source.attrs)
        context = SimpleNamespace(folder=tmp_path, scratch=tmp_path, task_bytes=task_bytes)
        context.notice = notices.append
        context.compute = lambda label, tasks: list(dask.compute(*tasks, scheduler="sync"))
        staged = stage_targets(TargetFile(path="t.parquet"), described, context)
        points = SpatialIndex.of((source.output / f.path, f.year) for f in source.record().files)
        found = at_their_sites(staged, points, described, context)[0].read(EVERYWHERE).to_pandas()
        found = found.sort_values("target_row", ignore_index=True)
        pd.testing.assert_frame_equal(found[list(targets)], targets)
        sites = source.read().groupby(["east", "north"]).site.first().astype(int)
        places = pd.MultiIndex.from_frame(found[["_east", "_north"]])
        return sites.reindex(places, fill_value=-1).tolist(), " ".join(notices)

    return matched


@pytest.mark.parametrize("task_bytes", [10**8, 60_000])
def test_a_known_id_nearby_is_its_site_and_any_other_is_a_place(matched, task_bytes):
    targets = LAST.round(2).astype({"site": float})
    targets.loc[0, "site"], targets.loc[1, "site"] = 999, np.nan
    targets.loc[2, "y"] += 0.4
    sites, notices = matched(targets, task_bytes)
    assert sites == [-1, -1, -1, *LAST.site[3:]]
    assert f"taken for that site ({len(LAST) - 3} in all)" in notices
    assert "as new sites (1 in all)" in notices


@pytest.mark.parametrize(
    "targets", [LAST, LAST.drop(columns="site"), LAST.assign(site=np.roll(LAST.site, 1))]
)
def test_a_target_exactly_where_a_site_was_ever_listed_is_that_site(matched, targets):
    assert matched(targets) == (LAST.site.tolist(), "")


def test_row_numbers_that_happen_to_lie_near_their_namesakes_are_places(matched):
    targets = jittered(LAST, 0.002).assign(site=np.r_[LAST.site[:9], np.roll(LAST.site[9:], 1)])
    targets.loc[:8, "y"] += 0.02
    assert set(matched(targets)[0]) == {-1}


def test_a_transect_under_one_sites_id_keeps_its_places(matched):
    targets = LAST.iloc[[0] * 5].reset_index(drop=True)
    targets["x"] += 0.01 * targets.index
    assert matched(targets)[0] == [LAST.site[0], -1, -1, -1, -1]
