"""How a command ends early: the message and exit status of each failure and signal."""

import errno
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NoReturn

import typer

from pipeline.errors import ClusterError, LoadError, LockedError, StageError, WriteError
from pipeline.reporter import say
from stages.contract import InputError

_EXPECTED = (
    InputError,
    LoadError,
    LockedError,
    StageError,
    ClusterError,
    WriteError,
    OSError,
    MemoryError,
    KeyboardInterrupt,
)
_RESEND_SECONDS = 0.1


class Status(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    LOCKED = 3
    INTERRUPTED = 130
    TERMINATED = 143


def fail(status: Status, message: str) -> NoReturn:
    say(f"error: {message}")
    raise typer.Exit(int(status))


@contextmanager
def short_errors() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # A pipe into `head` is no failure, and Typer ends quietly.
    except _EXPECTED as error:
        fail(*diagnose(error))


def diagnose(error: BaseException) -> tuple[Status, str]:
    if signal := _signal_behind(error):
        status = Status.TERMINATED if isinstance(signal, Terminated) else Status.INTERRUPTED
        return status, f"{status.name.capitalize()}. Finished stages and years are kept."
    if isinstance(error, InputError | LoadError):
        return Status.BAD_INPUT, str(error)
    if isinstance(error, LockedError):
        return Status.LOCKED, str(error)
    if isinstance(error, StageError):
        return Status.FAILED, f"{error}: {_explain(error.__cause__)}"
    return Status.FAILED, _explain(error)


def _signal_behind(error: BaseException | None) -> BaseException | None:
    """Compiled code wraps a signal's exception in one of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error


def _explain(error: BaseException | None) -> str:
    if isinstance(error, ClusterError | WriteError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --memory-limit or --workers."
    if not isinstance(error, OSError):
        return f"This is a bug in haarcast.\n{''.join(traceback.format_exception(error))}"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "The disk is full. Free some space and run again."
    path = error.filename2 or error.filename
    place = f": {path}" if path else ""
    denied = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
    remedy = " Check the permissions, or write to another folder." if denied else ""
    return f"{error.strerror or error}{place}.{remedy}"


class Terminated(KeyboardInterrupt):
    """The process was sent SIGTERM."""


def stop_on_signals() -> None:
    """Make SIGTERM stop a run as Ctrl-C does: by an exception in the main thread."""
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _resend


def _terminate(*_: object) -> NoReturn:
    raise Terminated


def _resend(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception raised in a finaliser or a C callback, as in Numba's compiler."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        number = signal.SIGTERM if lost.exc_type is Terminated else signal.SIGINT
        threading.Timer(_RESEND_SECONDS, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(lost)
