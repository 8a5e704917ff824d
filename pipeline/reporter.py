"""Messages and progress on standard error: bars on a terminal, timestamped lines otherwise."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from typing import TextIO

from haarcast.compilation import on_compiling

SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_KERNELS = 4.0

Progress = Callable[[int, int], None]


def say(message: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stderr
    if not stream.isatty():
        stamp = datetime.now().astimezone().isoformat(timespec="seconds")
        message = "\n".join(f"{stamp} {line}" for line in message.splitlines())
    stream.write(f"{message}\n")
    stream.flush()


def compiling_reported() -> AbstractContextManager[None]:
    """Say when kernels start to compile, and then how far that has come."""
    stream, done, last = sys.stderr, 0, time.monotonic()

    def report(_will_be_cached: bool) -> None:
        nonlocal done, last
        if not done:
            say("Compiling kernels. They are cached, so only a first run waits for this.", stream)
        elif time.monotonic() - last >= _SECONDS_BETWEEN_KERNELS:
            say(f"Compiling kernels: {done} so far", stream)
            last = time.monotonic()
        done += 1

    return on_compiling(report)


def progress(label: str) -> AbstractContextManager[Progress]:
    """Give a function to call with the number of tasks done and their total."""
    return _bar(label) if sys.stderr.isatty() else _lines(label)


@contextmanager
def _bar(label: str) -> Iterator[Progress]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task(label, total=None)
        yield lambda done, total: display.update(task, completed=done, total=total)


@contextmanager
def _lines(label: str) -> Iterator[Progress]:
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(f"{label}: {done} of {total} tasks")

    yield report
