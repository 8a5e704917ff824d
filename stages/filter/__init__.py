"""The `filter` stage: the pass over the data that predictions share, and Matsuda's states."""

from itertools import combinations_with_replacement

from stages.columns import CELL, CONTRASTS
from stages.contract import Attrs, Column, Context, Dataset, Settings, Stage

STATES = Dataset(
    "states",
    "Filtered and smoothed coefficients, down to the finest level with signal",
    (
        *CELL,
        *(
            Column(f"{kind}_{name}", f"Coefficient of {meaning}, given {given}", "value")
            for kind, given in (("filtered", "the years so far"), ("smoothed", "all years"))
            for name, meaning in CONTRASTS.items()
        ),
        *(
            Column(f"cov_{i}{j}", f"Covariance of smoothed coefficients {i} and {j}")
            for i, j in combinations_with_replacement((1, 2, 3), 2)
        ),
    ),
)


MESSAGES = Dataset(
    "messages",
    "What the tiles tell the coarse levels of the method's trees; empty if none has to",
    (
        Column("first_year", "The first year of the window whose data it sums up"),
        Column("tree", "The tree, from 0"),
        Column("cell", "The cell's key in that tree"),
        Column("sums", "The sum of the tiles' messages to the cell, in the method's own form"),
    ),
)


def _build(settings: Settings, context: Context) -> Attrs:
    from stages.filter.messages import write_messages
    from stages.filter.states import write_states
    from stages.models.stored import read_model

    fitted = read_model(context)
    write_states(fitted, context)
    return {"messages": write_messages(fitted, context).as_attrs()}


STAGE = Stage(
    name="filter",
    summary="Filter the data once for all predictions",
    settings=Settings,
    inputs=("screened", "coefficients", "parameters"),
    outputs=(STATES, MESSAGES),
    build=_build,
)
