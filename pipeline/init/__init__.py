"""Look at the user's files, and write a catalog of guesses about them."""

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from pipeline.errors import suggest
from pipeline.init.draft import Guess, catalog_text
from pipeline.init.guesses import Ask, Request, guess_source
from stages.contract import InputError
from stages.files import written_aside
from stages.ingest.source import Columns
from stages.readers.paths import display_name, find_files, year_in_name
from stages.readers.reading import Reading

_SETTABLE = (
    *Columns.model_fields,
    "crs",
    "transform",
    "covariates",
    "sites",
    *Reading.model_fields,
)


def init_catalog(
    entries: Sequence[str], path: Path, given: Sequence[str], force: bool, ask: Ask | None = None
) -> tuple[str, list[str]]:
    """Write the catalog. Return what to tell the user, and the roles still to be chosen.

    `given` holds KEY=VALUE pairs.
    """
    if os.path.lexists(path) and not force:
        raise InputError(
            f"{path} already exists. Pass --force to replace it, or --catalog for another name."
        )
    folder, keys = path.parent.resolve(), _parsed(given)
    named = [os.path.abspath(Path(entry).expanduser()) for entry in entries]  # noqa: PTH100
    files = find_files(named, folder)
    if "sites" in keys:
        keys["sites"] = display_name(Path(keys["sites"]).expanduser().resolve(), folder)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            guesses, extent = guess_source(files, Request(folder, keys, ask, Path(scratch)))
    except InputError as error:
        key = re.search(r"source\.(?:columns\.)?(\w+)(?!\.?\w)", str(error))
        if key and key[1] in _SETTABLE:
            raise InputError(f"{error} With init, pass --set {key[1]}=VALUE.") from None
        raise
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
    count = f"{len(files):,} file{'s' * (len(files) > 1)}"
    guesses.insert(0, Guess("path", _spelled(named, files, folder), count))
    folder.mkdir(parents=True, exist_ok=True)
    with written_aside(path) as aside:
        aside.write_text(catalog_text(guesses), encoding="utf-8")
    told = "\n".join([*(guess.told for guess in guesses), "", *extent]).rstrip()
    return told, [guess.role for guess in guesses if guess.candidates]


def _parsed(pairs: Sequence[str]) -> dict[str, str]:
    keys = {}
    for pair in pairs:
        key, _, value = pair.removeprefix("source.").removeprefix("columns.").partition("=")
        if key not in _SETTABLE:
            raise InputError(f"--set cannot set {key!r}. {suggest(key, _SETTABLE)}")
        if not value:
            raise InputError(f"--set {key} needs a value, as in {key}=VALUE.")
        keys[key] = value
    return keys


def _spelled(named: list[str], files: list[Path], folder: Path) -> str | list[str]:
    """Relative where the files move with the catalog, and a pattern that takes in later years."""
    paths = [Path(each) for each in named]
    names = [(p.relative_to(folder) if p.is_relative_to(folder) else p).as_posix() for p in paths]
    if len(names) == 1:
        return names[0]
    patterns = {name.replace(str(year_in_name(name)), "[0-9]" * 4) for name in names}
    if len(patterns) == 1 and not any(sign in names[0] for sign in "[*?"):
        pattern = patterns.pop()
        for candidate in (pattern.replace("[0-9]" * 4, "*"), pattern):
            if find_files([candidate], folder) == files:
                return candidate
    return names
