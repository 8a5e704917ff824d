"""The `spectrum` stage: how each year's variance divides among wavelengths and directions."""

from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.lattice.settings import SpectrumSettings

_AXES = (
    Column("method", "ar or periodogram"),
    Column("freq_x", "Frequency eastwards", "radians per cell"),
    Column("freq_y", "Frequency northwards", "radians per cell"),
)
_DENSITY = (
    Column("density", "Spectral density, which integrates to the variance of the cells' values"),
    Column("lower", "The lower end of its pointwise interval"),
    Column("upper", "The upper end of its pointwise interval"),
)
SPECTRA = Dataset("spectra", "Two estimates of each year's spectrum", (*_AXES, *_DENSITY))
AUTOREGRESSIONS = Dataset(
    "autoregressions",
    "The half-plane autoregression of each year, and the criteria for its order",
    (
        Column("order", "The autoregression's order"),
        Column("chosen", "Whether this is the order used"),
        Column("term", "coefficient, innovation_variance, or the name of a criterion"),
        Column("lag_x", "How many cells east a coefficient's neighbour lies; else null"),
        Column("lag_y", "How many cells north it lies; else null"),
        Column("estimate", "The term's value; null for a criterion that has too few cells"),
        Column("se", "Its standard error; null for a criterion"),
    ),
)
SPACE_TIME_SPECTRA = Dataset(
    "space_time_spectra",
    "The spectrum with the years as a third axis; empty unless across_years is set",
    (*_AXES, Column("freq_year", "Frequency in time", "radians per year"), *_DENSITY),
)


def _build(settings: SpectrumSettings, context: Context) -> Attrs:
    from stages.lattice.spectrum.build import build_spectra

    return build_spectra(settings, context)


STAGE = Stage(
    name="spectrum",
    summary="Estimate the spectrum of each year's lattice",
    settings=SpectrumSettings,
    inputs=("lattice",),
    outputs=(SPECTRA, AUTOREGRESSIONS, SPACE_TIME_SPECTRA),
    build=_build,
)
