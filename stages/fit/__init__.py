"""The `fit` stage: the models' parameters, with standard errors."""

from stages.columns import GRID_COLUMNS
from stages.contract import Attrs, Column, Context, Dataset, Stage
from stages.fit.settings import FitSettings

PARAMETERS = Dataset(
    "parameters",
    "Estimates with their standard errors",
    (
        Column(
            "model", "mean, yearly, space_time, ensemble, covariates, boosting, forecast or family"
        ),
        Column("name", "The parameter; for a category, covariate=category"),
        Column("year", "The year that it describes; null if it holds for all"),
        Column("cell_size", "The side of the cells that it describes, in planar units"),
        Column("estimate", "The estimate"),
        Column("standard_error", "Null at a bound, on a flat likelihood, and for the calibration"),
        Column("status", "ok, at bound or not converged"),
    ),
)
EFFECTS = Dataset(
    "effects",
    "Each covariate's curve, or its categories' effects, with a band",
    (
        Column("covariate", "The covariate's name"),
        Column("value", "A value of a numeric covariate; null for a category"),
        Column("category", "The category; null for a number"),
        Column("effect", "On the transformed scale, measured from the covariate's average effect"),
        Column("sd", "Its standard error; null if the data cannot separate it from others"),
        Column("lower", "The lower end of the 95% band"),
        Column("upper", "The upper end of the 95% band"),
    ),
)
SURFACES = Dataset(
    "surfaces",
    "The parameters of Matsuda's model that vary over space, on a grid near the data",
    (
        *GRID_COLUMNS,
        Column("C", "The scale of the coefficients' yearly shocks"),
        Column("d", "How fast their variance falls with the level"),
        Column("rho", "The share of a coefficient that lasts from one year to the next"),
        *(Column(f"{name}_se", f"The standard error of {name}") for name in ("C", "d", "rho")),
    ),
)
MAP_SITES = Dataset(
    "map_sites",
    "An even sample of the sites' places, around which every map is laid out",
    (Column("east", "First planar coordinate"), Column("north", "Second planar coordinate")),
)


def _build(settings: FitSettings, context: Context) -> Attrs:
    from stages.fit.parameters import build_parameters

    return build_parameters(settings, context)


STAGE = Stage(
    name="fit",
    summary="Estimate the parameters",
    settings=FitSettings,
    inputs=("screened", "coefficients"),
    outputs=(PARAMETERS, EFFECTS, SURFACES, MAP_SITES),
    build=_build,
)
