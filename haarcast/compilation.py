"""Lets a caller hear when kernels are being compiled, without loading Numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[bool], None]] = []


@contextmanager
def on_compiling(listener: Callable[[bool], None]) -> Iterator[None]:
    """It is called as each kernel starts to compile, but not for one found in the cache.

    It is told whether the result will be cached.
    """
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce_compiling(will_be_cached: bool) -> None:
    for listener in _listeners:
        listener(will_be_cached)
