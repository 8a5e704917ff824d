"""Gathering each section's facts and pictures, and filling the templates with them."""

from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from stages.contract import Context
from stages.facts.maps import MapFacts
from stages.facts.readings import ReadingFacts
from stages.facts.source import read_source
from stages.models.stored import StoredModel, read_model
from stages.report import lattice, parts, provenance, validation, words
from stages.report.explorer import describe_explorer
from stages.report.framing import main_view
from stages.report.persistence import describe_persistence
from stages.report.rates import Rates


def render_page(context: Context) -> str:
    view, model, source = main_view(context), read_model(context), read_source(context)
    return (
        _environment()
        .get_template("page.html")
        .render(
            source=source.as_attrs(),
            rates=Rates.of(source),
            data=_describe_data(context, model),
            view=view,
            explorer=describe_explorer(context, view),
            persistence=describe_persistence(context, model, view),
            validation=validation.describe_validation(context),
            parts=parts.describe_parts(context, model),
            lattice=lattice.describe_cells(context),
            spectra=lattice.spectra(context),
            correlogram=lattice.correlogram(context),
            tests=lattice.tests(context),
            rejected=provenance.describe_rejected(context),
            warnings=ReadingFacts.of(context.inputs["readings"]).warnings,
            suspects=provenance.describe_suspects(context),
            provenance=provenance.describe_origins(context),
            version=version("haarcast"),
        )
    )


def _describe_data(context: Context, model: StoredModel) -> dict[str, Any]:
    screened, maps = context.inputs["screened"], context.inputs["maps"]
    return {
        "rows": sum(file.rows for file in screened.files),
        "years": screened.years,
        "mapped_years": len(maps.years) + len(context.inputs["forecast_maps"].years),
        "map_covariates": MapFacts.of(maps).covariates,
        "has_boundary": context.origins["maps"].settings["boundary"] is not None,
        "options": model.options,
        "unconverged": not model.converged,
    }


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        change=words.change,
        level=words.level,
        rounded=words.rounded,
        number=words.number,
        measured=words.measured,
        counted=words.counted,
        share=words.share,
        listed=words.listed,
        spans=words.spans,
        short_path=words.short_path,
    )
    return environment
