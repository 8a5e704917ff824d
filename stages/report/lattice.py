"""The sections that rest on the lattice: spectra, the correlogram and the tests."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from haarcast.arrays import Floats
from stages.contract import Context, StoredFile
from stages.facts.lattice import DiagnosisFacts, IntervalFacts, LatticeFacts, YearlyFacts
from stages.report.plots import Chart, ChartAxis, ColourScale, Heatmap, Point, picture
from stages.report.reading import MOST_YEARS, batches, records
from stages.report.words import MINUS

_MOST_FREQUENCIES = 64
_MOST_REASONS = 4
_ESTIMATES = ("ar", "periodogram")
_METHODS = ("sieve", "block", "normal")
_DIRECTIONS = {"eastwards": ("lag_x", "lag_y"), "northwards": ("lag_y", "lag_x")}
_FREQUENCY_TICKS = (
    (-math.pi, f"{MINUS}π"),
    (-math.pi / 2, f"{MINUS}π/2"),
    (0, "0"),
    (math.pi / 2, "π/2"),
)


def describe_cells(context: Context) -> dict[str, Any]:
    grid = LatticeFacts.of(context.inputs["lattice"]).grid
    (rows, cols), (west, south, east, north) = grid.shape, grid.bounds
    width, height = (east - west) / cols, (north - south) / rows
    return {"rows": rows, "cols": cols, "width": width, "height": height}


def spectra(context: Context) -> dict[str, Any]:
    """A heatmap for each estimate, on one scale."""
    stored = context.inputs["spectra"]
    yearly = YearlyFacts[Any].of(stored)
    by_year = {year: _log_densities(stored.of_year(year)) for year in _years(yearly)}
    if not by_year:
        return {"maps": [], "skipped": _skipped(yearly)}
    scale = ColourScale.shared_by(by_year.values(), "log₁₀ of spectral density", "cividis")
    _, rows, cols = next(iter(by_year.values())).shape
    side = context.origins["spectra"].settings["frequencies"]
    x, y = _frequencies(cols, side, "eastwards"), _frequencies(rows, side, "northwards")
    aspect = 4.0 if rows == 1 else 0.25 if cols == 1 else 1.0
    maps = [
        Heatmap(
            x, y, aspect, scale, {year: picture(each[n], scale) for year, each in by_year.items()}
        )
        for n in range(len(_ESTIMATES))
    ]
    return {"maps": maps, "skipped": _skipped(yearly)}


def correlogram(context: Context) -> dict[str, Any]:
    """For each year, the method behind its band and a chart for each direction that has lags."""
    stored = context.inputs["intervals"]
    yearly = IntervalFacts.of(stored)
    found = {year: _along_axes(stored.of_year(year)) for year in _years(yearly)}
    found = {year: rows for year, rows in found.items() if rows}
    every = [row for rows in found.values() for row in rows]
    years = {}
    if every:
        x = ChartAxis.of_counts(
            [1, max(row["lag_x"] + row["lag_y"] for row in every)], "lag (cells)"
        )
        ends = (row[name] for row in every for name in ("estimate", "lower", "upper"))
        y = ChartAxis.around([0, 1, *ends], "correlation")
        years = {
            year: {"method": rows[0]["method"], "charts": _directions(rows, x, y)}
            for year, rows in found.items()
        }
    return {"years": years, "level": yearly.level, "skipped": _skipped(yearly)}


def tests(context: Context) -> dict[str, Any]:
    """How often each model was rejected, and each year's verdict with the p-values behind it."""
    stored = context.inputs["tests"]
    yearly = DiagnosisFacts.of(stored)
    facts = list(yearly.facts.values())
    rejected = Counter(name for each in facts for name in each.rejected)
    tested = rejected + Counter(name for each in facts for name in each.not_rejected)
    models = context.origins["tests"].settings["models"]
    return {
        "models": {name: (rejected[name], tested[name]) for name in models if tested[name]},
        "residuals": Counter(each.residuals for each in facts),
        "years": {
            year: dict(yearly.facts[year]) | {"p": _p_values(stored.of_year(year))}
            for year in _years(yearly)
        },
        "skipped": _skipped(yearly),
    }


def _years(yearly: YearlyFacts[Any]) -> list[int]:
    return sorted(yearly.facts)[-MOST_YEARS:]


def _skipped(yearly: YearlyFacts[Any]) -> dict[str, list[int]]:
    """The years left out, by reason. Reasons may quote counts, so the rare ones are merged."""
    years: dict[str, list[int]] = {}
    for year, reason in yearly.skipped.items():
        room = reason in years or len(years) < _MOST_REASONS
        years.setdefault(reason if room else "see catalog.lock.json", []).append(year)
    return years


def _log_densities(files: Sequence[StoredFile]) -> Floats:
    """Shape (estimates, rows, cols), with north at the top."""
    table = pa.Table.from_batches(batches(files, ("method", "freq_x", "freq_y", "density")))
    order = [("method", "ascending"), ("freq_y", "descending"), ("freq_x", "ascending")]
    cols = len(table["freq_x"].unique())
    density = table.sort_by(order)["density"].to_numpy().reshape(len(_ESTIMATES), -1, cols)
    step = math.ceil(max(density.shape[1:]) / _MOST_FREQUENCIES)
    density = density[:, ::step, ::step]
    return np.asarray(np.log10(np.where(density > 0, density, np.nan)))


def _frequencies(pixels: int, written: int, direction: str) -> ChartAxis:
    if pixels == 1:
        return ChartAxis(-1, 1, "")
    half_step, title = math.pi / written, f"frequency {direction} (radians per cell)"
    return ChartAxis(-math.pi - half_step, math.pi - half_step, title, _FREQUENCY_TICKS)


def _along_axes(files: Sequence[StoredFile]) -> list[dict[str, Any]]:
    """The correlogram due east and due north, by the best method that gave one."""
    rows = [
        row
        for row in records(files)
        if row["statistic"] == "correlogram" and (row["lag_x"] == 0) != (row["lag_y"] == 0)
    ]
    best = min((row["method"] for row in rows), key=_METHODS.index, default=None)
    return [row for row in rows if row["method"] == best and row["estimate"] is not None]


def _directions(rows: list[dict[str, Any]], x: ChartAxis, y: ChartAxis) -> dict[str, Chart]:
    charts = {}
    for direction, (along, across) in _DIRECTIONS.items():
        own = [row for row in rows if row[across] == 0]
        if points := [Point(r[along], r["estimate"], r["lower"], r["upper"]) for r in own]:
            charts[direction] = Chart(x, y, {"observed": sorted(points)}, reference=0.0)
    return charts


def _p_values(files: Sequence[StoredFile]) -> dict[str, float]:
    """Those that decide the verdicts, by model and for the residuals."""
    deciding = {"data": "portmanteau", "residuals": "directional"}
    return {
        row["model"] if row["subject"] == "data" else "residuals": row["p_value"]
        for row in records(files)
        if row["test"] == deciding[row["subject"]]
    }
