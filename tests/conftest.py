"""Settings that keep the whole suite quick."""

import gc
from pathlib import Path

from pipeline.cli import _OBJECTS_PER_COLLECTION

TESTS = Path(__file__).parent
SLOWEST_FIRST = ("runs", "test_docs.py", "haarcast", "released")


def pytest_configure():
    """Collect garbage as seldom as the command does, since most tests call it in this process."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)


def pytest_collection_modifyitems(items):
    """Start with the long files, so that the workers end together on short ones."""

    def rank(item):
        places = (TESTS / name for name in SLOWEST_FIRST)
        found = (number for number, place in enumerate(places) if item.path.is_relative_to(place))
        return next(found, len(SLOWEST_FIRST))

    items.sort(key=rank)


def pytest_collection_finish():
    """The imported modules live to the end, so no collection needs to search them."""
    gc.freeze()
