"""Write the pages on commands, catalog keys and datasets from the code that defines them.

Usage: python docs/make_reference.py
A key's meaning is the docstring under its field.
"""

import inspect
from functools import cache
from pathlib import Path
from typing import Literal, get_args, get_origin

import griffe
import typer.main
import yaml
from pydantic import BaseModel

from pipeline.catalog import SOURCE_STAGE, TopLevel, shared_keys
from pipeline.cli import app
from stages import STAGES
from stages.readers.reading import Reading

FOLDER = Path(__file__).parent / "reference"
NOTE = "<!-- Written by docs/make_reference.py. Edit the code, and run `make docs`. -->"
SIGNS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def table(header, rows):
    lines = (" | ".join(" ".join(c.replace("|", r"\|").split()) for c in row) for row in rows)
    return "\n".join(
        [f"| {' | '.join(header)} |", "|---" * len(header) + "|", *map("| {} |".format, lines)]
    )


def code(value):
    plain = list(value) if isinstance(value, tuple) else value
    return f"`{yaml.safe_dump([plain], default_flow_style=True, width=999).strip()[1:-1]}`"


def commands():
    yield "# Commands"
    yield (
        "`haarcast --version` prints the version. "
        "[Operations](../tasks/operations.md) has the exit statuses."
    )
    for name, command in typer.main.get_command(app).commands.items():
        yield f"## {name}"
        yield " ".join(inspect.cleandoc(command.help).split())
        if rows := [option_row(each) for each in command.params]:
            yield table(("Argument", "Default", "Meaning"), rows)


def option_row(option):
    is_flag = option.opts[0].startswith("-")
    words = [option.opts[0], option.metavar] if is_flag else [option.metavar or option.name.upper()]
    default = "" if option.default is None or option.default is False else f"`{option.default}`"
    return f"`{' '.join(filter(None, words))}`", default, option.help or ""


@cache
def package(name):
    return griffe.load(name)


def meaning(model, key):
    owner = next(each for each in model.__mro__ if key in vars(each).get("__annotations__", ()))
    top, _, rest = owner.__module__.partition(".")
    docstring = package(top)[f"{rest}.{owner.__name__}.{key}"].docstring
    if docstring is None:
        raise ValueError(f"{owner.__name__}.{key} needs a docstring")
    return docstring.value


def parts(annotation):
    yield annotation
    for each in get_args(annotation) if get_origin(annotation) is not Literal else ():
        yield from parts(each)


def default_of(field):
    if field.is_required():
        return "required"
    return "" if field.default in (None, ()) or field.default_factory else code(field.default)


def key_rows(model, skipped=(), prefix=""):
    for key, field in model.model_fields.items():
        if key in skipped:
            continue
        kinds = list(parts(field.annotation))
        words = [word for each in kinds if get_origin(each) is Literal for word in get_args(each)]
        allowed = [f"`{word}`" for word in dict.fromkeys(map(str, words))]
        allowed += ["`true`", "`false`"] * (bool(words) and bool in kinds)
        allowed += [
            f"{sign} {getattr(rule, name):,}"
            for rule in field.metadata
            for name, sign in SIGNS.items()
            if hasattr(rule, name)
        ]
        yield f"`{prefix}{key}`", default_of(field), ", ".join(allowed), meaning(model, key)
        blocks = (each for each in kinds if inspect.isclass(each) and issubclass(each, BaseModel))
        for block in list(blocks)[-1:]:
            yield from key_rows(block, Reading.model_fields, f"{prefix}{key}.")


def catalog():
    header = ("Key", "Default", "Allowed", "Meaning")
    yield "# Catalog"
    yield inspect.getdoc(TopLevel)
    yield table(header, key_rows(TopLevel))
    yield "## Reading a file"
    yield (
        "These keys stand in `source` and in `areas`, and in the block of any other file: "
        "`sites`, `targets`, `boundary` or `map_covariates`. What is left out is found from the "
        "file."
    )
    yield table(header, key_rows(Reading))
    for stage in STAGES:
        is_source = stage.name == SOURCE_STAGE
        skipped = [*Reading.model_fields, *shared_keys(stage.settings)]
        if rows := list(key_rows(stage.settings, skipped)):
            yield "## source" if is_source else f"## {stage.name}"
            yield f"{stage.summary}." if is_source else f"Under `stages`. {stage.summary}."
            yield table(header, rows)


def datasets():
    yield "# Datasets"
    yield (
        "Each is a folder of Parquet files in the output folder. Most have a `year`, in the names "
        "of their subfolders. Rows are in no promised order, so join by key. The unit `value` is "
        "that of the transformed value. So is `prediction`, except under a family, where it is the "
        "source's own. `haarcast catalog DATASET` gives the types."
    )
    described = {}
    for stage in STAGES:
        for each in stage.outputs:
            yield f"## {each.name}"
            opening = f"{each.summary}. From `{stage.name}`" + (
                f", as `{each.file}`" if each.file else ""
            )
            if (twin := described.setdefault(each.columns, each.name)) != each.name:
                yield f"{opening}, with the columns of [`{twin}`](#{twin})."
                continue
            yield f"{opening}."
            if rows := [(f"`{c.name}`", c.units, c.meaning) for c in each.columns]:
                yield table(("Column", "Unit", "Meaning"), rows)


def pages():
    """The text of each page, by its path."""
    return {
        FOLDER / f"{page.__name__}.md": "\n\n".join([*page(), NOTE]) + "\n"
        for page in (commands, catalog, datasets)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
