"""The user's `catalog.yaml`: where the output goes and the settings of each stage."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from pydantic import BaseModel, Field, ValidationError, field_validator

from pipeline.catalog.document import Document, KeyPath, read_document
from pipeline.errors import suggest
from stages.contract import InputError, Settings, Stage
from stages.readers.boundary import UsesBoundary
from stages.readers.map_covariates import UsesMapCovariates
from stages.readers.paths import require_local
from stages.through import UsesThrough

SOURCE_STAGE = "ingest"
MAX_PROBLEMS = 5
_SHARED = (
    ("boundary", UsesBoundary, SOURCE_STAGE),
    ("map_covariates", UsesMapCovariates, SOURCE_STAGE),
    ("through", UsesThrough, "fit"),
)

Model = TypeVar("Model", bound=BaseModel)


class TopLevel(Settings):
    """`catalog.yaml` says what to read and how to run each stage. Paths are relative to it.

    An unknown or repeated key is an error. It may have 256,000 bytes, 20 levels of nesting and
    50,000 values, and its encoding is found as a text source's is.
    """

    version: Literal[1, "1"]
    """Of this format."""
    source: dict[str, Any]
    """The data."""
    output: str = Field("data/output", min_length=1)
    """The folder for the results. A URL is refused."""
    stages: dict[str, dict[str, Any] | None] | None = None
    """A block for each stage. One that is left out runs with its defaults."""

    @field_validator("output")
    @classmethod
    def _is_local(cls, output: str) -> str:
        try:
            require_local(output)
        except InputError as error:
            raise ValueError(str(error)) from None
        return output


@dataclass(frozen=True)
class Catalog:
    """A checked catalog. `settings` has an entry for every stage, with defaults filled in."""

    folder: Path
    output: Path
    settings: Mapping[str, Settings]


def read_catalog(path: Path, stages: Sequence[Stage]) -> Catalog:
    document = read_document(path)
    top = _validate(TopLevel, document.data, document, ())
    blocks = top.stages or {}
    _check_stage_names(blocks, [stage.name for stage in stages], document)
    settings = {
        stage.name: _validate(stage.settings, top.source, document, ("source",))
        if stage.name == SOURCE_STAGE
        else _validate(stage.settings, blocks.get(stage.name), document, ("stages", stage.name))
        for stage in stages
    }
    _check_method(settings, document)
    return Catalog(path.parent.resolve(), _output(path, top), _share_keys(settings, document))


def _check_method(settings: Mapping[str, Any], document: Document) -> None:
    """Refuse a method that cannot weigh rows, as a family needs, before any stage has run."""
    law, fit = getattr(settings.get(SOURCE_STAGE), "law", None), settings.get("fit")
    if not (law and fit and "method" in fit.model_fields_set):
        return
    from haarcast.methods.interface import method_named  # Slow, and seldom needed here.

    if not method_named(fit.method).takes_standard_errors:
        raise InputError(
            f"{document.locate(('stages', 'fit', 'method'))}: `method: {fit.method}` is for "
            f"Gaussian values, and source.family is {law.name}. Remove one of the two keys."
        )


def shared_keys(settings: type[Settings]) -> list[str]:
    """Those of a stage's keys that are given in another block."""
    return [key for key, kind, _ in _SHARED if issubclass(settings, kind)]


def _share_keys(settings: dict[str, Settings], document: Document) -> dict[str, Settings]:
    """Copy keys that are given in one block to the other stages that use them."""
    for key, kind, owner in _SHARED:
        shared = {key: getattr(settings.get(owner), key, None)}
        for name in [name for name, each in settings.items() if isinstance(each, kind)]:
            if key in settings[name].model_fields_set:
                block = "source" if owner == SOURCE_STAGE else f"stages.{owner}"
                place = document.locate(("stages", name, key))
                raise InputError(f"{place}: {key} belongs under '{block}'.")
            settings[name] = settings[name].model_copy(update=shared)
    return settings


def read_output_folder(path: Path) -> Path:
    """Find the results without judging the settings, which may be in the middle of an edit."""
    document = read_document(path)
    return _output(path, _validate(TopLevel, document.data, document, ()))


def _output(path: Path, top: TopLevel) -> Path:
    return (path.parent / Path(top.output).expanduser()).resolve()


def _check_stage_names(blocks: Mapping[str, Any], names: list[str], document: Document) -> None:
    for name, block in blocks.items():
        place = document.locate(("stages", name))
        if name not in names:
            raise InputError(f"{place}: unknown stage {name!r}. {suggest(name, names)}")
        if name == SOURCE_STAGE and block:
            raise InputError(f"{place}: the settings of {name} belong under 'source'.")


def _validate(model: type[Model], data: Any, document: Document, block: KeyPath) -> Model:
    try:
        return model.model_validate({} if data is None else data)
    except ValidationError as error:
        # A misspelt key also causes a missing one, so the unknown keys come first.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        problems: dict[KeyPath, str] = {}
        for detail in details:
            keys = _keys_at_fault(detail, data)
            problem = _explain(detail, ".".join(block + keys), _keys_of(model, keys[:-1]))
            problems.setdefault(keys, f"{document.locate(block + keys)}: {problem}")
        raise InputError("\n".join(list(problems.values())[:MAX_PROBLEMS])) from None


def _keys_at_fault(detail: Mapping[str, Any], data: Any) -> KeyPath:
    """Follow Pydantic's location through the data, dropping its labels for members of unions."""
    keys = []
    for part in detail["loc"]:
        in_block = isinstance(data, dict) and part in data
        in_list = isinstance(data, list) and part in range(len(data))
        if in_block or in_list:
            keys.append(str(part))
            data = data[part]
    if detail["type"] == "missing" and isinstance(detail["loc"][-1], str):
        keys.append(detail["loc"][-1])
    return tuple(keys)


def _explain(detail: Mapping[str, Any], key: str, siblings: list[str]) -> str:
    subject = repr(key) if key else "the catalog"
    match detail["type"]:
        case "extra_forbidden":
            return f"unknown key {subject}. {suggest(str(detail['loc'][-1]), siblings)}"
        case "missing":
            too_short = isinstance(detail["loc"][-1], int)
            return f"{subject} needs more items." if too_short else f"{subject} is required."
        case "model_type" | "dict_type":
            return f"{subject} should be a block of `key: value` lines."
        case "value_error":
            return f"{subject}: {str(detail['ctx']['error']).rstrip('.')}."
        case _:
            return f"{subject}: {detail['msg']} (found {detail['input']!r:.60})."


def _keys_of(model: type[BaseModel], keys: KeyPath) -> list[str]:
    """The keys allowed in the block that `keys` leads to."""
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    if not keys:
        return list(fields)
    if keys[0] not in fields:  # An index into a list, or a name that the user chose.
        return _keys_of(model, keys[1:])
    nested = _models_in(fields[keys[0]].annotation)
    return [key for inner in nested for key in _keys_of(inner, keys[1:])]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
