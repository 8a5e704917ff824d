"""Running a stage's tasks, and the keys that tell which of them are needed."""

import hashlib
import json
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from dask.delayed import delayed

from stages.contract import Context

Result = TypeVar("Result")


def run_tasks(context: Context, label: str, calls: Iterable[Callable[[], Result]]) -> list[Result]:
    """Run calls as Dask tasks. Bound arguments keep Dask from searching through them."""
    tasks = [delayed(call)() for call in calls]
    return context.compute(label, tasks) if tasks else []


def key_of(*parts: Any) -> str:
    """A key that changes when any of some JSON values does."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
