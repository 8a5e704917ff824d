from functools import partial
from types import SimpleNamespace

from pipeline.execution.executor import Threads
from stages.tasks import run_largest_first


def test_large_tasks_start_first_and_results_keep_their_order():
    sizes, started, reports = [30, 5, 1000, 0, 200, 30], [], []

    def work(size):
        started.append(size)
        return -size

    def compute(label, tasks, in_order):
        return Threads(1, 10**8).compute(tasks, lambda *r: reports.append(r), in_order=in_order)

    calls = [partial(work, size) for size in sizes]
    results = run_largest_first(SimpleNamespace(compute=compute), "work", calls, sizes)
    assert results == [-size for size in sizes]
    assert started == sorted(sizes, reverse=True)
    assert reports[-1] == (6, 6)
