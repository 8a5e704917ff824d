"""One task of `predict` or `forecast`: from a tile's kriged places to files of predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from haarcast import variance
from haarcast.arrays import Floats, Ints
from haarcast.observation.returns import total_sd
from haarcast.observation.transforms import Transform
from haarcast.prediction import Prediction
from haarcast.quadtree.tiles import Box, Tile
from haarcast.trend.covariates import design_matrix
from stages.columns import SIZE
from stages.models.kriging import WindowKriging
from stages.parsing.targets import TARGET_ERROR
from stages.prediction.base_prices import BasePrices
from stages.prediction.requests import PlaceRequest, distinct_places
from stages.storage import write_table
from stages.tiling.points import as_complex

_PARTS_PER_TILE = 10_000


@dataclass(frozen=True)
class OutputFormat:
    """What turns a kriged surface into the columns that users get."""

    coverage: float
    transform: Transform
    prices: BasePrices
    threshold: float | None
    """In the source's units."""


@dataclass(frozen=True)
class Job:
    number: int
    box: Box
    """Where its targets are."""
    tile: Tile
    """The tile of the data that holds the box."""
    kriging: WindowKriging
    requests: tuple[PlaceRequest, ...]
    output: OutputFormat

    @property
    def size(self) -> int:
        return self.kriging.tiling.rows_near(self.box)

    def run(self) -> None:
        places = distinct_places(self.requests, self.box)
        if not len(places):
            return
        east, north = places.real.copy(), places.imag.copy()
        prediction, known = self.kriging.predict(self.tile, east, north), pd.Index(places)
        for request in self.requests:
            for part, chunk in enumerate(request.chunks(self.box)):
                place = known.get_indexer(as_complex(chunk, ("_east", "_north")))
                for year in sorted(set(self.kriging.years) & set(request.stale)):
                    if len(rows := request.rows_for(chunk, year)):
                        targets = chunk.take(rows)
                        predicted = self._columns(request, targets, prediction, place[rows], year)
                        path = request.out.file(self.number * _PARTS_PER_TILE + part, year)
                        write_table(_beside(targets, request.working_columns, predicted), path)

    def _columns(
        self,
        request: PlaceRequest,
        targets: pa.Table,
        prediction: Prediction,
        place: Ints,
        year: int,
    ) -> dict[str, Any]:
        output, method, covariates = (
            self.output,
            self.kriging.method,
            self.kriging.tiling.covariates,
        )
        compounds = output.transform.is_change and not request.is_map
        base_year = min(year - 1, method.summary.years[-1]) if compounds else year - 1
        since = slice(self.kriging.years.index(base_year + 1), self.kriging.years.index(year) + 1)
        own = prediction.select(place, since)
        if covariates and (given := request.covariates_in(targets)) is not None:
            own = method.with_covariates(own, design_matrix(covariates, given, len(place)))
        level = own.mean[:, -1]
        if compounds:
            level = self._base_level(request, targets, base_year) + own.mean.sum(axis=1)
        if request.has_errors:
            errors = np.zeros(own.mean.shape)
            errors[:, -1] = self._own_errors(request, targets, level)
            own = variance.with_own_errors(own, errors**2)
        figures = output.transform.columns(
            own.select(slice(None), -1),
            method.error_law,
            output.coverage,
            threshold=output.threshold,
            size=targets[SIZE].to_numpy() if request.has_sizes else 1.0,
            level=(level, total_sd(own.surface_variance, own.noise_variance))
            if compounds
            else None,
        )
        return {name: _or_null(each) for name, each in figures.items()}

    def _own_errors(self, request: PlaceRequest, targets: pa.Table, level: Floats) -> Floats:
        """Give the targets' errors on the model's scale. `level` is what is predicted for each."""
        errors, transform = targets[TARGET_ERROR].to_numpy(), self.output.transform
        if request.index.yearly:  # A site's error belongs to its own year's row.
            return np.asarray(errors * request.own_years)
        with np.errstate(all="ignore"):
            scaled = transform.level_error(transform.to_original(level), errors)
        return np.where(errors > 0, scaled, 0.0)

    def _base_level(self, request: PlaceRequest, targets: pa.Table, year: int) -> Floats:
        """Give each target's level in the year that its returns build on."""
        if not request.index.yearly:
            return self.output.prices.level_in(year, targets)
        level = self.output.transform.level(targets["_original"].to_numpy())
        return np.asarray(level - targets["_value"].to_numpy() if request.own_years else level)


def _or_null(values: Floats) -> pa.Array:
    """Make a column in which what is unknown, or too large for a float, is null."""
    is_finite = np.isfinite(values)
    return pa.array(values, mask=None if is_finite.all() else ~is_finite)


def _beside(targets: pa.Table, hidden: Sequence[str], predicted: dict[str, Any]) -> pa.Table:
    """The targets' own columns and the predictions. A clashing name gives way, with a prefix."""
    columns = {}
    for name in targets.column_names:
        if name not in hidden:
            label = name
            while label in (*predicted, "year") or (
                label != name and label in targets.column_names
            ):
                label = f"target_{label}"
            columns[label] = targets[name]
    return pa.table(columns | predicted)
