"""Run graphs on a `dask.distributed` cluster. Imported only when there is work for one."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, as_completed
from distributed.comm.core import CommClosedError

from pipeline import probe
from pipeline.errors import ClusterError
from pipeline.memory import resident_bytes
from pipeline.reporter import Progress, say
from pipeline.resources import MB, Resources, Worker
from pipeline.store import Store
from stages.contract import InputError

CONNECT_SECONDS = 10.0
WORKERLESS_SECONDS = 120.0  # Long enough for dead workers to be replaced.
_POLL_SECONDS = 0.01
_SURVEY_SECONDS = 0.5


@dataclass
class Cluster:
    """Implements `pipeline.executor.Executor`."""

    client: Any
    task_bytes: int
    remote_bytes: int = 0
    _scheduler_bytes: int = 0
    _surveyed: float = 0.0
    _workers_seen: float = 0.0

    def compute(self, tasks: Sequence[Any], progress: Progress) -> list[Any]:
        futures: list[Any] = []
        try:
            with _cluster_errors():
                futures = self.client.compute(list(tasks))
                self._wait(futures, progress)
                self._scheduler_bytes = self.client.run_on_scheduler(resident_bytes)
                self._survey()
                return list(self.client.gather(futures))
        finally:
            for future in futures:
                future.release()  # The scheduler cancels what no one waits for.

    def _wait(self, futures: list[Any], progress: Progress) -> None:
        waiting, done = as_completed(futures, loop=self.client.loop), 0
        self._workers_seen = time.monotonic()
        while not waiting.is_empty():
            time.sleep(_POLL_SECONDS)
            for future in waiting.next_batch(block=False):
                if future.status in ("error", "cancelled"):
                    future.result()
                progress(done := done + 1, len(futures))
            if time.monotonic() - self._surveyed > _SURVEY_SECONDS:
                self._survey()

    def _survey(self) -> None:
        workers, self._surveyed = _workers(self.client), time.monotonic()
        held = sum(worker["metrics"].get("memory", 0) for worker in workers)
        self.remote_bytes = self._scheduler_bytes + held
        if workers:
            self._workers_seen = self._surveyed
        elif self._surveyed - self._workers_seen > WORKERLESS_SECONDS:
            raise ClusterError("The cluster has lost all its workers. Start some and run again.")


@contextmanager
def connect(
    address: str, resources: Resources, store: Store, sources: Sequence[Path]
) -> Iterator[Cluster]:
    """A cluster that has passed the checks."""
    client = _client(address)
    try:
        with _cluster_errors():
            workers = _require_workers(client, address)
            task_bytes = resources.cluster_task_bytes(workers)
            _check(client, store, sources)
        say(f"Using {len(workers)} workers at {address}, with {task_bytes / MB:,.0f}MB a task")
        yield Cluster(client, task_bytes)
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)


def _client(address: str) -> Any:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # We word the failures.
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False, name="haarcast")
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give its address like tcp://HOST:8786."
        ) from None


def _workers(client: Any) -> list[dict[str, Any]]:
    if client.status != "running":
        raise CommClosedError
    return list(client.scheduler_info(n_workers=-1)["workers"].values())


def _require_workers(client: Any, address: str) -> list[Worker]:
    with suppress(TimeoutError):
        client.wait_for_workers(1, timeout=CONNECT_SECONDS)
    if not (workers := _workers(client)):
        raise InputError(f"The cluster has no workers. Start some with `dask worker {address}`.")
    return [Worker(each["nthreads"], each["memory_limit"]) for each in workers]


def _check(client: Any, store: Store, sources: Sequence[Path]) -> None:
    cloudpickle.register_pickle_by_value(probe)
    code, reinstall = probe.code_hash(), "Install the same haarcast there and restart it."
    _refuse("worker", client.run(probe.code_problem, code), reinstall)
    # The scheduler unpickles each graph, so it needs the code too.
    problem = client.run_on_scheduler(probe.code_problem, code)
    _refuse("scheduler", {client.scheduler.address: problem}, reinstall)
    with store.workspace():
        (token := store.scratch / "token").touch()
        paths = str(token), str(store.output), [str(path) for path in sources]
        problems = client.run(probe.folder_problem, *paths)
    _refuse("worker", problems, "Share it at the same path, with the same permissions.")


def _refuse(role: str, problems: Mapping[str, str | None], remedy: str) -> None:
    for address, problem in sorted(problems.items()):
        if problem:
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
