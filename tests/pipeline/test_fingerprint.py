import ast
import importlib.util
import sys

import pytest

from pipeline.execution.fingerprint import _import_statements, fingerprint
from stages.contract import Settings, Stage

MODULES = {
    "toys/__init__.py": "from toys import first, second",
    "toys/first.py": (
        "def build(settings, context):\n"
        "    import numpy\n"
        "    from toys import helper\n"
        "    try:\n"
        "        pass\n"
        "    except OSError:\n"
        "        from haarcast.wavelet import fit\n"
    ),
    "toys/second.py": "",
    "toys/helper.py": "import haarcast.kernels\nraise SystemExit('never imported')",
    "haarcast/__init__.py": "from haarcast import unused",
    "haarcast/unused.py": "",
    "haarcast/kernels.py": "import haarcast.kernels",
    "haarcast/wavelet/__init__.py": "from .whittle import fit",
    "haarcast/wavelet/whittle.py": "from .. import jit",
    "haarcast/jit.py": "",
    "haarcast/wavelet/templates/page.html": "",
    "haarcast/wavelet/templates/page.html.swp": "",
    "toys/templates/other.css": "",
}
UNRELATED = {"toys/__init__.py", "toys/second.py", "haarcast/unused.py"}
UNRELATED |= {"haarcast/wavelet/templates/page.html.swp", "toys/templates/other.css"}


def fingerprint_of(modules, folder, monkeypatch):
    """Install the modules in a new folder, since a process reads each file only once."""
    for name, text in modules.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    spec = importlib.util.spec_from_file_location("toys.first", folder / "toys/first.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "toys.first", module)
    return fingerprint(Stage("first", "", Settings, (), (), module.build))


@pytest.mark.parametrize("name", MODULES)
def test_an_edit_matters_if_the_stage_can_reach_the_module(tmp_path, monkeypatch, name):
    edited = MODULES | {name: f"{MODULES[name]}\nEDITED = True\n"}
    before = fingerprint_of(MODULES, tmp_path / "before", monkeypatch)
    after = fingerprint_of(edited, tmp_path / "after", monkeypatch)
    assert (after == before) == (name in UNRELATED)


@pytest.mark.parametrize(
    "source",
    [
        "import a\nfrom b import (\n    c,  # (a note)\n    d,\n)\n",
        "def f():\n    from . import a\n    x = 1\n",
        "if True: import a\nimport b; import c\n",
        "from a import b, \\\n    c\r\n",
        '"""We\nimport nothing here."""\nimport a\n',
    ],
)
def test_the_quick_search_for_imports_finds_what_a_whole_parse_does(source):
    whole = (n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom))
    assert set(map(ast.dump, _import_statements(source.encode()))) == set(map(ast.dump, whole))
