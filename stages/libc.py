"""Looking up the functions of Linux's C library that Python does not wrap."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache


@cache
def libc_function(name: str) -> Callable[..., int] | None:
    """Find a function by name, or give None on a system or C library that lacks it."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
