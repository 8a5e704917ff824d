"""The places that a stage predicts: the user's targets, the sites or a map."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.arrays import Ints, Places
from haarcast.observations import as_places, distinct
from haarcast.quadtree.tiles import EVERYWHERE, Box
from stages.columns import ORIGINAL_ERROR, SIZE, STANDARD_ERROR, censored_in
from stages.contract import Destination
from stages.parsing.targets import TARGET_ERROR
from stages.storage import SpatialIndex
from stages.tiling.points import as_complex

_CHUNK_ROWS = 100_000


@dataclass(frozen=True)
class PlaceRequest:
    """Places, and where their predictions go.

    A place with a year is predicted for that year, and one without for each of `every_year`.
    """

    index: SpatialIndex
    every_year: tuple[int, ...]
    out: Destination
    own_years: bool = True
    """Whether the years of the index's files are those of the places."""
    is_map: bool = False
    covariates: tuple[str, ...] = ()
    """Those that a map's cells have, each under its name behind an underscore."""
    has_errors: bool = False
    """Whether the places come with errors of their own, as `TARGET_ERROR` in a chunk."""
    has_sizes: bool = False
    """Whether they come with an exposure or trials, as `SIZE` in a chunk."""
    size_name: str | None = None
    """The column under which sites show their sizes."""
    stale: tuple[int, ...] = ()
    """The years to write. The others are kept from the last run."""

    def within(self, box: Box, years: Sequence[int]) -> "PlaceRequest":
        index = self.index.for_years(years) if self.is_each_years_sites else self.index
        return replace(self, index=index.within(box))

    @property
    def is_each_years_sites(self) -> bool:
        return self.index.yearly and self.own_years

    @property
    def working_columns(self) -> tuple[str, ...]:
        """Those of a chunk that are not written out."""
        observed = ("_value", "_original") * self.index.yearly
        errors = (TARGET_ERROR,) * self.has_errors
        return (
            "_east",
            "_north",
            "_year",
            *observed,
            *errors,
            *(SIZE,) * self.has_sizes,
            *(f"_{name}" for name in self.covariates),
        )

    def covariates_in(self, chunk: pa.Table) -> pa.Table | None:
        """None for a map of average covariates."""
        if not self.is_map:
            return chunk
        columns = {name: chunk[f"_{name}"] for name in self.covariates}
        return pa.table(columns) if columns else None

    def named_years(self) -> set[int]:
        """The years that particular places ask for."""
        if self.index.yearly:
            return set(self.index.year.tolist()) if self.own_years else set()
        if "_year" not in self.index.schema.names:
            return set()
        batches = self.index.batches(EVERYWHERE, ["_year"])
        return {year for t in batches for year in pc.unique(t["_year"]).drop_null().to_pylist()}

    def places(self, box: Box) -> Iterator[Places]:
        for table in self.index.batches(box, self.index.axes):
            yield as_places(*distinct(as_complex(table, self.index.axes))[1:])

    def chunks(self, box: Box) -> Iterator[pa.Table]:
        """The places' own columns, with `_east`, `_north` and, where they have one, `_year`.

        Sites also bring their observation, as `_value` and `_original`, and their error on the
        model's scale.
        """
        pending: list[pa.Table] = []
        for table in self.index.batches(box):
            pending.append(self._as_targets(table))
            if sum(map(len, pending)) >= _CHUNK_ROWS:
                yield pa.concat_tables(pending)
                pending = []
        if pending:
            yield pa.concat_tables(pending)

    def _as_targets(self, table: pa.Table) -> pa.Table:
        if not self.index.yearly:
            return table
        working = {name for name in table.column_names if name.startswith("_")} - {SIZE}
        table = table.drop_columns([*working | {censored_in(table.column_names)}])
        table = table.rename_columns({"east": "_east", "north": "_north", "year": "_year"})
        table = table.rename_columns({"value": "_value", "original": "_original"})
        if self.size_name and self.size_name not in table.column_names:
            table = table.append_column(self.size_name, table[SIZE])
        if self.has_errors:
            table = table.drop_columns(ORIGINAL_ERROR).rename_columns(
                {STANDARD_ERROR: TARGET_ERROR}
            )
        return table if self.own_years else table.drop_columns("_year")

    def rows_for(self, chunk: pa.Table, year: int) -> Ints:
        """The rows of a chunk that want a prediction for a year."""
        if "_year" not in chunk.column_names:
            return np.arange(len(chunk) * (year in self.every_year))
        wanted = pc.equal(chunk["_year"], year).fill_null(year in self.every_year)
        return np.flatnonzero(wanted.to_numpy())


def distinct_places(requests: Sequence[PlaceRequest], box: Box) -> Places:
    parts = [places for request in requests for places in request.places(box)]
    return as_places(*distinct(np.concatenate([np.empty(0, np.complex128), *parts]))[1:])
