"""`method: paper`: Matsuda's model in the domain's own frame.

A cell's wavelets depend only on the count and mean of each quadrant. So all that a tile needs
of another is its count and mean in each year, which stand as one point in the transform.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.haar.basis import transform_years
from haarcast.matsuda.kriging import predict_years, smooth_in_batches
from haarcast.matsuda.model import MatsudaModel
from haarcast.matsuda.whittle import fit_years
from haarcast.methods.footprint import Footprint
from haarcast.methods.interface import (
    FitResult,
    Messages,
    Method,
    Options,
    TileRows,
    TrainingData,
    Years,
)
from haarcast.observations import merge_repeats
from haarcast.prediction import Prediction
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.frames import Frame
from haarcast.trend.covariates import Effects

_STATES_IN_ANY_TASK = 20_000


@dataclass(frozen=True)
class Paper(Method):
    label = "space_time"
    title = "Matsuda's model"

    domain: Domain
    model: MatsudaModel

    @classmethod
    def fit(cls, data: TrainingData, options: Options) -> FitResult:
        cells, year, depth = data.coefficients()
        period, walk = year - data.summary.years[0], options.dynamics == "random_walk"
        fit = fit_years(cells, period, depth, surfaces=options.surfaces, random_walk=walk)
        method = cls(data.summary, Effects(), data.domain, fit.model)
        surfaces = {name: partial(fit.surface, name) for name in fit.covariances}
        return FitResult(method, lambda: fit.estimates, fit.converged, surfaces=surfaces)

    def filter(self, rows: TileRows) -> list[Messages]:
        """Send the code of one of the tile's points, with each year's count and then each sum."""
        codes, year, values, counts = self._points(rows)
        column = np.searchsorted(rows.years, year)
        totals = [np.bincount(column, each, len(rows.years)) for each in (counts, counts * values)]
        return [Messages(codes[:1], np.hstack(totals)[None][: len(codes)].astype(np.float64))]

    def predict(
        self, rows: TileRows, coarse: Sequence[Messages], x: Floats, y: Floats, years: Years
    ) -> Prediction:
        own, (codes, totals) = self._points(rows), coarse[0]
        counts, sums = np.hsplit(totals, 2)
        tile, column = held = np.nonzero(counts * ~np.isin(codes, own[0][:1])[:, None])
        year, weights = np.array(rows.years)[column], counts[held].astype(np.int64)
        others = codes[tile], year, sums[held] / weights, weights
        points: list[Any] = [np.append(*pair) for pair in zip(own, others, strict=True)]
        cells, year = transform_years(*points)
        most = max(len(year), _STATES_IN_ANY_TASK)
        batches = smooth_in_batches(self.model, self.summary, cells, year, most)
        states, frame = (smoothed for _, smoothed in batches), Frame.of(self.domain)
        return predict_years(self.model, self.summary, frame, states, (x, y), years)

    @property
    def footprint(self) -> Footprint:
        return Footprint(bytes_per_place=1000, bytes_per_year_used=0)

    def _points(self, rows: TileRows) -> tuple[Ints, Ints, Floats, Ints]:
        """Give codes, years, values and counts. Values are centred, so that sums keep digits."""
        data = merge_repeats(batch.completed() for batch in rows.batches())
        centred = data.value - self.summary.means[0]
        return (
            self.domain.codes(data.x, data.y),
            data.year,
            centred,
            data.count.round().astype(np.int64),
        )


METHOD = Paper
