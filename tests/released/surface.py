"""What a program may rely on: the manual's names and signatures, catalog keys and flags.

`python -m tests.released.surface` prints them, to be kept as `COMMIT.json` for a release.
"""

import inspect
import json
import pkgutil
import sys
from types import GenericAlias

import pydantic
import typer.main

from pipeline.cli import app
from stages import STAGES

_LATTICE = {
    "gridding": "Grid Grid.means",
    "autoregression": "fit_autoregression Autoregression",
    "smoothing": "smooth_periodogram SmoothedPeriodogram",
    "spectra": "Spectrum Band HalfPlaneModel",
    "factorisation": "factorise Sweep Factorisation",
    "prediction": "predict_one_sided LatticePrediction",
    "interpolation": "interpolate cells_to_fill two_sided TwoSided",
    "models": "Model Model.named Factor",
    "whittle": "fit_whittle WhittleFit",
    "specification": "check_model check_residuals Diagnosis",
    "field": "UnsuitableLatticeError",
    "battery": "Battery.of Battery.tp_process Battery.transformed_process",
    "bootstrap": "sieve_bootstrap block_bootstrap normal_intervals Bootstrap Intervals",
}
_MODULES = {
    "haarcast": "Haarcast Haarcast.fit Haarcast.predict Haarcast.sample Haarcast.forecast "
    "Haarcast.parameters Haarcast.suspects",
    "haarcast.estimator": "Haarcast",
    "pipeline": "load cube LoadError",
    "stages.contract": "Column Dataset Stage StoredFile Settings InputError Attrs Origin Stored "
    "Destination Context.folder Context.user_files Context.previous Context.threads "
    "Stored.of_year "
    "Stored.years Destination.file Context.inputs Context.origins Context.scratch "
    "Context.task_bytes Context.destination Context.single_file Context.stale_years "
    "Context.finish_year Context.compute Context.notice",
    "stages.storage": "write_table",
} | {f"haarcast.lattice.{module}": names for module, names in _LATTICE.items()}
NAMES = [f"{module}:{name}" for module, names in _MODULES.items() for name in names.split()]


def parameters(name):
    """Each parameter's name, kind and default, where a required one has None."""
    item = pkgutil.resolve_name(name)
    is_error = inspect.isclass(item) and issubclass(item, Exception)
    if is_error or not callable(item) or isinstance(item, GenericAlias):
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(item).parameters.values()
    ]


def members(name):
    """The public fields, methods and properties of a class, which the reference lists too."""
    item = pkgutil.resolve_name(name)
    if not inspect.isclass(item) or isinstance(item, GenericAlias):
        return []
    own = {*vars(item), *inspect.get_annotations(item)}
    return sorted(each for each in own if not each.startswith("_"))


def _shown(default):
    return "a function" if inspect.isfunction(default) else repr(default)


def _keys(model, prefix):
    for name, field in model.model_fields.items():
        yield (key := f"{prefix}.{field.alias or name}")
        for kind in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                yield from _keys(kind, key)


def catalog_keys():
    return [key for stage in STAGES for key in _keys(stage.settings, stage.name)]


def flags():
    commands = typer.main.get_command(app).commands
    return [
        f"{name} {flag}"
        for name, command in commands.items()
        for option in command.params
        for flag in option.opts
    ]


if __name__ == "__main__":
    signatures = {name: parameters(name) for name in NAMES}
    parts = {"signatures": signatures, "catalog_keys": catalog_keys(), "flags": flags()}
    parts["members"] = {name: members(name) for name in NAMES if members(name)}
    json.dump(parts, sys.stdout, indent=1)
