"""The catalog keys that the user gives with `--set KEY=VALUE`."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from pipeline.catalog import TopLevel
from pipeline.errors import suggest
from stages import STAGES
from stages.contract import InputError
from stages.ingest.source import Columns, Source
from stages.readers.header import YEAR

Keys = dict[str, Any]
"""Nested as in the catalog."""

_OUTSIDE_SOURCE = ("output", "stages")
_KNOWN = (*Columns.model_fields, *Source.model_fields, *_OUTSIDE_SOURCE)
_BLOCKS = ("columns", "sites", "where", "boundary", "map_covariates")
_LISTS = ("covariates", "categorical", "missing", "years", "bounds")
_NOT_TEXT = ("header", "max_rejected", "missing", "years", "bounds")
_KEY_IN_MESSAGE = re.compile(r"source\.(?:columns\.)?(\w+(?:\.\w+)?)")


def parse_keys(pairs: Sequence[str]) -> tuple[Keys, Keys]:
    """The keys under `source`, and those beside it.

    >>> parse_keys(["x=lon", "sites=s.csv", "sites.site=No", "years=2001,2010", "output=out"])
    ... # doctest: +NORMALIZE_WHITESPACE
    ({'columns': {'x': 'lon'}, 'sites': {'path': 's.csv', 'site': 'No'}, 'years': [2001, 2010]},
     {'output': 'out'})
    """
    source: Keys = {}
    for pair in pairs:
        key, _, text = pair.partition("=")
        path = _path_of(key.strip())
        if not text:
            raise InputError(f"--set {key} needs a value, as in {key}=VALUE.")
        try:
            _put(source, path, _value_of(path, text))
        except (yaml.YAMLError, ValueError, RecursionError):
            raise InputError(f"--set {key}: {text!r:.60} is not a valid value.") from None
    beside = {key: source.pop(key) for key in _OUTSIDE_SOURCE if key in source}
    TopLevel.model_validate({"version": 1, "source": source, **beside})
    _check_stages(beside.get("stages", {}))
    as_source(source)
    return source, beside


def as_source(keys: Keys) -> Source:
    """The keys, checked, with stand-ins for the path and columns that are still to be guessed."""
    given = {role: name for role, name in keys.get("columns", {}).items() if name != "none"}
    columns = {role: f"\0{role}" for role in ("x", "y", "value", "site")}
    columns["value"] += YEAR * (YEAR in "".join(map(str, given.values())))
    return with_any_family({"path": "", **keys, "columns": columns | given})


def with_any_family(keys: Keys) -> Source:
    """The keys, checked. Until the family is guessed, one that takes their sizes stands in."""
    columns = keys.get("columns", {})
    family = "binomial" if columns.get("trials") else "tweedie" if columns.get("exposure") else None
    return Source.model_validate({"family": family or "gaussian"} | keys)


def key_named_in(message: str) -> str | None:
    """The key that an error asks for, as `--set` takes it."""
    found = _KEY_IN_MESSAGE.search(message)
    return found[1] if found and found[1].partition(".")[0] in _KNOWN else None


def _path_of(key: str) -> list[str]:
    first, _, rest = key.removeprefix("source.").partition(".")
    if first not in _KNOWN:
        raise InputError(f"--set cannot set {key!r}. {suggest(first, _KNOWN)}")
    if first in Columns.model_fields:
        return ["columns", key.removeprefix("source.")]
    if not rest:
        return [first]
    return [first, rest] if first == "where" else [first, *rest.split(".")]  # A name may have dots.


def _value_of(path: list[str], text: str) -> Any:
    """Names stay text, whatever YAML would make of `NO` or `010`."""
    if path[0] == "stages":
        return yaml.safe_load(text)
    is_block = len(path) == 1 and path[0] in _BLOCKS
    if is_block and text.startswith("{"):
        return yaml.load(text, yaml.BaseLoader)
    if is_block and path[0] == "sites":
        return {"path": text}
    is_where = path[0] == "where" and len(path) > 1
    read = _plain if path[-1] in _NOT_TEXT and not is_where else str
    if path[0] not in _LISTS and not is_where:
        return read(text)
    items = yaml.load(text, yaml.BaseLoader) if text[0] == "[" else text.split(",")
    values = [read(str(item).strip()) for item in items]
    return values[0] if is_where and len(values) == 1 else values


def _plain(text: str) -> bool | float | str:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text) else text


def _put(block: Keys, path: list[str], value: Any) -> None:
    key, *rest = path
    if not rest and not isinstance(value, dict):
        if key in ("columns", "where", "stages"):
            raise InputError(f"--set {key} needs a key inside it, as in {key}.NAME=VALUE.")
        block[key] = value
        return
    if not isinstance(inner := block.setdefault(key, {}), dict):
        inner = block[key] = {"path": inner}  # A file's path stands for its block.
    if rest:
        _put(inner, rest, value)
    else:
        inner |= value


def _check_stages(blocks: Keys) -> None:
    settings = {stage.name: stage.settings for stage in STAGES if stage.settings is not Source}
    for name, block in blocks.items():
        if name not in settings:
            raise InputError(f"--set: unknown stage {name!r}. {suggest(name, settings)}")
        settings[name].model_validate(block)
