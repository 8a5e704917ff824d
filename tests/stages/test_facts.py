"""The typed models read the attrs that a release stored, and write the same keys back."""

import json
from pathlib import Path
from zipfile import ZipFile

import pytest

from stages.facts.areas import AreaFacts
from stages.facts.lattice import DiagnosisFacts, IntervalFacts, LatticeFacts
from stages.facts.maps import MapFacts
from stages.facts.messages import MessageFacts
from stages.facts.scores import SampleFacts, ScoreFacts
from stages.facts.source import SourceDescription
from stages.facts.suspects import SuspectFacts

MODELS = {
    "points": SourceDescription,
    "suspects": SuspectFacts,
    "surfaces": MapFacts,
    "messages": MessageFacts,
    "maps": MapFacts,
    "area_means": AreaFacts,
    "scores": ScoreFacts,
    "residuals": SampleFacts,
    "lattice": LatticeFacts,
    "tests": DiagnosisFacts,
    "intervals": IntervalFacts,
}


@pytest.fixture(scope="module")
def stored():
    with ZipFile(Path(__file__).parents[1] / "released/f65a6dd.zip") as archive:
        [lock] = [name for name in archive.namelist() if name.endswith("catalog.lock.json")]
        return json.loads(archive.read(lock))["datasets"]


@pytest.mark.parametrize("dataset", MODELS)
def test_stored_attrs_come_back_unchanged(stored, dataset):
    attrs = stored[dataset]["attrs"]
    assert json.loads(json.dumps(MODELS[dataset].model_validate(attrs).as_attrs())) == attrs
