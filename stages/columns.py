"""The columns that several datasets share."""

from collections.abc import Container

from stages.contract import Column

LAST_YEAR = 9999

STANDARD_ERROR, ORIGINAL_ERROR = "standard_error", "original_standard_error"
"""A row's own error on the model's scale and in the source's units, where the source states one."""

FINGERPRINT, REPLICATE = "_fingerprint", "_replicate"
"""What tells equal rows apart, in `readings` and in `points`. No covariate can have these names."""

STAND_IN, STAND_IN_ERROR = "_stand_in", "_stand_in_error"
"""The Gaussian value and standard error that the models take for a row that is no measurement."""

SIZE = "_size"
"""A row's exposure or trials, under a family."""

QUANTILE_RESIDUAL = "quantile_residual"
"""A hidden row's residual on a standard normal scale, under a family."""

POSITION = (
    Column("x", "First coordinate, in the source's system", "coordinate"),
    Column("y", "Second coordinate, in the source's system", "coordinate"),
)
GRID_COLUMNS = (
    Column("row", "Row of the grid, from the north"),
    Column("col", "Column of the grid, from the west"),
    *POSITION,
)
CELL = (
    Column("cell", "The cell's key: its Morton code behind a leading 1 bit"),
    Column("level", "The cell's side is the domain's divided by 2 to this power"),
    Column("east", "First planar coordinate of the cell's centre"),
    Column("north", "Second planar coordinate of the cell's centre"),
    Column("n_sw", "Points in the south-west quadrant; the four counts define the basis"),
    Column("n_se", "Points in the south-east quadrant"),
    Column("n_nw", "Points in the north-west quadrant"),
    Column("n_ne", "Points in the north-east quadrant"),
)
CONTRASTS = {
    "left_right": "west against east",
    "lower_upper": "south against north",
    "diagonal": "south-west and north-east against the other two",
}


def censored_column(names: Container[str]) -> str:
    """The column that marks limits. It gives way to a covariate of its name.

    >>> censored_column(["depth"]), censored_column(["depth", "censored"])
    ('censored', '_censored')
    """
    return "_censored" if "censored" in names else "censored"


def censored_in(columns: Container[str]) -> str:
    """That column's name, among those of a table of points."""
    return "_censored" if "_censored" in columns else "censored"
