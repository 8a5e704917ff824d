"""Reading points as the library's observations: a batch at a time, or a bounded sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from dask.delayed import delayed

from haarcast.arrays import Ints
from haarcast.covariates import Covariate, design_matrix
from haarcast.domain import Domain
from haarcast.ensemble.patches import fullest_year, in_patches, patch_ranks
from haarcast.observations import Observations
from haarcast.wavelet.frames import Frame
from haarcast.yearly_mean import YearlySummary
from stages.contract import Context
from stages.modelling.tiles import index_of
from stages.storage import EVERYWHERE, SpatialIndex


def covariates_of(attrs: Mapping[str, Any]) -> tuple[Covariate, ...]:
    """From the attrs of `points`."""
    return tuple(
        Covariate(each["name"], tuple(each["levels"]) if each["kind"] == "categorical" else None)
        for each in attrs["covariates"]
    )


def observation_columns(covariates: Sequence[Covariate]) -> list[str]:
    return ["east", "north", "value", *(each.name for each in covariates)]


def as_observations(table: pa.Table, covariates: Sequence[Covariate]) -> Observations:
    east, north, value = (table[name].to_numpy().copy() for name in ("east", "north", "value"))
    year = table["year"].to_numpy().astype(np.int64)
    return Observations(east, north, year, value, design_matrix(covariates, table, len(table)))


def sample_points(context: Context, summary: YearlySummary) -> pa.Table:
    """All columns of the points in the library's patches, which is all of them on small data."""
    points = context.inputs["points"]
    index, frame = index_of(points.files), Frame.of(Domain(**points.attrs["domain"]))
    if (ranks := patch_ranks(summary)) is None:
        return index.read(EVERYWHERE)
    files = list(index.for_years([fullest_year(summary)]).by_file())
    starts = np.cumsum([0] + [file.rows.sum() for file in files])
    tasks = [
        delayed(_codes_at)(file, frame, own - start)
        for file, start, end in zip(files, starts, starts[1:], strict=False)
        if len(own := ranks[(start <= ranks) & (ranks < end)])
    ]
    edges = np.concatenate(context.compute("place patches", tasks))
    tasks = [delayed(_in_patches)(file, frame, edges) for file in index.by_file()]
    return pa.concat_tables(context.compute("sample", tasks))


def _codes(file: SpatialIndex, frame: Frame) -> Ints:
    table = file.read(EVERYWHERE, file.axes)
    return frame.codes(table["east"].to_numpy(), table["north"].to_numpy())


def _codes_at(file: SpatialIndex, frame: Frame, ranks: Ints) -> Ints:
    return np.sort(_codes(file, frame))[ranks]


def _in_patches(file: SpatialIndex, frame: Frame, edges: Ints) -> pa.Table:
    return file.rows_at(np.flatnonzero(in_patches(_codes(file, frame), edges)))
