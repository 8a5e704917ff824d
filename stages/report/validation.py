"""The scores on hidden rows, scheme by scheme, and who won."""

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from stages.contract import Context
from stages.facts.scores import SchemeFacts, ScoreFacts
from stages.facts.verdicts import Verdict
from stages.report.plots import Chart, ChartAxis, Point
from stages.report.reading import records

_NOMINAL_PERCENT = 95.0
_LOWEST_SHOWN_AT_MOST = 85.0


def describe_validation(context: Context) -> dict[str, Any]:
    """The attrs of `scores`, with `schemes` as a list and those that ran also under `scored`."""
    scores = context.inputs["scores"]
    facts, rows = ScoreFacts.of(scores), records(scores.files)
    schemes = [
        _scheme(name, scheme, [row for row in rows if row["scheme"] == name])
        for name, scheme in facts.schemes.items()
    ]
    scored = [scheme for scheme in schemes if scheme["verdict"]]
    return {**dict(facts), "schemes": schemes, "scored": scored}


def _scheme(name: str, facts: SchemeFacts, rows: list[dict[str, Any]]) -> dict[str, Any]:
    if not facts.verdict:
        return {"name": name, **dict(facts)}
    score = "rmse" if facts.verdict.deviance is None else "deviance"
    # Both losses are means over the rows, so that years can be pooled.
    rows = [
        row | {"score": row[score], "loss": row.get("deviance", row["rmse"] ** 2)} for row in rows
    ]
    methods = sorted((row for row in rows if row["year"] is None), key=lambda row: row["loss"])
    yearly, rival = (
        [row for row in rows if row["year"] is not None and row["method"] == method]
        for method in ("model", facts.verdict.baseline)
    )
    return {
        "name": name,
        **dict(facts),
        "outcome": _outcome(facts.verdict),
        "gap": _gap(facts.verdict),
        "beyond_noise": beyond_noise(yearly, rival),
        "methods": methods,
        "coverage": _coverage_chart(yearly),
    }


def _outcome(verdict: Verdict) -> str:
    if verdict.baseline_wins:
        return "lost"
    return "tied" if math.isclose(verdict.loss, verdict.baseline_loss) else "won"


def _gap(verdict: Verdict) -> float | None:
    """The difference in RMSE or deviance, as a share of the baseline's. None if that is exact."""
    rival = verdict.baseline_loss
    return abs(verdict.loss - rival) / rival if rival else None


def beyond_noise(model: list[dict[str, Any]], rival: list[dict[str, Any]]) -> bool | None:
    """A paired t test of the losses at 5%; None with one year.

    Rows of one year share much of their error, so years are the units, weighted by their rows.
    """
    if len(model) < 2:
        return None
    rivals = {row["year"]: row["loss"] for row in rival}
    gaps = np.array([row["loss"] - rivals[row["year"]] for row in model])
    weights = np.array([row["rows"] for row in model]) / sum(row["rows"] for row in model)
    mean, freedom = weights @ gaps, len(gaps) - 1
    error = np.linalg.norm(weights * (gaps - mean)) * math.sqrt(len(gaps) / freedom)
    return bool(abs(mean) > stdtrit(freedom, 0.975) * error)


def _coverage_chart(rows: list[dict[str, Any]]) -> Chart:
    points = [Point(row["year"], 100 * (row["coverage"] or 0)) for row in rows]
    x = ChartAxis.of_counts([row["year"] for row in rows], "year")
    lowest = min(_LOWEST_SHOWN_AT_MOST, *(point.y for point in points))
    y = ChartAxis.between(lowest - 1, 101, "% of hidden values inside the model's 95% interval")
    return Chart(x, y, {"observed": points}, _NOMINAL_PERCENT)
