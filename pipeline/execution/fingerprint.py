"""Fingerprint the code behind a stage by reading its import statements, never running them.

A process reads each file once, just as it imports each once. The stages share most of their code.
"""

import ast
import hashlib
import inspect
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from haarcast.methods import METHODS
from pipeline.store.hashing import digest
from stages.contract import Stage

LIBRARY = "haarcast"
_LOADS_METHODS = "haarcast.methods.interface"
TEMPLATE_SUFFIXES = (".html", ".css", ".js")
_IMPORT_WORD = re.compile(rb"import\b")
_PLAIN_IMPORT = re.compile(rb"^ *((?:from [\w.]+ )?import (?:\([^)]*\)|.*))", re.MULTILINE)


def fingerprint(stage: Stage) -> str:
    """One hash of the stage's declared outputs and of every module and template it can reach."""
    module = stage.build.__module__
    return digest([_source_hashes(_import_root(module), module), repr(stage.outputs)])


@cache
def _source_hashes(root: Path, module: str) -> dict[str, str]:
    modules = source_files(root, module)
    files = {*modules, *_templates(modules)}
    return {path.relative_to(root).as_posix(): _hash_source(path) for path in files}


def source_files(root: Path, module: str) -> set[Path]:
    """The files of `module` and of all it imports from its own package and from the library."""
    home = module.partition(".")[0]
    found: dict[str, Path] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in found or name.partition(".")[0] not in (home, LIBRARY):
            continue
        if path := _locate(root, name):
            found[name] = path
            waiting.extend(_imported_modules(root, name, path))
            if name == _LOADS_METHODS:  # It imports the methods by name.
                waiting.extend(METHODS.values())
    # Packages on the way to a module run too, but what they re-export is not thereby used.
    parents = {_locate(root, parent) for name in found for parent in _parents(name)}
    # The home package only lists the stages, and a new stage must not make the others stale.
    files = {*found.values(), *parents} - {root / home / "__init__.py"}
    return {path for path in files if path is not None}


def _templates(modules: Iterable[Path]) -> Iterator[Path]:
    """A package's `templates` folder counts as part of its code."""
    for package in (path.parent for path in modules if path.name == "__init__.py"):
        yield from (p for p in package.glob("templates/*") if p.suffix in TEMPLATE_SUFFIXES)


def _import_root(module: str) -> Path:
    path = Path(inspect.getfile(sys.modules[module]))
    return path.parents[module.count(".") + (path.name == "__init__.py")]


@cache
def _locate(root: Path, module: str) -> Path | None:
    # An idle run asks for a thousand names, and pathlib would be slow over so many.
    base = f"{root}/{module.replace('.', '/')}"
    found = next(filter(os.path.isfile, (f"{base}/__init__.py", f"{base}.py")), None)
    return Path(found) if found else None


def _parents(module: str) -> list[str]:
    parts = module.split(".")
    return [".".join(parts[:end]) for end in range(1, len(parts))]


@cache
def _imported_modules(root: Path, module: str, path: Path) -> list[str]:
    names: list[str] = []
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for statement in _import_statements(path.read_bytes()):
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
            continue
        origin = resolve_name("." * statement.level + (statement.module or ""), package)
        if origin.partition(".")[0] in (module.partition(".")[0], LIBRARY):
            for alias in statement.names:
                submodule = f"{origin}.{alias.name}"
                names.append(submodule if _locate(root, submodule) else origin)
    return names


def _import_statements(source: bytes) -> tuple[ast.Import | ast.ImportFrom, ...]:
    """Parsing whole modules would be most of an idle run, so plain import lines go alone."""
    lines = _PLAIN_IMPORT.findall(source)
    if len(lines) == len(_IMPORT_WORD.findall(source)):
        with suppress(SyntaxError):
            return tuple(_find_imports(ast.parse(b"\n".join(lines)).body))
    return tuple(_find_imports(ast.parse(source).body))


def _find_imports(nodes: Iterable[ast.AST]) -> Iterator[ast.Import | ast.ImportFrom]:
    # Skipping expressions, which cannot hold an import, makes this far quicker than `ast.walk`.
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield node
        elif not isinstance(node, ast.expr):
            yield from _find_imports(ast.iter_child_nodes(node))


@cache
def _hash_source(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
