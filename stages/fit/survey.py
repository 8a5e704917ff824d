"""What a fit may ask of stored points, found by passes over their files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import delayed

from haarcast.arrays import Floats, Ints
from haarcast.matsuda.whittle import CellSample, choose_depth, in_sample
from haarcast.observations import Observations, YearlySummary
from haarcast.quadtree.domain import DEPTH, Domain
from haarcast.quadtree.tiles import EVERYWHERE
from haarcast.trend.covariates import Covariate, Effects, design_matrix
from stages.contract import Context
from stages.facts.source import read_source
from stages.models.coefficients import CELL_COLUMNS, as_cells
from stages.storage import SpatialIndex
from stages.tiling.points import as_observations, covariates_of, sample_points
from stages.tiling.tiles import index_of


class _YearMoments(NamedTuple):
    """Of the columns of the design matrix and then the value."""

    rows: int
    means: Floats
    covariance: Floats

    @classmethod
    def of(cls, columns: Floats) -> "_YearMoments":
        """`columns` has shape (columns, rows)."""
        shifted = columns - columns[:, :1]
        centred = shifted - (means := shifted.mean(axis=1))[:, None]
        rows = columns.shape[1]
        return cls(rows, columns[:, 0] + means, centred @ centred.T / rows)

    def less(self, effects: Effects) -> tuple[int, float, float]:
        """The count, mean and variance of the values less some effects."""
        if not effects.slopes:
            return self.rows, float(self.means[-1]), float(self.covariance[-1, -1])
        weights = np.append(np.negative(effects.slopes), 1.0)
        mean = self.means[-1] - effects.of(self.means[:-1])
        return self.rows, float(mean), max(float(weights @ self.covariance @ weights), 0.0)


@dataclass(frozen=True)
class StoredSurvey:
    """Implements `haarcast.methods.interface.Survey`. It holds every reply, so a task can ask."""

    domain: Domain
    moments: dict[int, _YearMoments]
    rows: Observations
    cells: CellSample | None

    @classmethod
    def of(cls, context: Context, years: Sequence[int], *, cell_years: int) -> "StoredSurvey":
        """Of some years of `screened`, with the coefficients of the last `cell_years` of them."""
        source = read_source(context)
        covariates, index = covariates_of(source), index_of(context.inputs["screened"].files)
        by_year = (index.for_years([year]).by_file() for year in years)
        tasks = [
            delayed(_pool)([delayed(_moments)(file, covariates) for file in files])
            for files in by_year
        ]
        moments = dict(zip(years, context.compute("yearly means", tasks), strict=True))
        rows = as_observations(sample_points(context, _summary(moments, Effects())), covariates)
        cells = _sample_cells(context, years[-cell_years:])
        return cls(source.domain, moments, rows, cells)

    @cached_property
    def summary(self) -> YearlySummary:
        return self.summary_without(Effects())

    def summary_without(self, effects: Effects) -> YearlySummary:
        return _summary(self.moments, effects)

    def sample(self) -> Observations:
        return self.rows

    def coefficients(self) -> CellSample:
        assert self.cells
        return self.cells


def _summary(moments: dict[int, _YearMoments], effects: Effects) -> YearlySummary:
    rows = ((year, *each.less(effects)) for year, each in moments.items())
    return YearlySummary(*zip(*rows, strict=True))


def _moments(index: SpatialIndex, covariates: tuple[Covariate, ...]) -> _YearMoments:
    tables = index.batches(EVERYWHERE, ["value", *(each.name for each in covariates)])
    batches = (np.vstack([design_matrix(covariates, t, len(t)).T, t["value"]]) for t in tables)
    return _pool([_YearMoments.of(each) for each in batches])


def _pool(parts: Sequence[_YearMoments]) -> _YearMoments:
    rows, means, covariances = map(np.array, zip(*parts, strict=True))
    mean = means[0] + np.average(means - means[0], 0, rows)
    between = (means - mean)[:, :, None] * (means - mean)[:, None]
    return _YearMoments(int(rows.sum()), mean, np.average(covariances + between, 0, rows))


def _sample_cells(context: Context, years: Sequence[int]) -> CellSample | None:
    """None if none of the years has two places."""
    files = (file for file in context.inputs["coefficients"].files if file.year in years)
    if not (parts := list(index_of(files).by_file())):
        return None
    by_level = sum(context.compute("count cells", [delayed(_count_levels)(p) for p in parts]))
    tables = context.compute("sample cells", [delayed(_sample)(p, by_level) for p in parts])
    cells, year = as_cells(pa.concat_tables(tables))
    order = np.lexsort((year, cells.key))
    return CellSample(cells.select(order), year[order], choose_depth(np.asarray(by_level)))


def _count_levels(index: SpatialIndex) -> Ints:
    levels = (table["level"].to_numpy() for table in index.batches(EVERYWHERE, ["level"]))
    return np.sum([np.bincount(level, minlength=DEPTH) for level in levels], axis=0)  # type: ignore[no-any-return]


def _sample(index: SpatialIndex, by_level: Ints) -> pa.Table:
    return pa.concat_tables(
        table.filter(in_sample(table["cell"].to_numpy(), by_level))
        for table in index.batches(EVERYWHERE, CELL_COLUMNS)
    )
