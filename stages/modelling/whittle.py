"""Fitting Matsuda's model to a bounded sample of the stored coefficients."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa
from dask.delayed import delayed

from haarcast.arrays import Floats, Ints
from haarcast.sampling import uniform_hash
from haarcast.wavelet.basis import Cells
from haarcast.wavelet.frames import DEPTH
from haarcast.wavelet.whittle import Surface, WhittleFit, choose_depth, fit_year, fit_years
from stages.contract import Context, InputError
from stages.modelling.coefficients import CELL_COLUMNS, as_cells
from stages.modelling.tiles import index_of
from stages.storage import EVERYWHERE, SpatialIndex

_ROWS_PER_LEVEL = 30_000


def fit_matsuda(
    context: Context, first_year: int, surfaces: Collection[Surface], *, random_walk: bool
) -> tuple[WhittleFit, dict[int, WhittleFit]]:
    """The space-time fit, and a fit for each year that has two places."""
    cells, years, depth = _sample_cells(context)
    present = np.unique(years).tolist()
    tasks = [
        delayed(fit_years)(
            cells, years - first_year, depth, surfaces=surfaces, random_walk=random_walk
        )
    ]
    tasks += [delayed(_fit_one)(cells.select(years == year), depth, year) for year in present]
    whole, *yearly = context.compute("Whittle fits", tasks)
    return whole, dict(zip(present, yearly, strict=True))


def _fit_one(cells: Cells, depth: int, year: int) -> WhittleFit:
    fit = fit_year(cells, depth)
    return replace(fit, estimates=tuple(replace(each, year=year) for each in fit.estimates))


def _sample_cells(context: Context) -> tuple[Cells, Ints, int]:
    """Whole cells, with all their years, chosen by key so that the tiling does not matter."""
    parts = list(index_of(context.inputs["coefficients"].files).by_file())
    if not parts:
        raise InputError(
            "No year has values at two different places, so there is no spatial pattern to fit. "
            "Check the x and y entries of source.columns."
        )
    by_level = sum(context.compute("count cells", [delayed(_count_levels)(p) for p in parts]))
    shares = _ROWS_PER_LEVEL / np.maximum(by_level, 1)
    tables = context.compute("sample cells", [delayed(_sample)(part, shares) for part in parts])
    table = pa.concat_tables(tables).sort_by([("cell", "ascending"), ("year", "ascending")])
    return *as_cells(table), choose_depth(np.asarray(by_level))


def _count_levels(index: SpatialIndex) -> Ints:
    levels = (table["level"].to_numpy() for table in index.batches(EVERYWHERE, ["level"]))
    return np.sum([np.bincount(level, minlength=DEPTH) for level in levels], axis=0)  # type: ignore[no-any-return]


def _sample(index: SpatialIndex, shares: Floats) -> pa.Table:
    return pa.concat_tables(
        table.filter(uniform_hash(table["cell"].to_numpy()) < shares[table["level"].to_numpy()])
        for table in index.batches(EVERYWHERE, CELL_COLUMNS)
    )
