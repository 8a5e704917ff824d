"""Run graphs on a `dask.distributed` cluster. Imported only when there is work for one."""

import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import KilledWorker, as_completed
from distributed.comm.core import CommClosedError

from pipeline.errors import ClusterError
from pipeline.execution import probe
from pipeline.execution.connection import (
    await_workers,
    list_workers,
    open_client,
    scheduler_address,
)
from pipeline.execution.resources import MB, Resources, Worker, resident_bytes
from pipeline.reporter import Progress, say
from pipeline.store import Store
from stages.contract import InputError

_POLL_SECONDS = 0.01
_WORKER_CHECK_SECONDS = 0.5
_REINSTALL = "Install the same haarcast there and restart it."
_SHARE = "Share it at the same path, with the same permissions."


@dataclass
class Cluster:
    """Implements `pipeline.execution.executor.Executor`."""

    client: Any
    checks: "_Checks"
    task_bytes: int
    wait_seconds: float
    threads: int = 1
    remote_bytes: int = 0
    _scheduler_bytes: int = 0
    _workers_checked: float = 0.0
    _workers_seen: float = 0.0

    def compute(
        self, tasks: Sequence[Any], progress: Progress, *, in_order: bool = False
    ) -> list[Any]:
        futures: list[Any] = []
        self._workers_seen = time.monotonic()  # An adaptive cluster may have gone idle since.
        try:
            with _cluster_errors():
                self._check_workers()
                if in_order:
                    for rank, task in enumerate(tasks):
                        futures.append(self.client.compute(task, priority=-rank))
                else:
                    futures = self.client.compute(list(tasks))
                self._wait(futures, progress)
                self._scheduler_bytes = self.client.run_on_scheduler(resident_bytes)
                self._check_workers()
                return list(self.client.gather(futures))
        finally:
            for future in futures:
                future.release()  # The scheduler cancels what no one waits for.

    def _wait(self, futures: list[Any], progress: Progress) -> None:
        waiting, done = as_completed(futures, loop=self.client.loop), 0
        while not waiting.is_empty():
            time.sleep(_POLL_SECONDS)
            for future in waiting.next_batch(block=False):
                if future.status in ("error", "cancelled"):
                    self._check_workers()  # A worker that joined unchecked may be the cause.
                    future.result()
                progress(done := done + 1, len(futures))
            if time.monotonic() - self._workers_checked > _WORKER_CHECK_SECONDS:
                self._check_workers()

    def _check_workers(self) -> None:
        workers, self._workers_checked = list_workers(self.client), time.monotonic()
        held = sum(worker["metrics"].get("memory", 0) for worker in workers.values())
        self.remote_bytes = self._scheduler_bytes + held
        self.checks.new_workers(workers)
        if workers:
            self._workers_seen = self._workers_checked
        elif self._workers_checked - self._workers_seen > self.wait_seconds:
            raise ClusterError(
                f"The cluster has had no workers for {self.wait_seconds:g} s. "
                "Start some and run again."
            )


@contextmanager
def connect(
    scheduler: str, resources: Resources, store: Store, sources: Sequence[Path]
) -> Iterator[Cluster]:
    """A cluster that has passed the checks."""
    cloudpickle.register_pickle_by_value(probe)
    address = scheduler_address(scheduler, resources.wait_seconds)
    with closing(open_client(address)) as client, _cluster_errors():
        workers = await_workers(client, address, resources.wait_seconds)
        checks = _Checks(client, store, sources)
        sizes = [Worker(each["nthreads"], each["memory_limit"]) for each in workers.values()]
        task_bytes = resources.cluster_task_bytes(sizes)
        checks.scheduler()
        with store.workspace():
            checks.new_workers(workers)
        client.register_plugin(probe.Importer(checks.code), name="haarcast")
        say(f"Using {len(workers)} workers at {address}, with {task_bytes / MB:,.0f}MB a task")
        yield Cluster(client, checks, task_bytes, resources.wait_seconds)


@dataclass
class _Checks:
    client: Any
    store: Store
    sources: Sequence[Path]
    code: str | None = field(default_factory=probe.code_hash)
    passed: set[str] = field(default_factory=set)

    def scheduler(self) -> None:
        """It unpickles each graph, so it needs the code too."""
        problem = self.client.run_on_scheduler(probe.code_problem, self.code)
        _refuse("scheduler", {self.client.scheduler.address: problem}, _REINSTALL)

    def new_workers(self, addresses: Iterable[str]) -> None:
        """Call this inside the store's workspace."""
        if not (new := sorted(set(addresses) - self.passed)):
            return
        # A worker that dies meanwhile is for Dask to replace.
        ask = partial(self.client.run, workers=new, on_error="return")
        _refuse("worker", ask(probe.code_problem, self.code), _REINSTALL)
        (token := self.store.scratch / "token").touch()
        paths = str(token), str(self.store.output), [str(path) for path in self.sources]
        _refuse("worker", ask(probe.folder_problem, *paths), _SHARE)
        _name_mismatches(ask(probe.versions))
        self.passed.update(new)


def _name_mismatches(by_worker: Mapping[str, object]) -> None:
    """Workers that differ in the same way share one warning."""
    ours = probe.versions()
    for theirs in by_worker.values():
        if isinstance(theirs, dict) and theirs != ours:
            pairs = (f"{n} {theirs[n]} (here {ours[n]})" for n in ours if theirs[n] != ours[n])
            warnings.warn(
                f"A worker has other library versions: {', '.join(pairs)}. Its results may "
                "differ, or its tasks fail. Install the same ones everywhere.",
                stacklevel=1,
            )


def _refuse(role: str, problems: Mapping[str, object], remedy: str) -> None:
    for address, problem in sorted(problems.items()):
        if isinstance(problem, str):
            raise InputError(f"The {role} at {address} {problem}. {remedy}")


@contextmanager
def _cluster_errors() -> Iterator[None]:
    try:
        yield
    except KilledWorker:
        raise ClusterError(
            "Several workers died on the same task, most likely for want of memory. "
            "See their logs, and lower --memory-limit."
        ) from None
    except (CommClosedError, CancelledError):
        raise ClusterError("Lost contact with the cluster. Check it and run again.") from None
