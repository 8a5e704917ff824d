"""Running a stage's tasks, and the keys that tell which of them are needed."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from dask.delayed import delayed

from stages.contract import Context

Result = TypeVar("Result")


def run_tasks(context: Context, label: str, calls: Iterable[Callable[[], Result]]) -> list[Result]:
    """Run calls as Dask tasks. Bound arguments keep Dask from searching through them."""
    tasks = [delayed(call)() for call in calls]
    return context.compute(label, tasks) if tasks else []


def run_largest_first(
    context: Context, label: str, calls: Sequence[Callable[[], Result]], sizes: Sequence[int]
) -> list[Result]:
    """Run calls as tasks, starting with the largest so that no worker ends alone on a large one.

    The results are in the order of `calls`.
    """
    order = sorted(range(len(calls)), key=lambda number: -sizes[number])
    tasks = [delayed(calls[number])() for number in order]
    results = dict(zip(order, context.compute(label, tasks, in_order=True), strict=True))
    return [results[number] for number in range(len(calls))]


def key_of(*parts: Any) -> str:
    """A key that changes when any of some JSON values does."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
