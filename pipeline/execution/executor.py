"""What a build needs of the place where its graphs run, and the default such place."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from pipeline.execution.resources import release_freed_memory
from pipeline.reporter import Progress

BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def limit_blas_threads() -> None:
    """Leave the cores to the tasks. BLAS reads these as it loads, so call this before NumPy."""
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))


class Executor(Protocol):
    @property
    def task_bytes(self) -> int:
        """The memory that one task may use."""

    @property
    def threads(self) -> int:
        """How many a lone task may use."""

    @property
    def remote_bytes(self) -> int:
        """The resident memory of the other processes at work, as last seen."""

    def compute(
        self, tasks: Sequence[Any], progress: Progress, *, in_order: bool = False
    ) -> list[Any]:
        """Run delayed objects as one graph, reporting tasks done and tasks in all.

        With `in_order` they share no work, and earlier ones start first.
        """


@dataclass(frozen=True)
class Threads:
    """The default: this process alone."""

    threads: int
    task_bytes: int
    remote_bytes: int = 0

    def compute(
        self, tasks: Sequence[Any], progress: Progress, *, in_order: bool = False
    ) -> list[Any]:
        import pyarrow as pa
        from dask.base import compute as compute_graph
        from dask.callbacks import Callback

        def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            done = len(state["finished"])
            progress(done, done + sum(len(state[k]) for k in ("ready", "waiting", "running")))

        pa.set_cpu_count(self.threads)
        release_freed_memory()
        if in_order:
            return self._compute_in_order(tasks, progress)
        with _pool(self.threads) as pool, Callback(posttask=after_task):
            return list(compute_graph(*tasks, scheduler="threads", pool=pool, optimize_graph=False))

    def _compute_in_order(self, tasks: Sequence[Any], progress: Progress) -> list[Any]:
        """Queue the tasks one by one, since Dask's threads would choose an order of their own."""
        from dask.core import get

        with _pool(self.threads) as pool:
            futures = [pool.submit(get, dict(task.dask), task.key) for task in tasks]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                progress(done, len(futures))
            return [future.result() for future in futures]


_idle_pools: dict[int, ThreadPoolExecutor] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_pools.clear)  # A child has none of their threads.


@contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Lend a pool, which serves the next graph too, since PROJ sets itself up in each new thread.

    After a failure we wait for the running tasks. After a signal they end with the process.
    """
    pool = _idle_pools.pop(workers, None) or ThreadPoolExecutor(workers)
    try:
        yield pool
    except BaseException as error:
        pool.shutdown(wait=not isinstance(error, KeyboardInterrupt), cancel_futures=True)
        raise
    _idle_pools[workers] = pool
