"""The `diagnose` stage: Whittle fits and specification tests, for the data and the residuals."""

from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.lattice.settings import DiagnoseSettings

_MODEL = Column("model", "white_noise, sar, car, arma or bloomfield")

TESTS = Dataset(
    "tests",
    "Specification tests of the lattice and of the model's held-out residuals",
    (
        Column("subject", "What was tested: data or residuals"),
        _MODEL,
        Column("test", "kolmogorov_smirnov, cramer_von_mises, smooth, directional or portmanteau"),
        Column("statistic", "Its value; far from 0 speaks against the model"),
        Column("p_value", "Calibrated by simulation, so at least 1 / (draws + 1)"),
        Column("cells", "The cells with values"),
    ),
)
WHITTLE_FITS = Dataset(
    "whittle_fits",
    "The parameters of each model that was tested on the lattice",
    (
        _MODEL,
        Column(
            "parameter", "variance, or a coefficient: ar, ma, car or exp, by axis with _x or _y"
        ),
        Column("estimate", "Whittle's, untapered; a variance is in the value's units squared"),
        Column("standard_error", "Null if the fit is at a bound or not identified"),
        Column("at_bound", "Whether the coefficient is at the edge of its range"),
    ),
)


def _build(settings: DiagnoseSettings, context: Context) -> Attrs:
    from stages.lattice.diagnose.build import build_tests

    return build_tests(settings, context)


STAGE = Stage(
    name="diagnose",
    summary="Test models of the lattice, and the held-out residuals for leftover structure",
    settings=DiagnoseSettings,
    inputs=("lattice", "residuals"),
    outputs=(TESTS, WHITTLE_FITS),
    build=_build,
)
