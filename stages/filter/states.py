"""The `states` dataset: Matsuda's Kalman filter and smoother on the stored coefficients."""

import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import delayed

from haarcast.matsuda.kriging import smooth_in_batches
from haarcast.quadtree.frames import Frame
from haarcast.quadtree.tiles import Box, Tile
from stages.contract import Context, Destination
from stages.models.coefficients import CELL_COLUMNS, as_cells, cell_columns, contrast_columns
from stages.models.stored import StoredModel
from stages.storage import SpatialIndex, write_table
from stages.tiling.tiles import index_of, plan_tiles

_COVARIANCES = ("cov_11", "cov_12", "cov_13", "cov_22", "cov_23", "cov_33")
_BYTES_PER_ROW = 1000
"""For a coefficient and a state."""
_MOST_ROWS = 1_000_000
"""Larger tasks are no faster."""


def write_states(fitted: StoredModel, context: Context) -> None:
    """Cells are independent, so each tile filters those whose centres it holds."""
    index, out = index_of(context.inputs["coefficients"].files), context.destination("states")
    most = min(context.task_bytes // _BYTES_PER_ROW, _MOST_ROWS)
    tiles = plan_tiles(context, [Tile.at(fitted.domain)], [index], most)
    tasks = [
        delayed(_filter_tile)(index.within(box), box, fitted, most, out, number, len(tiles))
        for number, box in enumerate(tile.owned for tile in tiles)
    ]
    context.compute("states", tasks)


def _filter_tile(
    index: SpatialIndex,
    box: Box,
    fitted: StoredModel,
    most_states: int,
    out: Destination,
    number: int,
    tiles: int,
) -> None:
    model, summary = fitted.matsuda, fitted.method.summary
    tables = index.batches(box, CELL_COLUMNS)
    signal = [table.filter(pc.less_equal(table["level"], model.depth)) for table in tables]
    if not any(map(len, signal)):
        return
    batches = smooth_in_batches(model, summary, *as_cells(pa.concat_tables(signal)), most_states)
    for batch, (filtered, states) in enumerate(batches):
        for period, state in enumerate(states):
            columns = cell_columns(state.key, state.counts, Frame.of(fitted.domain))
            columns |= contrast_columns("filtered_", filtered.mean[:, period], state.kept)
            columns |= contrast_columns("smoothed_", state.moments.mean, state.kept)
            columns |= dict(zip(_COVARIANCES, state.moments.covariance.T, strict=True))
            path = out.file(batch * tiles + number, summary.years[0] + period)
            write_table(pa.table(columns), path)
