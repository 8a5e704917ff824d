"""Where Dask graphs run. No other part of the runner knows the scheduler."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def limit_blas_threads() -> None:
    """Leave the cores to the tasks. BLAS reads these as it loads, so call this before NumPy."""
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))


def compute(tasks: Sequence[Any], workers: int, progress: Callable[[int, int], None]) -> list[Any]:
    """Run delayed objects as one graph on threads, reporting tasks done and tasks in all."""
    import pyarrow as pa
    from dask.base import compute as compute_graph
    from dask.callbacks import Callback

    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        done = len(state["finished"])
        progress(done, done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))

    pa.set_cpu_count(workers)
    # Leaving our own pool waits for running tasks, so none still writes after a failure.
    with ThreadPoolExecutor(workers) as pool, Callback(posttask=after_task):
        return list(compute_graph(*tasks, scheduler="threads", pool=pool))
