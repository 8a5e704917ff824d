"""The `fill` stage: predictions for the lattice's empty cells, and those just past its edge."""

from stages.columns import GRID_COLUMNS
from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.lattice.settings import FillSettings

FILLED = Dataset(
    "filled",
    "Predictions for empty cells and the ring of cells past the edge",
    (
        *GRID_COLUMNS,
        Column("mean", "The predicted value of the cell", "value"),
        Column("sd", "The standard deviation of its error", "value"),
        Column("inside", "True for an empty cell of the lattice, false past the edge"),
    ),
)


def _build(settings: FillSettings, context: Context) -> Attrs:
    from stages.lattice.fill.build import build_filled

    return build_filled(settings, context)


STAGE = Stage(
    name="fill",
    summary="Predict the lattice's empty cells and those just past its edge",
    settings=FillSettings,
    inputs=("lattice",),
    outputs=(FILLED,),
    build=_build,
)
