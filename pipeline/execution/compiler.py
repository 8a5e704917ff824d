"""A second process that shares the compiling of a first run."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from haarcast.compilation import on_compiling
from pipeline.execution.resources import BASE_BYTES, Resources

# -P keeps the user's own modules, in the working directory, from standing in for ours.
COMMAND = (sys.executable, "-P", "-m", "haarcast.compiling_ahead")


@contextmanager
def compiling_shared(resources: Resources) -> Iterator[None]:
    """It starts with the first kernel that the cache lacks, in the place of one worker.

    The run never waits for it, and compiles whatever it has not.
    """
    first, started = threading.Lock(), list[subprocess.Popen[bytes]]()

    def start(will_be_cached: bool) -> None:
        if not first.acquire(blocking=False) or not will_be_cached:
            return
        if resources.workers > 1 and resources.task_bytes > BASE_BYTES:
            quiet = subprocess.DEVNULL
            with suppress(OSError):
                started.append(subprocess.Popen(COMMAND, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        with on_compiling(start):
            yield
    finally:
        for process in started:
            process.kill()
            process.wait()
