"""What a fit may ask of stored points, found by passes over their files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import delayed

from haarcast.arrays import Floats, Ints
from haarcast.haar.sample import CellSample, choose_depth, in_sample
from haarcast.observation.evidence import Evidence
from haarcast.observations import Observations, YearlySummary
from haarcast.quadtree.domain import DEPTH, Domain
from haarcast.quadtree.tiles import EVERYWHERE
from haarcast.trend.covariates import ROWS_AT_A_TIME, Covariate, Effects
from haarcast.trend.imputation import Imputation
from stages.contract import Context
from stages.facts.source import read_source
from stages.models.coefficients import CELL_COLUMNS, as_cells
from stages.storage import SpatialIndex
from stages.tiling.points import (
    as_observations,
    covariates_of,
    observation_columns,
    sample_points,
    source_values,
)
from stages.tiling.tiles import index_of


class _YearMoments(NamedTuple):
    """The weighted means and covariance of the covariates' terms and then the value."""

    rows: int
    weight: float
    means: Floats
    covariance: Floats

    @classmethod
    def of(cls, columns: Floats, weights: Floats) -> "_YearMoments":
        """Take the moments of columns of shape (columns, rows)."""
        origin, total = columns[:, np.argmax(weights)], float(weights.sum())
        shifted = columns - origin[:, None]
        centred = shifted - (means := shifted @ weights / total)[:, None]
        return cls(len(weights), total, origin + means, centred * weights @ centred.T / total)

    def less(self, effects: Effects, imputation: Imputation) -> tuple[int, float, float]:
        """Give the count, mean and variance of the values less some effects.

        `imputation` made these moments' terms, of which the effects may have kept only some.
        """
        if not effects.slopes:
            return self.rows, float(self.means[-1]), float(self.covariance[-1, -1])
        own = np.append(imputation.positions_of(effects.imputation), -1)
        weights = np.append(np.negative(effects.slopes), 1.0)
        mean = self.means[-1] - (self.means[own[:-1]] - effects.centre) @ effects.slopes
        variance = weights @ self.covariance[np.ix_(own, own)] @ weights
        return self.rows, float(mean), max(float(variance), 0.0)


@dataclass(frozen=True)
class StoredTrainingData:
    """The `TrainingData` of stored points. It holds every reply, so that a task can ask."""

    domain: Domain
    moments: dict[int, _YearMoments]
    rows: Observations
    cells: CellSample | None
    imputation: Imputation
    evidence: Evidence
    """What the sampled rows themselves say, where `rows` has their stand-ins."""

    @classmethod
    def of(
        cls,
        context: Context,
        years: Sequence[int],
        *,
        cell_years: int,
        imputation: Imputation | None = None,
    ) -> "StoredTrainingData":
        """Read some years of `screened`, and the coefficients of the last `cell_years` of them.

        Years that extend a fit need that fit's `imputation`. Otherwise their own sample sets it.
        """
        source = read_source(context)
        covariates = covariates_of(source)
        moments = _yearly_moments(context, years, covariates, None, np.inf)
        files = [file for file in context.inputs["screened"].files if file.year in years]
        table = sample_points(context, files, source.domain)
        rows = as_observations(table, covariates)
        imputation = imputation or Imputation.of(rows)
        # The weights and the terms come from the sample, which needs the first pass.
        if rows.has_own_errors or rows.covariates.size:
            moments = _yearly_moments(context, years, covariates, imputation, rows.spread())
        cells = _sample_cells(context, years[-cell_years:])
        evidence = source.transform.evidence(source_values(table, source))
        return cls(source.domain, moments, rows, cells, imputation, evidence)

    @cached_property
    def summary(self) -> YearlySummary:
        return self.summary_without(Effects())

    def summary_without(self, effects: Effects) -> YearlySummary:
        return _summary(self.moments, effects, self.imputation)

    def sample(self) -> Observations:
        return self.rows

    def coefficients(self) -> CellSample:
        assert self.cells
        return self.cells


def _summary(
    moments: dict[int, _YearMoments], effects: Effects, imputation: Imputation
) -> YearlySummary:
    rows = ((year, *each.less(effects, imputation)) for year, each in moments.items())
    return YearlySummary(*zip(*rows, strict=True))


def _yearly_moments(
    context: Context,
    years: Sequence[int],
    covariates: tuple[Covariate, ...],
    imputation: Imputation | None,
    spread: float,
) -> dict[int, _YearMoments]:
    index = index_of(context.inputs["screened"].files)
    by_year = (index.for_years([year]).by_file() for year in years)
    tasks = [
        delayed(_pool)([delayed(_moments)(file, covariates, imputation, spread) for file in files])
        for files in by_year
    ]
    return dict(zip(years, context.compute("yearly means", tasks), strict=True))


def _moments(
    index: SpatialIndex,
    covariates: tuple[Covariate, ...],
    imputation: Imputation | None,
    spread: float,
) -> _YearMoments:
    """Take a file's moments: of the values alone, or given an imputation of the terms too."""

    def of_batch(rows: Observations) -> _YearMoments:
        terms = imputation.all_terms(rows.covariates).T if imputation else ()
        return _YearMoments.of(np.vstack([*terms, rows.value]), rows.weights(spread))

    columns = observation_columns(covariates, index.schema.names)
    batches = (as_observations(table, covariates) for table in index.batches(EVERYWHERE, columns))
    if imputation and imputation.nonlinear:
        batches = (part for rows in batches for part in _in_parts(rows))
    return _pool([of_batch(rows) for rows in batches])


def _in_parts(rows: Observations) -> Iterator[Observations]:
    return map(rows.select, np.array_split(np.arange(len(rows)), len(rows) // ROWS_AT_A_TIME + 1))


def _pool(parts: Sequence[_YearMoments]) -> _YearMoments:
    rows, weights, means, covariances = map(np.array, zip(*parts, strict=True))
    origin = means[np.argmax(weights)]
    mean = origin + np.average(means - origin, 0, weights)
    between = (means - mean)[:, :, None] * (means - mean)[:, None]
    covariance = np.average(covariances + between, 0, weights)
    return _YearMoments(int(rows.sum()), float(weights.sum()), mean, covariance)


def _sample_cells(context: Context, years: Sequence[int]) -> CellSample | None:
    """Sample the years' coefficients. There are none if no year has two places."""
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
