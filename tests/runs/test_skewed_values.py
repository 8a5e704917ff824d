"""The notice that skewed values with no transform spoil the areas' intervals."""

import re

import numpy as np
import pytest

from tests.runs.project import LIGHT_FIT, Project, prices


@pytest.mark.parametrize(("transform", "warns"), [("none", True), ("log", False)])
def test_areas_name_the_remedy_for_skewed_values(tmp_path, transform, warns):
    rows = prices(200, 2)
    rows["price"] = np.random.default_rng(0).lognormal(size=len(rows))
    log = Project(tmp_path, rows, {"fit": LIGHT_FIT}, transform=transform).run("areas").log
    assert ("values are skewed" in log and "Set source.transform: log." in log) == warns


def test_skewed_counts_and_their_negative_bounds_are_sent_to_a_family(tmp_path):
    rows = prices(200, 2)
    rows["price"] = np.random.default_rng(0).geometric(0.2, len(rows)) - 1
    log = Project(tmp_path, rows, {"fit": LIGHT_FIT}, transform="none").run("predict", "areas").log
    for finding in ("values are skewed", "negative lower bound"):
        assert re.search(rf"{finding}.*source\.family", log)
