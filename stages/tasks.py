"""Running a stage's tasks, and the keys that tell which of them are needed."""

import hashlib
import json
import uuid
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from dask.delayed import delayed

from stages.contract import Context

Result = TypeVar("Result")


def run_tasks(context: Context, label: str, calls: Iterable[Callable[[], Result]]) -> list[Result]:
    """Run calls as Dask tasks. Bound arguments keep Dask from searching through them."""
    tasks = [delayed(call)() for call in calls]
    return context.compute(label, tasks) if tasks else []


def sized_task(size: int, call: Callable[[], Any]) -> Any:
    """A task that starts before smaller ones, so that no worker ends alone on a large one.

    Among tasks that are otherwise alike, Dask's threads take first the key that sorts last.
    """
    return delayed(call)(dask_key_name=f"task-{size:015}-{uuid.uuid4().hex}")


def key_of(*parts: Any) -> str:
    """A key that changes when any of some JSON values does."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
