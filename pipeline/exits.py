"""Turn each kind of failure into its message and exit status."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NoReturn

import typer

from pipeline.errors import LockedError, StageError
from pipeline.reporter import say
from stages.contract import InputError


class Status(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    LOCKED = 3
    INTERRUPTED = 130


def fail(status: Status, message: str) -> NoReturn:
    say(f"error: {message}")
    raise typer.Exit(int(status))


@contextmanager
def short_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        fail(Status.BAD_INPUT, str(error))
    except LockedError as error:
        fail(Status.LOCKED, str(error))
    except StageError as error:
        fail(Status.FAILED, f"{error}: {_explain(error.__cause__)}")
    except BrokenPipeError:
        raise  # A pipe into `head` is no failure, and Typer ends quietly.
    except (OSError, MemoryError) as error:
        fail(Status.FAILED, _explain(error))
    except KeyboardInterrupt:
        fail(Status.INTERRUPTED, "Interrupted. Finished stages are kept.")


def _explain(error: BaseException | None) -> str:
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
