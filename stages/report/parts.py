"""What the default model's calibration chose, from `parameters`."""

from collections.abc import Mapping
from typing import Any

from stages.contract import Context
from stages.facts.source import SourceDescription, read_source
from stages.models.stored import StoredModel
from stages.report.reading import records
from stages.report.words import number

_COMPASS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)
_IMPORTANCE = "importance of "
_MOST_COVARIATES = 12


def describe_parts(context: Context, model: StoredModel) -> dict[str, Any] | None:
    """Describe the default model's parts, or give None under another method."""
    parameters, source = context.inputs["parameters"], read_source(context)
    by_model: dict[str, dict[str, float]] = {}
    for row in (rows := list(records(parameters.files))):
        by_model.setdefault(row["model"], {})[row["name"]] = row["estimate"]
    if not (found := by_model.get("ensemble")):
        return None
    gains = by_model.get("boosting", {}).items()
    ranked = sorted(((n.removeprefix(_IMPORTANCE), g) for n, g in gains), key=lambda e: -e[1])
    own_years = [r["year"] for r in rows if (r["model"], r["name"]) == ("forecast", "scale")]
    return {
        "local": _describe_local(found, source) if "nugget" in found else None,
        "measurement_error": found["sigma2"] ** 0.5,
        "freedom": 1 / found["tail_weight"] if found["tail_weight"] else None,
        "importances": ranked[:_MOST_COVARIATES],
        "unlisted": len(ranked[_MOST_COVARIATES:]),
        "forecast_years": sorted(own_years) or list(model.method.summary.years),
        "trends": "trend_damping" in by_model.get("forecast", {}),
    }


def _describe_local(found: Mapping[str, float], source: SourceDescription) -> dict[str, Any]:
    total, azimuth = found["rough_variance"] + found["smooth_variance"], found["anisotropy_azimuth"]
    units = "metres" if source.projection else source.coordinate_units or "coordinate units"
    point = round(azimuth / 45) % 4
    return {
        "weight": found["local_weight"],
        "weight_in_holes": found["local_weight_in_holes"],
        "terms": [
            {
                "name": name,
                "smoothness": smoothness,
                "share": found[f"{name}_variance"] / total,
                "range": _length(found[f"{name}_range"], units),
            }
            for name, smoothness in (("rough", 0.5), ("smooth", found["smoothness"]))
        ],
        "nugget": found["nugget"],
        "ratio": found["anisotropy_ratio"],
        "azimuth": round(azimuth) % 180,
        "direction": f"{_COMPASS[point]} to {_COMPASS[point + 4]}",
    }


def _length(planar: float, units: str) -> str:
    """Write a planar distance in words.

    >>> _length(2500.0, "metres"), _length(2500.0, "coordinate units")
    ('2.50 km', '2,500 coordinate units')
    """
    if units == "metres":
        return f"{number(planar / 1000)} km" if planar >= 1000 else f"{number(planar)} m"
    return f"{number(planar)} {units}"
