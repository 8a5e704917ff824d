"""The `parameters` dataset: running the fits, and saying what they found."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from haarcast.domain import Domain
from haarcast.optimisation import Estimate
from haarcast.yearly_mean import YearlySummary
from stages.contract import Attrs, Context, InputError
from stages.modelling.fitted import Fitted
from stages.modelling.summary import summarise_years
from stages.modelling.whittle import fit_matsuda
from stages.storage import write_table

if TYPE_CHECKING:
    from stages.fit import Fit

_LONGEST_SPAN = 300
_SCHEMA = pa.schema(
    [
        ("model", pa.string()),
        ("name", pa.string()),
        ("year", pa.int32()),
        ("estimate", pa.float64()),
        ("standard_error", pa.float64()),
        ("status", pa.string()),
    ]
)

Row = dict[str, Any]


def build_parameters(settings: "Fit", context: Context) -> Attrs:
    summary = summarise_years(context)
    _require_plausible_span(summary)
    whole, yearly = fit_matsuda(context, summary.years[0], (), random_walk=False)
    rows = _rows("mean", _mean_estimates(summary))
    for fit in yearly.values():
        rows += _rows("yearly", fit.estimates, converged=fit.converged)
    rows += _rows("space_time", whole.estimates, converged=whole.converged)
    _report_trouble(rows, context)
    write_table(pa.Table.from_pylist(rows, _SCHEMA), context.destination("parameters").file())
    domain = Domain(**context.inputs["points"].attrs["domain"])
    return {"parameters": Fitted(domain, summary, whole.model).as_attrs()}


def _require_plausible_span(summary: YearlySummary) -> None:
    first, last = summary.years[0], summary.years[-1]
    if last - first >= _LONGEST_SPAN:
        raise InputError(
            f"The years run from {first} to {last}, and the limit is {_LONGEST_SPAN} years. "
            "Correct the stray years, or leave them out with source.years."
        )


def _mean_estimates(summary: YearlySummary) -> list[Estimate]:
    rows = zip(summary.years, summary.means, summary.variances, summary.counts, strict=True)
    return [Estimate("mean", m, (v / n) ** 0.5, year=year) for year, m, v, n in rows]


def _rows(model: str, estimates: Iterable[Estimate], *, converged: bool = True) -> list[Row]:
    return [
        {
            "model": model,
            "name": each.name,
            "year": each.year,
            "estimate": each.value,
            "standard_error": each.standard_error if each.standard_error >= 0 else None,
            "status": "not converged" if not converged else "at bound" if each.at_bound else "ok",
        }
        for each in estimates
    ]


def _report_trouble(rows: list[Row], context: Context) -> None:
    for model in dict.fromkeys(row["model"] for row in rows):
        own = [row for row in rows if row["model"] == model]
        if failed := [row for row in own if row["status"] == "not converged"]:
            context.notice(f"The {model} fit did not converge{_in_years(failed)}.")
        if stuck := [row for row in own if row["status"] == "at bound"]:
            names = ", ".join(dict.fromkeys(row["name"] for row in stuck))
            context.notice(f"The {model} fit stopped at a bound for {names}{_in_years(stuck)}.")


def _in_years(rows: list[Row]) -> str:
    years = sorted({row["year"] for row in rows} - {None})
    if len(years) > 6:
        return f" in {len(years)} years"
    return f" in {', '.join(map(str, years))}" if years else ""
