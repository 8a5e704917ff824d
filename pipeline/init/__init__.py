"""Look at the user's files, and write a catalog of guesses about them."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from pipeline.init.draft import Guess, catalog_text
from pipeline.init.guesses import guess_source
from pipeline.init.keys import key_named_in, parse_keys
from pipeline.init.request import Ask, Request
from stages.contract import InputError
from stages.files import written_aside
from stages.readers.paths import display_name, find_files, year_in_name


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
    folder = path.parent.resolve()
    named = [os.path.abspath(Path(entry).expanduser()) for entry in entries]  # noqa: PTH100
    files = find_files(named, folder)
    try:
        keys, beside_source = parse_keys(given)
        guesses, extent = _guess(files, Request(folder, keys, ask))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "source"
        raise InputError(f"{place}: {first['msg'].removeprefix('Value error, ')}.") from None
    count = f"{len(files):,} file{'s' * (len(files) > 1)}"
    if "path" not in keys:
        guesses.insert(0, Guess("path", _spelled(named, files, folder), count))
    folder.mkdir(parents=True, exist_ok=True)
    with written_aside(path) as aside:
        aside.write_text(catalog_text(guesses, beside_source), encoding="utf-8")
    told = "\n".join([*(guess.told for guess in guesses), "", *extent]).rstrip()
    return told, [guess.role for guess in guesses if guess.candidates]


def _guess(files: list[Path], request: Request) -> tuple[list[Guess], list[str]]:
    if sites := request.sites:
        own = Path(sites.path).expanduser().resolve()
        request.keys["sites"]["path"] = display_name(own, request.folder)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            return guess_source(files, request, Path(scratch))
    except InputError as error:
        if key := key_named_in(str(error)):
            key += ".COLUMN" * (key == "where")
            raise InputError(f"{error} With init, pass --set {key}=VALUE.") from None
        raise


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
