from functools import partial

from pipeline.execution.executor import Threads
from stages.tasks import sized_task


def test_large_tasks_start_first_and_results_keep_their_order():
    sizes, started = [30, 5, 1000, 0, 200, 30], []

    def work(size):
        started.append(size)
        return -size

    tasks = [sized_task(size, partial(work, size)) for size in sizes]
    assert Threads(1, 10**8).compute(tasks, lambda *_: None) == [-size for size in sizes]
    assert started == sorted(sizes, reverse=True)
