"""Converting between Haar coefficients and the tables of `coefficients` and `states`."""

import numpy as np
import pyarrow as pa

from haarcast.arrays import Floats, Ints
from haarcast.haar.basis import Cells
from haarcast.quadtree.frames import Frame, cell_centres, cell_levels

COUNTS = ("n_sw", "n_se", "n_nw", "n_ne")
CONTRASTS = ("left_right", "lower_upper", "diagonal")
CELL_COLUMNS = ("cell", "level", *COUNTS, *CONTRASTS)


def cell_columns(keys: Ints, counts: Ints, frame: Frame) -> dict[str, object]:
    """The columns that `coefficients` and `states` share."""
    u, v = cell_centres(keys)
    return {
        "cell": keys,
        "level": cell_levels(keys).astype(np.int32),
        "east": frame.x + frame.width * u,
        "north": frame.y + frame.height * v,
        **dict(zip(COUNTS, counts.T, strict=True)),
    }


def contrast_columns(prefix: str, values: Floats, kept: Ints) -> dict[str, object]:
    """A column for each contrast, null where the cell does not keep it."""
    return {
        prefix + name: pa.array(values[:, position], mask=(kept >> position & 1) == 0)
        for position, name in enumerate(CONTRASTS)
    }


def _stacked(table: pa.Table, names: tuple[str, ...]) -> np.ndarray:
    """Some columns as the columns of an array, with zero for null."""
    return np.column_stack([table[name].fill_null(0).to_numpy() for name in names])


def as_cells(table: pa.Table) -> tuple[Cells, Ints]:
    """Stored coefficients, and the year of each row."""
    cells = Cells(
        table["cell"].to_numpy().copy(), _stacked(table, COUNTS), _stacked(table, CONTRASTS)
    )
    return cells, table["year"].to_numpy().astype(np.int64)
