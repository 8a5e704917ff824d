"""The graph of `spectrum`: one task a year, and one for all years together."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr
from dask.delayed import delayed

from haarcast.arrays import Floats
from haarcast.lattice.autoregression import Autoregression, fit_autoregression
from haarcast.lattice.field import UnsuitableLatticeError
from haarcast.lattice.smoothing import smooth_periodogram
from haarcast.lattice.spectra import Band, HalfPlaneModel
from stages.contract import Attrs, Context
from stages.lattice.settings import SpectrumSettings
from stages.lattice.years import (
    DIRECTION,
    Outcome,
    Skipped,
    YearLattice,
    build_years,
    displacements,
    fit_facts,
    in_one_step,
    require_memory,
    stack_years,
    to_table,
    unless_unsuitable,
    year_lattices,
)
from stages.storage import write_table

_PLANE = {"method": pa.string(), "freq_x": pa.float64(), "freq_y": pa.float64()}
_DENSITY = dict.fromkeys(("density", "lower", "upper"), pa.float64())
_SPECTRA = pa.schema(_PLANE | _DENSITY)
_SPACE_TIME = pa.schema(_PLANE | {"freq_year": pa.float64()} | _DENSITY)
_TERMS = pa.schema(
    {"order": pa.int32(), "chosen": pa.bool_(), "term": pa.string()}
    | {"lag_x": pa.int32(), "lag_y": pa.int32(), "estimate": pa.float64(), "se": pa.float64()}
)
_BYTES_PER_CELL = 160
_MOST_SPACE_TIME_FREQUENCIES = 24
_HIGHEST_SPACE_TIME_ORDER = 2


def build_spectra(settings: SpectrumSettings, context: Context) -> Attrs:
    graph = in_one_step(_year, settings, context.task_bytes)
    schemas = {"spectra": _SPECTRA, "autoregressions": _TERMS}
    attrs = dict.fromkeys(schemas, build_years(context, schemas, graph).as_attrs())
    return attrs | {"space_time_spectra": _build_space_time(settings, context)}


def _year(lattice: YearLattice, settings: SpectrumSettings, task_bytes: int) -> Outcome:
    require_memory(lattice.grid.shape, _BYTES_PER_CELL, task_bytes)
    values = lattice.read()
    fit = fit_autoregression(values.to_numpy(), settings.order, settings.criterion)
    spectra, facts = _densities(values, fit, settings, settings.frequencies)
    table = to_table(spectra, ("method", "freq_y", "freq_x"), _SPECTRA)
    return Outcome({"spectra": table, "autoregressions": _terms(fit, values)}, facts)


def _build_space_time(settings: SpectrumSettings, context: Context) -> dict[str, Any]:
    path = context.destination("space_time_spectra").file()
    write_table(_SPACE_TIME.empty_table(), path)
    if not settings.across_years:
        return {}
    arguments = (year_lattices(context), settings, context.task_bytes, path)
    [facts] = context.compute("all years", [delayed(unless_unsuitable)(_space_time, *arguments)])
    if isinstance(facts, Skipped):
        context.notice(f"Skipped the lattice of all years together: {facts.reason}.")
        return {"skipped": facts.reason}
    return {"facts": facts}


def _space_time(
    lattices: list[YearLattice], settings: SpectrumSettings, task_bytes: int, path: Path
) -> dict[str, Any]:
    if len(lattices) < 3:
        raise UnsuitableLatticeError(f"3 years are needed, and it has {len(lattices)}")
    shape = (lattices[-1].year - lattices[0].year + 1, *lattices[0].grid.shape)
    require_memory(shape, 4 * _BYTES_PER_CELL, task_bytes)
    values = stack_years(lattices)
    order = settings.order and min(settings.order, _HIGHEST_SPACE_TIME_ORDER)
    fit = fit_autoregression(values.to_numpy(), order, settings.criterion)
    side = min(settings.frequencies, _MOST_SPACE_TIME_FREQUENCIES)
    spectra, facts = _densities(values, fit, settings, side)
    write_table(to_table(spectra, ("method", "freq_year", "freq_y", "freq_x"), _SPACE_TIME), path)
    return facts


def _densities(
    values: xr.DataArray, fit: Autoregression, settings: SpectrumSettings, side: int
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Both estimates, over `method` and a frequency for each of the lattice's dimensions.

    They are scaled to integrate to the variance, and the facts say by how much.
    """
    steps = np.arange(-side // 2, side // 2) * 2 * np.pi / side
    frequencies = {
        f"freq_{dim}": steps if n > 1 else np.zeros(1) for dim, n in values.sizes.items()
    }
    axes = [DIRECTION[dim] * frequencies[f"freq_{dim}"] for dim in values.dims]
    smoothed = smooth_periodogram(values.to_numpy(), settings.half_width)
    bands = {
        "ar": _averaged(fit.band(axes, settings.level), fit.model, axes),
        "periodogram": smoothed.band(axes, settings.level),
    }
    variance = float(np.nanvar(values))
    scales = {name: variance / float(band.estimate.mean()) for name, band in bands.items()}
    volume = (2 * np.pi) ** values.squeeze().ndim
    scaled = [
        _labelled(band, frequencies) * (scales[name] / volume) for name, band in bands.items()
    ]
    spectra = xr.concat(scaled, "method", join="exact").assign_coords(method=list(bands))
    facts = {"variance": variance, "scales": scales, "half_widths": smoothed.half_widths}
    return spectra, fit_facts(fit) | facts


def _averaged(band: Band, model: HalfPlaneModel, axes: list[Floats]) -> Band:
    """Means over each step of frequency, so that a narrow peak counts for its true area."""
    within = [
        (np.arange(4) - 1.5) / 4 * 2 * np.pi / len(axis) if len(axis) > 1 else np.zeros(1)
        for axis in axes
    ]
    fine = model.at([np.add.outer(*pair).ravel() for pair in zip(axes, within, strict=True)])
    split = [len(each) for pair in zip(axes, within, strict=True) for each in pair]
    means = fine.reshape(split).mean(axis=tuple(range(1, len(split), 2)))
    return Band(means, means * (band.lower / band.estimate), means * (band.upper / band.estimate))


def _labelled(band: Band, frequencies: dict[str, Floats]) -> xr.Dataset:
    ends = {"density": band.estimate, "lower": band.lower, "upper": band.upper}
    return xr.Dataset(
        {name: (tuple(frequencies), each) for name, each in ends.items()}, frequencies
    )


def _terms(fit: Autoregression, values: xr.DataArray) -> pa.Table:
    model, errors = fit.model, np.sqrt(np.diag(fit.covariance))
    neighbours = displacements(-model.lags, values)  # A lag points back from the cell.
    east, north = neighbours["x"].to_numpy(), neighbours["y"].to_numpy()
    chosen = {"order": fit.order, "chosen": True}
    rows: list[dict[str, Any]] = [
        {**chosen, "term": "coefficient", "lag_x": x, "lag_y": y, "estimate": phi, "se": se}
        for x, y, phi, se in zip(east, north, model.coefficients, errors[1:], strict=True)
    ]
    noise = {"estimate": model.variance, "se": model.variance * errors[0]}
    rows.append({**chosen, "term": "innovation_variance", **noise})
    rows += [
        {"order": order, "chosen": order == fit.order, "term": name}
        | {"estimate": value if math.isfinite(value) else None}
        for order, values in fit.criteria.items()
        for name, value in values.items()
    ]
    return pa.Table.from_pylist(rows, _TERMS)
