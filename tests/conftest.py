"""Settings that keep the whole suite quick."""

import gc
import os
from pathlib import Path

from pipeline.cli import _OBJECTS_PER_COLLECTION

TESTS = Path(__file__).parent
SLOWEST_FIRST = ("runs", "test_docs.py", "haarcast", "released")


def pytest_configure():
    """Collect garbage as seldom as the command does, since most tests call it in this process."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    keep_to_own_cores()


def keep_to_own_cores():
    """Give each of pytest's workers its share of the cores, so that their threads do not collide.

    A run then takes that many threads, unless its test asks for more.
    """
    worker, count = (os.environ.get(f"PYTEST_XDIST_{name}") for name in ("WORKER", "WORKER_COUNT"))
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if own := cores[int(worker.removeprefix("gw")) :: int(count)]:
            os.sched_setaffinity(0, own)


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
