"""The rules of the source's layout that the contracts in pyproject.toml cannot state.

import-linter finds circles between siblings, but not those through a package's own `__init__`.
"""

import ast
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import grimp
import pytest

from stages import STAGES
from stages.contract import Dataset

ROOT = Path(__file__).parents[1]
PACKAGES = ("haarcast", "pipeline", "stages")


def imports_within(package, graph):
    """What each part of a package imports. Its parts are its children and its `__init__`."""
    part_of = {package: package}
    for child in graph.find_children(package):
        part_of |= dict.fromkeys({child, *graph.find_descendants(child)}, child)
    imports = defaultdict(set)
    for module, part in sorted(part_of.items()):
        for imported in graph.find_modules_directly_imported_by(module) & part_of.keys():
            imports[part] |= {part_of[imported]} - {part}
    return imports


def circles(*packages):
    """One circle for each package that has any, each part importing the next."""
    graph, found = grimp.build_graph(*packages, cache_dir=None), []
    for package in sorted(graph.modules):
        try:
            TopologicalSorter(imports_within(package, graph)).prepare()
        except CycleError as error:
            found.append(error.args[1][::-1])
    return found


def test_no_package_has_an_import_circle():
    found = circles(*PACKAGES)
    assert not found, "\n".join(" -> ".join(circle) for circle in found)


@pytest.mark.parametrize(
    ("sources", "parts"),
    [
        ({"a/x": "import toy.b.x", "b/x": "import toy.b.y", "__init__": "import toy.a.x"}, set()),
        ({"a/x": "import toy.a.y", "a/y": "def f(): from . import x"}, {"toy.a.x", "toy.a.y"}),
        ({"a/x": "import toy.b.x", "b/y": "import toy.a.y"}, {"toy.a", "toy.b"}),
        ({"a/__init__": "def f(): import toy.a.x", "a/x": "from . import f"}, {"toy.a", "toy.a.x"}),
    ],
    ids=["none", "inside a function", "between packages", "through __init__"],
)
def test_each_kind_of_circle_is_found(sources, parts, tmp_path, monkeypatch):
    for name in ("__init__", "a/__init__", "a/x", "a/y", "b/__init__", "b/x", "b/y"):
        (path := tmp_path / f"toy/{name}.py").parent.mkdir(exist_ok=True)
        path.write_text(sources.get(name, ""))
    monkeypatch.syspath_prepend(tmp_path)
    assert {part for circle in circles("toy") for part in circle} == parts


def imported_names(path, module):
    """The full name of everything that a module imports, at any depth of its code."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def imports_of_stages(folder, datasets):
    """Imports into a stage from outside it, but for another stage's use of its datasets.

    `datasets` has the names of the `Dataset` constants in each stage's package.
    """

    def stage_of(name):
        return next((each for each in datasets if f"{name}.".startswith(f"{each}.")), None)

    declared = {f"{package}.{name}" for package, names in datasets.items() for name in names}
    found = []
    for path in sorted(set(folder.rglob("*.py")) - {folder / "__init__.py"}):
        parts = path.relative_to(folder.parent).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        own = stage_of(module)
        found += [
            f"{module} imports {name}"
            for name in imported_names(path, module)
            if stage_of(name) not in (None, own) and not (own and name in declared)
        ]
    return found


def test_no_stage_is_imported_by_another_or_by_shared_code():
    modules = [sys.modules[stage.build.__module__] for stage in STAGES]
    datasets = {
        module.__name__: [name for name, each in vars(module).items() if isinstance(each, Dataset)]
        for module in modules
    }
    assert len(datasets) == len(STAGES)
    found = imports_of_stages(ROOT / "stages", datasets)
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("file", "source", "found"),
    [
        ("b", "from toy.a import POINTS\nimport toy.about", []),
        ("a/x", "from . import y\nfrom toy.a.y import f", []),
        ("b", "def f(): from toy.a.x import g", ["toy.b imports toy.a.x.g"]),
        ("b", "from toy.a import POINTS, STAGE", ["toy.b imports toy.a.STAGE"]),
        ("a/x", "from .. import b", ["toy.a.x imports toy.b"]),
        ("a/__init__", "import toy.b", ["toy.a imports toy.b"]),
        ("shared", "from toy.a import POINTS", ["toy.shared imports toy.a.POINTS"]),
    ],
)
def test_each_kind_of_import_of_a_stage_is_found(file, source, found, tmp_path):
    (tmp_path / "toy/a").mkdir(parents=True)
    (tmp_path / f"toy/{file}.py").write_text(source)
    assert imports_of_stages(tmp_path / "toy", {"toy.a": ["POINTS"], "toy.b": []}) == found
