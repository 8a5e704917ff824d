"""The one place that sets Numba's options, and where compiled code is kept.

Compiling all the kernels takes half a minute, so the machine code is cached. Numba's own
`cache=True` would not do:

- It watches only a kernel's own file. After an edit to a kernel that it calls, or to a constant
  that it imports, it would go on running the old code. Here each module's folder is named by a
  hash of all of those.
- It files the code by the source's path, so each new environment would compile again.
- It keeps one Numba version's code at a time and ignores llvmlite's version, so environments that
  share a folder would evict each other's code, or run it. Here each pair has its own folder.
- It raises at import where no folder is writable. Here the kernels then compile on each run.

Numba itself still tells apart Python versions, CPUs and argument types within a folder.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
from numba.core import config, event
from numba.core.caching import UserProvidedCacheLocator
from numba.core.dispatcher import Dispatcher

from haarcast.compilation import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code where a cache folder is writable.

    Kernels are serial and release the GIL, so callers supply the threads: Numba's fallback
    threading layer aborts the process when entered from several threads at once. Division by zero
    gives inf or NaN, as in NumPy, which spares loops a branch. Of the fast-math liberties only
    fused multiply-add is taken, so NaN keeps its meaning and sums keep their order.
    """
    compiled = numba.njit(function, **_OPTIONS)
    # Numba has no cache settings for one function. It reads the global ones in `enable_caching`,
    # so they are swapped for that call, and the user's own Numba code never sees ours.
    options = vars(config)
    chosen = {name: options[name] for name in ("CACHE_DIR", "CACHE_LOCATOR_CLASSES")}
    with suppress(RuntimeError, OSError):  # No home folder, none writable, or no source file.
        module = function.__module__
        folder = _cache_root(chosen["CACHE_DIR"]) / f"{module}-{_fingerprint(module)}"
        options.update(CACHE_DIR=str(folder), CACHE_LOCATOR_CLASSES=f"{__name__}._Locator")
        try:
            compiled.enable_caching()
        finally:
            options.update(chosen)
    return cast(Function, compiled)


def subkernel(function: Function) -> Function:
    """A step of kernels. It is spared an entry from Python, which takes long to compile.

    It stays a plain function, and Numba is told to take it for the compiled one.
    """
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    compiled = numba.njit(function, **options)
    # The type refers to it only weakly.
    vars(function).update(_numba_type_=numba.typeof(compiled), compiled=compiled)
    return function


class _Announcer(event.Listener):
    """Numba raises this event only when the cache lacks a function, be it ours or another's."""

    def on_start(self, started: Any) -> None:
        compiled = started.data["dispatcher"]
        if compiled.py_func.__module__.startswith("haarcast."):
            announce_compiling(compiled.stats.cache_path is not None)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class _Locator(UserProvidedCacheLocator):
    """Leaves the source's path and date out of the cache, so installs of the same code share it.

    A locator tells Numba where a function's cache is and whether it is fresh. Naming one in
    `CACHE_LOCATOR_CLASSES` needs Numba 0.62, which is therefore the oldest version allowed.
    """

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return ""

    def get_source_stamp(self) -> str:
        return ""  # The folder's name already vouches for the source.


def _cache_root(chosen: str) -> Path:
    base = Path(chosen or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return base / "haarcast" / f"numba-{numba.__version__}-llvmlite-{llvmlite.__version__}"


def _is_compiled_in(item: object) -> bool:
    """Kernels, and the package's own intrinsics and record types."""
    own = str(getattr(item, "__module__", "")).startswith("haarcast.")
    return own or isinstance(item, Dispatcher)


def _is_constant(item: object) -> bool:
    if type(item) is tuple:
        return all(map(_is_constant, item))
    return type(item) in (bool, int, float)


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module's source, its constants and the modules that its kernels may use.

    Numba freezes globals into the machine code. Only what is imported by name is followed here,
    so a kernel must say `LANES`, never `lanes.LANES`. This file counts too, for the options.
    """
    names = vars(sys.modules[module])
    callees = {item.__module__ for item in names.values() if _is_compiled_in(item)}
    digest = hashlib.sha256(Path(names["__file__"]).read_bytes() + Path(__file__).read_bytes())
    digest.update(repr([item for item in names.values() if _is_constant(item)]).encode())
    for callee in sorted(callees - {module}):
        digest.update(_fingerprint(callee).encode())
    return digest.hexdigest()[:16]
