"""What the stages on the lattice share: reading a year, keeping years, and recording skips."""

import json
import math
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
from dask.delayed import delayed

from haarcast.arrays import Floats, Ints
from haarcast.lattice.autoregression import Autoregression
from haarcast.lattice.field import UnsuitableLatticeError
from haarcast.lattice.gridding import Grid
from stages.contract import Context
from stages.facts.lattice import LatticeFacts, YearlyFacts
from stages.storage import open_parquet, write_table

DIRECTION: Mapping[Hashable, int] = {"year": 1, "y": -1, "x": 1}
"""The sign of a coordinate's change from one index to the next: rows run south."""

Defer = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Dask's `delayed`, or for a small lattice a function that leaves a step as it is."""

_FACTS = b"haarcast"
_SMALL_CELLS = 1024
_SMALL_TASKS = threading.Lock()
"""On small arrays, threads lose more by handing over the interpreter than they gain."""


@dataclass(frozen=True)
class YearLattice:
    """One year of `lattice`, not yet read. Small enough to send with a task."""

    year: int
    grid: Grid
    paths: tuple[Path, ...]

    def read(self) -> xr.DataArray:
        """The cells' values over (y, x), with NaN in empty cells, and the year as a coordinate."""
        parts = (open_parquet(path).read(["value"], use_threads=False) for path in self.paths)
        values = np.concatenate([part["value"].to_numpy() for part in parts])
        return on_grid(values.reshape(self.grid.shape), self.grid).assign_coords(year=self.year)


Graph = Callable[[YearLattice, Defer], Any]


def on_grid(cells: Floats | Ints, grid: Grid) -> xr.DataArray:
    """An array of the grid's shape, over (y, x) with the cells' centres as coordinates."""
    return _template(grid).copy(deep=False, data=cells)


@lru_cache(maxsize=1)
def _template(grid: Grid) -> xr.DataArray:
    """Indexing the coordinates anew each year would cost more than reading a small lattice."""
    rows, cols = grid.shape
    x, y = grid.centres(np.arange(rows), np.arange(cols))
    return xr.DataArray(np.broadcast_to(np.nan, grid.shape), {"y": y, "x": x}, ("y", "x"))


def stack_years(lattices: Sequence[YearLattice]) -> xr.DataArray:
    """Over (year, y, x), in steps of one year. A missing year has only empty cells."""
    stacked = xr.concat([each.read() for each in lattices], "year", coords="minimal", join="exact")
    return stacked.reindex(year=np.arange(lattices[0].year, lattices[-1].year + 1))


def displacements(lags: Ints, lattice: xr.DataArray) -> xr.Dataset:
    """The library's lags, of shape (lags, axes), as steps east in `x` and north in `y`."""
    steps = zip(lattice.dims, lags.T, strict=True)
    return xr.Dataset({dim: ("lag", DIRECTION[dim] * along) for dim, along in steps})


def to_table(dataset: xr.Dataset, dims: Sequence[Hashable], schema: pa.Schema) -> pa.Table:
    """A row for each element, with the last of `dims` varying fastest. NaN becomes null."""
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns = (dataset[name].variable.set_dims(sizes).to_numpy().ravel() for name in schema.names)
    return pa.table([pa.array(each, from_pandas=True) for each in columns], schema=schema)


@dataclass(frozen=True)
class Outcome:
    """A year's tables by dataset, and JSON facts about it."""

    tables: Mapping[str, pa.Table]
    facts: Mapping[str, Any]


@dataclass(frozen=True)
class Skipped:
    reason: str


def unless_unsuitable(function: Callable[..., Any], *args: Any) -> Any:
    """Call a step of a year's graph. An unsuitable lattice, then or earlier, gives `Skipped`."""
    if skipped := [each for each in args if isinstance(each, Skipped)]:
        return skipped[0]
    try:
        return function(*args)
    except UnsuitableLatticeError as error:
        return Skipped(str(error))


def in_one_step(function: Callable[..., Outcome], *args: Any) -> Graph:
    """A graph for `build_years`. The function gets the lattice and then `args`."""
    return lambda lattice, defer: defer(unless_unsuitable)(function, lattice, *args)


