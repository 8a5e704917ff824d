"""The nearest row to each place, from a table of places that may not fit in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial import KDTree

from haarcast.arrays import Floats
from haarcast.quadtree.tiles import EVERYWHERE
from stages.contract import Context, InputError
from stages.covariates.layers import Layers
from stages.facts.source import read_source
from stages.parsing.targets import stage_targets
from stages.readers.map_covariates import CovariateFile
from stages.storage import SpatialIndex

_PLANAR = ["_east", "_north"]
_SPACINGS = 2.0
"""How far a row reaches. Among places scattered at random, it leaves 1 cell in 10,000 without."""
_ROWS_HELD = 250_000


def table_layers(
    file: CovariateFile, columns: Mapping[str, str], places: pa.Table, context: Context
) -> dict[str, Layers]:
    """`columns` has the table's name for each covariate."""
    source = read_source(context)
    wanted = tuple(
        each.model_copy(update={"name": columns[each.name]})
        for each in source.covariates
        if each.name in columns
    )
    roles = source.columns.model_copy(
        update={"year": source.columns.year or "year", "standard_error": None}
    )
    as_in_file = source.model_copy(update={"covariates": wanted, "columns": roles})
    index = stage_targets(file, as_in_file, context, for_maps=True)
    present = {name: column for name, column in columns.items() if column in index.schema.names}
    planar = np.column_stack([places[axis].to_numpy() for axis in _PLANAR])
    table = _PlaceTable(file.path, index, sorted({*present.values()}), planar)
    nearest, years = cache(table.nearest), table.years()

    def read(column: str, year: int | None) -> pa.Array:
        return nearest(year)[column].combine_chunks()

    return {name: Layers(partial(read, column), years) for name, column in present.items()}


@dataclass(frozen=True)
class _PlaceTable:
    name: str
    index: SpatialIndex
    columns: list[str]
    places: Floats

    def years(self) -> list[int]:
        batches = self.index.batches(EVERYWHERE, ["_year"])
        years = {year for batch in batches for year in pc.unique(batch["_year"]).to_pylist()}
        if None in years and len(years) > 1:
            raise InputError(f"{self.name} has rows with a year and rows without. Give each one.")
        return sorted(years - {None})

    def nearest(self, year: int | None) -> pa.Table:
        """One row for each place, null where none is within the table's own spacing."""
        names = [*_PLANAR, *self.columns, "target_row"]
        held: list[pa.Table] = []
        for batch in self.index.batches(EVERYWHERE, [*names, "_year"]):
            of_year = batch if year is None else batch.filter(pc.equal(batch["_year"], year))
            held.append(of_year.select(names))
            if sum(map(len, held)) > _ROWS_HELD + 4 * len(self.places):
                held = [self._thinned(held)]
        rows = self._thinned(held)
        tree = KDTree(_planar(rows))
        spacing = np.quantile(tree.query(tree.data, k=2)[0][:, 1], 0.9) if len(rows) > 1 else 0
        distance, row = tree.query(self.places)
        return rows.take(pa.array(row, mask=distance > _SPACINGS * spacing))

    def _thinned(self, tables: list[pa.Table]) -> pa.Table:
        """The two rows nearest to each place. The second shows the spacing."""
        rows = self._distinct(pa.concat_tables(tables))
        nearest = np.unique(KDTree(_planar(rows)).query(self.places, k=2)[1])
        return rows.take(nearest[nearest < len(rows)])

    def _distinct(self, table: pa.Table) -> pa.Table:
        rows: pd.DataFrame = table.to_pandas().drop_duplicates([*_PLANAR, *self.columns])
        if len(clash := rows[rows.duplicated(_PLANAR, keep=False)].sort_values(_PLANAR)):
            first, second = sorted(clash["target_row"][:2] + 1)
            raise InputError(
                f"{self.name} gives one place different covariates, in rows {first} and {second} "
                "under the header. Keep one, or give each its year."
            )
        return table.take(rows.index.to_numpy())


def _planar(rows: pa.Table) -> Floats:
    return np.column_stack([rows[axis].to_numpy() for axis in _PLANAR])
