"""The `basis` stage: the empirical Haar transform of each year."""

from stages.contract import Attrs, Column, Context, Dataset, Settings, Stage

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

COEFFICIENTS = Dataset(
    "coefficients",
    "Wavelet coefficients of every cell with points in two quadrants or more",
    (
        *CELL,
        *(
            Column(name, f"Coefficient of {meaning}; null if the cell does not keep it", "value")
            for name, meaning in CONTRASTS.items()
        ),
    ),
)


def _build(settings: Settings, context: Context) -> Attrs:
    from stages.modelling.coefficients import build_coefficients

    build_coefficients(context)
    return {}


STAGE = Stage(
    name="basis",
    summary="Build each year's empirical Haar basis and transform",
    settings=Settings,
    inputs=("points",),
    outputs=(COEFFICIENTS,),
    build=_build,
)
