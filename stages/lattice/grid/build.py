"""The `lattice` dataset: counts and means by cell, pooled over each year's files."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import delayed

from haarcast.arrays import Floats, Ints
from haarcast.lattice.gridding import Grid
from haarcast.observation.families.base import Family
from stages.columns import SIZE
from stages.contract import Attrs, Context, Destination, InputError, StoredFile
from stages.facts.lattice import (
    LatticeFacts,
)
from stages.facts.source import SourceDescription, read_source
from stages.lattice.grid.layout import choose_grid
from stages.lattice.settings import GridSettings
from stages.storage import open_parquet, write_table

_FAN_IN = 8
_CELLS_PER_FILE = 262_144


class _CellMeans(NamedTuple):
    """Of the occupied cells only, in order."""

    cell: Ints
    counts: Floats
    means: Floats
    """Shape (columns, cells): of the values, or under a family of the originals and the sizes."""


def build_lattice(settings: GridSettings, context: Context) -> Attrs:
    grid, files = choose_grid(settings, context), _files_by_year(context)
    family = read_source(context).family
    columns = ["value"] if family is None else ["original", SIZE]
    layout = repr(grid) + (repr(family) if family else "")
    keys = {year: layout + "".join(f.sha256 for f in own) for year, own in files.items()}
    out = context.destination("lattice")
    stale = context.stale_years("lattice", keys)
    write = delayed(partial(_write, family=family))
    writers = {y: write(_reduce(files[y], columns, grid), grid, out, y) for y in stale}
    context.compute("cell means", [context.finish_year("lattice", y, writers[y]) for y in stale])
    tallies = context.compute("count", [delayed(_tally)(out, grid, year) for year in keys])
    inside, occupied = np.sum(tallies, axis=0).tolist()
    _report(context, grid, inside, occupied)
    return {"lattice": LatticeFacts(grid=grid).as_attrs()}


def _files_by_year(context: Context) -> dict[int, list[StoredFile]]:
    """List the points' files. A row with a wrong value counts with the value expected of it.

    Its place is real, and one typo should not make a hole in a complete lattice.
    """
    screened, replaced = context.inputs["screened"], context.inputs["replaced"]
    return {year: [*screened.of_year(year), *replaced.of_year(year)] for year in screened.years}


def _reduce(files: list[StoredFile], columns: list[str], grid: Grid) -> Any:
    parts = [delayed(_average_file)(file, columns, grid) for file in files]
    while len(parts) > 1:
        parts = [delayed(_pool)(parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _average_file(file: StoredFile, columns: list[str], grid: Grid) -> _CellMeans:
    table = open_parquet(file.path).read(["x", "y", *columns], use_threads=False)
    cell = grid.cells_of(table["x"].to_numpy(), table["y"].to_numpy())
    inside = cell >= 0
    values = np.array([table[name].to_numpy()[inside] for name in columns])
    return _pool([_CellMeans(cell[inside], np.ones(inside.sum()), values)])


def _pool(parts: list[_CellMeans]) -> _CellMeans:
    """Departures are summed, not values, or rounding would give equal values a pattern."""
    cell, counts, means = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    cells, first, position = np.unique(cell, return_index=True, return_inverse=True)
    totals, base = np.bincount(position, counts).astype(float), means[:, first]
    departures = [np.bincount(position, counts * each) for each in means - base[:, position]]
    return _CellMeans(cells, totals, base + np.array(departures) / totals)


def _cell_values(total: _CellMeans, family: Family | None) -> Floats:
    """Give each cell's mean, or under a family the link of its pooled rate.

    The screen's own values have borrowed from their neighbours, so they would bring the model's
    correlation into every test. Half a count keeps the link finite, and a small amount does alike.
    """
    if family is None:
        return np.asarray(total.means[0])
    value, size = total.means * total.counts
    if not family.is_count:
        value = value + family.rate(family.rough_linear(np.zeros(1), np.ones(1)))
    return family.rough_linear(value, size)


def _first_cells(grid: Grid) -> range:
    return range(0, grid.shape[0] * grid.shape[1], _CELLS_PER_FILE)


def _write(
    total: _CellMeans, grid: Grid, out: Destination, year: int, family: Family | None
) -> None:
    firsts, of_cells = _first_cells(grid), _cell_values(total, family)
    for part, first in enumerate(firsts):
        row, col = np.divmod(np.arange(first, min(first + firsts.step, firsts.stop)), grid.shape[1])
        own = slice(*np.searchsorted(total.cell, [first, first + firsts.step]))
        counts, means = np.zeros(len(row), np.int64), np.zeros(len(row))
        counts[total.cell[own] - first] = total.counts[own]
        means[total.cell[own] - first] = of_cells[own]
        x, y = grid.centres(row, col)
        values = {"count": counts, "value": pa.array(means, mask=counts == 0)}
        write_table(
            pa.table({"row": row, "col": col, "x": x, "y": y, **values}), out.file(part, year)
        )


def _tally(out: Destination, grid: Grid, year: int) -> Ints:
    """The points and the occupied cells of a year, whether written now or carried over."""
    paths = (out.file(part, year) for part in range(len(_first_cells(grid))))
    counts = (open_parquet(path).read(["count"])["count"] for path in paths)
    return np.array([(pc.sum(n).as_py(), np.count_nonzero(n)) for n in counts]).sum(axis=0)  # type: ignore[no-any-return]


def _report(context: Context, grid: Grid, inside: int, occupied: int) -> None:
    points = context.inputs["screened"]
    if not inside:
        extent = ", ".join(f"{each:g}" for each in SourceDescription.of(points).source_extent)
        raise InputError(
            "No point lies within stages.grid.bounds. They are west, south, east and north in "
            f"the source's coordinates, and the points span {extent}."
        )
    total = sum(file.rows for own in _files_by_year(context).values() for file in own)
    (rows, cols), outside = grid.shape, total - inside
    empty = 1 - occupied / (rows * cols * len(points.years))
    left_out = f" {outside:,} points lie outside its bounds." if outside else ""
    context.notice(f"The lattice has {rows} x {cols} cells, {empty:.0%} of them empty.{left_out}")
