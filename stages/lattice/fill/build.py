"""The graph of `fill`: one task a year."""

from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from haarcast.lattice.autoregression import fit_autoregression
from haarcast.lattice.factorisation import factorise
from haarcast.lattice.gridding import Grid
from haarcast.lattice.interpolation import cells_to_fill, interpolate
from haarcast.lattice.smoothing import smooth_periodogram
from haarcast.lattice.spectra import HalfPlaneModel
from stages.contract import Attrs, Context
from stages.lattice.settings import FillSettings
from stages.lattice.years import (
    Outcome,
    YearLattice,
    build_years,
    fit_facts,
    in_one_step,
    require_memory,
    to_table,
)

_SCHEMA = pa.schema(
    dict.fromkeys(("row", "col"), pa.int32())
    | dict.fromkeys(("x", "y", "mean", "sd"), pa.float64())
    | {"inside": pa.bool_()}
)
_BYTES_PER_CELL = 240


def build_filled(settings: FillSettings, context: Context) -> Attrs:
    graph = in_one_step(_year, settings, context.task_bytes)
    return {"filled": build_years(context, {"filled": _SCHEMA}, graph).as_attrs()}


def _year(lattice: YearLattice, settings: FillSettings, task_bytes: int) -> Outcome:
    require_memory(lattice.grid.shape, _BYTES_PER_CELL, task_bytes)
    values = lattice.read()
    model, facts = _model(values, settings)
    filled = _predict(values, model, lattice.grid)
    table = to_table(filled, ("cell",), _SCHEMA)
    return Outcome({"filled": table}, facts | {"empty_cells": int(filled["inside"].sum())})


def _predict(values: xr.DataArray, model: HalfPlaneModel, grid: Grid) -> xr.Dataset:
    """Over `cell`: the empty cells, and the ring past the edge."""
    cells = cells_to_fill(values.to_numpy())
    found = interpolate(values.to_numpy(), model, cells)
    row, col = (cells[:, values.get_axis_num(dim)] for dim in ("y", "x"))
    x, y = grid.centres(row, col)
    inside = ((cells >= 0) & (cells < values.shape)).all(axis=1)
    columns: dict[str, Any] = {"row": row, "col": col, "x": x, "y": y, "inside": inside}
    columns |= {"mean": found.mean, "sd": np.sqrt(found.variance)}
    return xr.Dataset({name: ("cell", column) for name, column in columns.items()})


def _model(values: xr.DataArray, settings: FillSettings) -> tuple[HalfPlaneModel, dict[str, Any]]:
    if settings.method == "ar":
        fit = fit_autoregression(values.to_numpy(), settings.order, settings.criterion)
        return fit.model, fit_facts(fit)
    smoothed = smooth_periodogram(values.to_numpy(), settings.half_width)
    model = factorise(smoothed.spectrum).model(settings.order or 2)
    return model, {"half_widths": smoothed.half_widths}
