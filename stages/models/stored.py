"""The fitted models, as they are kept in the attrs of `parameters`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter

from haarcast.matsuda.model import MatsudaModel
from haarcast.methods.interface import Method, Options, YearGroup, method_named
from haarcast.quadtree.domain import Domain
from haarcast.trend.covariates import Covariate
from stages.contract import Context
from stages.facts.source import read_source
from stages.tasks import key_of

AnyMethod = TypeVar("AnyMethod", bound=Method)
_OF_ALL_YEARS = {"extent", "source_extent", "has_negatives"}
"""Attrs of the points that a new year may change, and that no model reads."""


@dataclass(frozen=True)
class _StoredModel(Generic[AnyMethod]):
    domain: Domain
    options: Options
    covariates: tuple[Covariate, ...]
    method: AnyMethod
    """The one that gives the results."""
    forecaster: AnyMethod | None
    """Takes its place for the years after the last, if that forecasts better."""
    matsuda: MatsudaModel
    """The model of `states`, which describes the data under every method."""
    converged: bool
    versions: tuple[tuple[int, str], ...] = ()
    """The last year and a hash of the fit, as it first stood and after each later year."""


StoredModel = _StoredModel[Method]


def as_attrs(fitted: StoredModel) -> dict[str, Any]:
    return dict(_adapter(fitted.options.method).dump_python(fitted, mode="json"))


def from_attrs(attrs: Mapping[str, Any]) -> StoredModel:
    return _adapter(attrs["options"]["method"]).validate_python(attrs)


def read_model(context: Context) -> StoredModel:
    """Give the fitted model to a stage that reads `parameters`."""
    return from_attrs(context.inputs["parameters"].attrs)


def with_version(fitted: StoredModel) -> StoredModel:
    version = fitted.method.summary.years[-1], key_of(as_attrs(fitted))
    return replace(fitted, versions=(*fitted.versions, version))


def data_key(context: Context, last_year: int) -> str:
    """Give a key that changes with the stage's points up to a year, and with their description."""
    names = [name for name in ("screened", "replaced") if name in context.inputs]
    files = [[(f.year, f.sha256) for f in context.inputs[name].files] for name in names]
    return key_of(
        [[each for each in own if (each[0] or 0) <= last_year] for own in files],
        read_source(context).model_dump(exclude=_OF_ALL_YEARS, exclude_unset=True),
    )


def group_key(fitted: StoredModel, group: YearGroup, context: Context) -> str:
    """Give a key for all that a group's results depend on: for a year without data, every year."""
    known = fitted.method.summary.years
    last = group.used[-1] if set(group.predicted) <= set(known) else known[-1]
    version = next(key for year, key in fitted.versions if year >= last)
    return key_of(
        version, data_key(context, last), group.by_forecaster, group.used, group.predicted
    )


@cache
def _adapter(method: str) -> TypeAdapter[StoredModel]:
    return TypeAdapter(_StoredModel[method_named(method)])  # type: ignore[misc, arg-type]