def fit_facts(fit: Autoregression) -> dict[str, Any]:
    """Describe an autoregression for the facts of a year's `Outcome`."""
    return {"order": fit.order, "estimator": fit.estimator, "damping": fit.damping}


def require_memory(shape: Sequence[int], bytes_per_cell: int, task_bytes: int) -> None:
    if (needed := math.prod(shape) * bytes_per_cell) > task_bytes:
        raise UnsuitableLatticeError(
            f"its {math.prod(shape):,} cells need about {needed / 1e6:,.1f} MB in one task; give "
            "`grid` a smaller shape, or run again with --force and a higher --memory-limit"
        )


def year_lattices(context: Context) -> list[YearLattice]:
    lattice = context.inputs["lattice"]
    grid = LatticeFacts.of(lattice).grid
    return [
        YearLattice(year, grid, tuple(file.path for file in lattice.of_year(year)))
        for year in lattice.years
    ]


def build_years(
    context: Context,
    schemas: Mapping[str, pa.Schema],
    graph: Graph,
    also_from: Sequence[str] = (),
    *,
    mostly_compiled: bool = False,
) -> YearlyFacts[Any]:
    """Write the datasets in `schemas` for each year whose lattice changed.

    `graph` gives an `Outcome` or `Skipped`, by steps that it passes through its second argument.
    It must pickle. `also_from` names other inputs that a year depends on. The result has the
    facts of each year, and the skipped years' reasons. Small lattices take turns, unless
    the steps are `mostly_compiled`.
    """
    lattices, inputs = year_lattices(context), [context.inputs[n] for n in ("lattice", *also_from)]
    keys = {
        each.year: repr(each.grid) + "".join(f.sha256 for i in inputs for f in i.of_year(each.year))
        for each in lattices
    }
    stale = {name: context.stale_years(name, keys) for name in schemas}
    outs, tasks = {name: context.destination(name) for name in schemas}, []
    for lattice in lattices:
        paths = {n: outs[n].file(year=lattice.year) for n in schemas if lattice.year in stale[n]}
        if paths:
            if math.prod(lattice.grid.shape) <= _SMALL_CELLS:
                outcome = delayed(partial(_whole if mostly_compiled else _alone, graph, lattice))()
            else:
                outcome = graph(lattice, delayed)
            writer = delayed(_write)(outcome, paths, dict(schemas))
            tasks += [context.finish_year(name, lattice.year, writer) for name in paths]
    context.compute("years", tasks)
    first = next(iter(outs.values()))
    notes = {
        year: json.loads(pq.read_schema(first.file(year=year)).metadata[_FACTS]) for year in keys
    }
    return _summarise(notes, context)


def _whole(graph: Graph, lattice: YearLattice) -> Any:
    """A small lattice's whole graph, as one task."""
    return graph(lattice, lambda step: step)


def _alone(graph: Graph, lattice: YearLattice) -> Any:
    with _SMALL_TASKS:
        return _whole(graph, lattice)


def _write(
    outcome: Outcome | Skipped, paths: dict[str, Path], schemas: dict[str, pa.Schema]
) -> None:
    """The note goes in the file, so that it stays with a year that is carried over."""
    for name, path in paths.items():
        if isinstance(outcome, Skipped):
            table, note = schemas[name].empty_table(), dict[str, Any](skipped=outcome.reason)
        else:
            table, note = outcome.tables[name].cast(schemas[name]), {"facts": dict(outcome.facts)}
        write_table(
            table.replace_schema_metadata({_FACTS: json.dumps(note, allow_nan=False)}), path
        )


def _summarise(notes: dict[int, dict[str, Any]], context: Context) -> YearlyFacts[Any]:
    facts, skipped = (
        {y: n[kind] for y, n in notes.items() if kind in n} for kind in ("facts", "skipped")
    )
    reasons = list(dict.fromkeys(skipped.values()))
    for reason in reasons[:3]:
        years = ", ".join(str(year) for year in skipped if skipped[year] == reason)
        context.notice(f"Skipped the lattice of {years}: {reason}.")
    if others := [str(year) for year in skipped if skipped[year] in reasons[3:]]:
        context.notice(f"Also skipped {', '.join(others)}; the lock file has the reasons.")
    return YearlyFacts(facts=facts, skipped=skipped)
