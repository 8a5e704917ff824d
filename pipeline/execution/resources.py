"""How many tasks run at once, how much memory each may use, and how much was used."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

from pydantic import ByteSize, TypeAdapter, ValidationError

from pipeline.execution.cgroups import memory_limits
from stages.contract import InputError
from stages.libc import libc_function

if TYPE_CHECKING:
    import psutil

MB = 1_000_000
BASE_BYTES = 450 * MB  # The interpreter, the libraries and Numba's compiler.
MIN_TASK_BYTES = 32 * MB
MAX_TASK_BYTES = 1000 * MB  # Larger tasks are no faster.
DEFAULT_SHARE = 0.5
WAIT_SECONDS = 600.0  # A queue may take minutes to start a worker.
SECONDS_BETWEEN_SAMPLES = 0.05

_ROOMY_TASK_BYTES = 500 * MB
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # From glibc's malloc.h.
_MALLOC_OPTIONS = {_M_TRIM_THRESHOLD: 128 * MB, _M_TOP_PAD: 2**26, _M_MMAP_THRESHOLD: 32 * MB}


class Worker(NamedTuple):
    """One process of a cluster. Its limit is 0 or None if it has none."""

    threads: int
    limit_bytes: int | None

    @property
    def task_bytes(self) -> int:
        if not self.limit_bytes:
            return MAX_TASK_BYTES
        usable = int(0.8 * self.limit_bytes)  # Dask pauses a worker beyond this.
        if (share := (usable - BASE_BYTES) // self.threads) < MIN_TASK_BYTES:
            raise InputError(
                f"A worker's memory limit of {self.limit_bytes / MB:,.0f}MB is too small. Give "
                "`dask worker` a higher --memory-limit or lower --nthreads."
            )
        return share


@dataclass(frozen=True)
class Resources:
    """The user's limits. Defaults are found on first use, which an idle run never reaches."""

    requested_workers: int | None = None
    requested_bytes: int | None = None
    wait_seconds: float = WAIT_SECONDS

    def __post_init__(self) -> None:
        if self.requested_bytes is not None and self.requested_bytes < self._least_bytes:
            fewer = " or lower --workers" if (self.requested_workers or 1) > 1 else ""
            raise InputError(
                f"A memory limit of {self.requested_bytes / MB:,.0f}MB is too small. Raise "
                f"--memory-limit to at least {self._least_bytes // MB}MB{fewer}."
            )

    @cached_property
    def workers(self) -> int:
        """As requested, or else the usable cores that the memory can feed."""
        from dask.system import cpu_count

        return self.requested_workers or min(cpu_count(), self._spare_bytes // MIN_TASK_BYTES)

    @property
    def task_bytes(self) -> int:
        return min(self._spare_bytes // self.workers, MAX_TASK_BYTES)

    def cluster_task_bytes(self, workers: Sequence[Worker]) -> int:
        """What fits on every worker, and keeps the sum over processes within the limit."""
        fits = min(MAX_TASK_BYTES, *(worker.task_bytes for worker in workers))
        if self.requested_bytes is None:
            return fits
        base = BASE_BYTES * (len(workers) + 2)  # The scheduler and this process count too.
        threads = sum(worker.threads for worker in workers)
        if self.requested_bytes < (least := base + MIN_TASK_BYTES * threads):
            raise InputError(
                f"A memory limit of {self.requested_bytes / MB:,.0f}MB is too small for this "
                f"cluster. Raise --memory-limit to at least {least // MB}MB, or leave it out."
            )
        return min(fits, (self.requested_bytes - base) // threads)

    @property
    def _least_bytes(self) -> int:
        return BASE_BYTES + MIN_TASK_BYTES * (self.requested_workers or 1)

    @cached_property
    def _spare_bytes(self) -> int:
        limit = self.requested_bytes or int(DEFAULT_SHARE * machine_bytes())
        return max(limit, self._least_bytes) - BASE_BYTES


def parse_size(text: str) -> int:
    """Bytes from a size with its unit.

    >>> parse_size("3GB"), parse_size("1.5 GiB"), parse_size("800M")
    (3000000000, 1610612736, 800000000)
    """
    spelt_out = f"{text}B" if text.upper().endswith(("K", "M", "G", "T")) else text
    try:
        return int(TypeAdapter(ByteSize).validate_python(spelt_out))
    except ValidationError:
        raise InputError(f"Cannot read {text!r} as a size. Write it like 3GB or 800MiB.") from None


def machine_bytes() -> int:
    """The machine's memory, or the control group's if that is less."""
    import psutil

    return min([psutil.virtual_memory().total, *memory_limits()])


@contextmanager
def watch_memory(elsewhere: Callable[[], int], report: Callable[[int], None]) -> Iterator[None]:
    """Report the most that this process and those `elsewhere` held at once, come what may."""
    done, peak, earlier = threading.Event(), resident_bytes(), _high_water_mark()

    def sample() -> None:
        nonlocal peak
        while not done.wait(SECONDS_BETWEEN_SAMPLES):
            peak = max(peak, resident_bytes() + elsewhere())

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        mark = _high_water_mark()  # If it rose, it has caught a peak between the samples.
        report(max(peak, resident_bytes() + elsewhere(), mark if mark > earlier else 0))


def resident_bytes() -> int:
    return int(_this_process().memory_info().rss)


@cache
def _this_process() -> "psutil.Process":
    import psutil

    return psutil.Process()


def release_freed_memory() -> None:
    """Arrow and glibc each keep what they freed, where the other cannot use it."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    if trim := libc_function("malloc_trim"):
        trim(0)


def reuse_freed_memory(task_bytes: int) -> None:
    """Let glibc keep what a task frees for its next arrays, where the limit has room for that.

    Otherwise it hands large blocks back at once, and each new array faults its pages in again.
    """
    if task_bytes >= _ROOMY_TASK_BYTES and (tune := libc_function("mallopt")):
        for option, size in _MALLOC_OPTIONS.items():
            tune(option, size)


def _high_water_mark() -> int:
    if sys.platform != "linux":
        return 0
    import resource

    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
