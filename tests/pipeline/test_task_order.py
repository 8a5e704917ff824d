"""Tasks that are given in order start in that order on a cluster too, and failures stop them."""

import time
from functools import partial
from types import SimpleNamespace

import pytest
from dask import delayed
from distributed import Client

from pipeline.execution.cluster import Cluster
from pipeline.execution.executor import Threads


def start_time(seconds):
    start = time.monotonic()
    time.sleep(seconds)
    return start


def test_a_cluster_starts_tasks_in_the_given_order():
    # The first keeps the one thread busy while the others queue.
    tasks = [delayed(partial(start_time, seconds))() for seconds in [0.2, *[0] * 7]]
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    local |= {"dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=1, **local) as client:
        cluster = Cluster(client, SimpleNamespace(new_workers=len), 10**8, 60)
        starts = cluster.compute(tasks, lambda *_: None, in_order=True)
    assert starts == sorted(starts)


def test_a_failure_cancels_the_tasks_that_wait_for_a_thread():
    started = []

    def work():
        started.append(start_time(0.05))

    tasks = [delayed(divmod)(1, 0), *(delayed(work)() for _ in range(50))]
    with pytest.raises(ZeroDivisionError):
        Threads(1, 10**8).compute(tasks, lambda *_: None, in_order=True)
    assert len(started) < 50
