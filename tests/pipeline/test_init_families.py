"""The family and the column of sizes that `haarcast init` finds, or only suggests."""

import numpy as np
import pandas as pd
import pytest
import yaml

from haarcast.evaluation.simulation import simulate_survey
from pipeline.catalog import read_catalog
from pipeline.init import init_catalog
from stages import STAGES

RANDOM = np.random.default_rng(0)
PLACES = pd.DataFrame(RANDOM.uniform([5, 50], [7, 52], (400, 2)).round(4), columns=["lon", "lat"])
PRICES = RANDOM.lognormal(12, 0.8, 400).round(-3) * (RANDOM.random(400) > 0.3)
COUNTS, EFFORT = RANDOM.poisson(1.0, 400), RANDOM.integers(8, 12, 400)


@pytest.fixture
def init(tmp_path):
    def run(rows, *keys):
        rows.to_csv(tmp_path / "p.csv", index=False)
        init_catalog([str(tmp_path / "p.csv")], path := tmp_path / "catalog.yaml", keys, force=True)
        read_catalog(path, STAGES)
        return yaml.safe_load(text := path.read_text())["source"], text

    return run


@pytest.mark.parametrize(
    ("family", "value", "role", "size"),
    [
        ("poisson", "bird_count", "exposure", "effort"),
        ("negative_binomial", "count", "exposure", "hook_count"),
        ("binomial", "NO_INF", "trials", "NO_EXAM"),
        ("tweedie", "catch_weight", "exposure", "AreaSwept"),
    ],
)
def test_a_survey_gets_its_value_family_and_sizes(init, family, value, role, size):
    (chunk,) = simulate_survey(1500, 1, 0, family)
    rows = {"lon": chunk.lon, "lat": chunk.lat, value: chunk.value, size: chunk.size}
    source, text = init(pd.DataFrame(rows).assign(depth=np.cos(chunk.site)))
    assert (source["family"], "transform" in source) == (family, False)
    assert source["columns"] == {"x": "lon", "y": "lat", "value": value, role: size}
    assert "# covariates: [depth]" in text


@pytest.mark.parametrize(
    "columns",
    [
        {"price": PRICES, "area": EFFORT},
        {"value": [f"${each:.0f}" for each in PRICES]},
        {"temperature": COUNTS},
        {"value": RANDOM.normal(8, 4, 400).round()},
        {"value": RANDOM.normal(8, 4, 400).round().clip(0)},
        {"value": RANDOM.integers(0, 6, 400)},
        {"value": np.where(COUNTS > 2, "<0.5", COUNTS.astype(str))},
        {"pm25": RANDOM.lognormal(2, 0.4, 400).round(), "count": 300 + EFFORT, "tests": 99},
    ],
)
def test_measurements_get_no_family(init, columns):
    assert "family" not in init(PLACES.assign(**columns))[1]


def test_values_alone_set_a_family_only_where_they_are_plain(init):
    assert init(PLACES.assign(lark=COUNTS.clip(0, 1)))[0]["family"] == "binomial"
    source, text = init(PLACES.assign(value=RANDOM.geometric(0.1, 400) - 1, area=EFFORT))
    assert ("family" in source, "exposure" in source["columns"]) == (False, False)
    assert "# family: negative_binomial" in text
    assert "# exposure: area" in text


def test_keys_that_are_set_are_kept_and_the_others_suit_them(init):
    rows = PLACES.assign(count=COUNTS, effort=EFFORT, k=EFFORT)
    assert init(rows, "family=tweedie")[0]["columns"]["exposure"] == "effort"
    assert init(rows, "trials=k")[0]["family"] == "binomial"
    assert "exposure" not in init(rows, "exposure=none")[0]["columns"]
    assert "family" not in init(rows, "transform=log")[0]
    assert "exposure" not in init(rows, "family=gaussian")[0]["columns"]


def test_a_wide_survey_has_sizes_by_year(init):
    years = {f"count_{year}": COUNTS for year in (2001, 2002)}
    source, _ = init(PLACES.assign(**years, hooks_2001=EFFORT, hooks_2002=EFFORT))
    assert source["columns"]["exposure"] == "hooks_{year}"
