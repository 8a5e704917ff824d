"""The `grid` stage: each year's values averaged over the cells of one lattice."""

from stages.columns import GRID_COLUMNS
from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.lattice.settings import GridSettings

LATTICE = Dataset(
    "lattice",
    "The mean value in each cell of a regular lattice",
    (
        *GRID_COLUMNS,
        Column("count", "The points in the cell, including any whose value the screen replaced"),
        Column(
            "value",
            "Their mean, or under a family the link of their pooled rate; null if there are none",
            "value",
        ),
    ),
)


def _build(settings: GridSettings, context: Context) -> Attrs:
    from stages.lattice.grid.build import build_lattice

    return build_lattice(settings, context)


STAGE = Stage(
    name="grid",
    summary="Average each year's values over a regular lattice",
    settings=GridSettings,
    inputs=("screened", "replaced"),
    outputs=(LATTICE,),
    build=_build,
)
