"""Each covariate's effect as a table: a curve or a list of categories, with a 95% band."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from haarcast.arrays import Floats
from haarcast.trend.covariates import Covariate, Effects, owners
from haarcast.trend.curves import Curve

_POINTS = 55
_TYPES = {"covariate": "object", "value": "float64", "category": "object"} | dict.fromkeys(
    ("effect", "sd", "lower", "upper"), "float64"
)


def effect_table(effects: Effects, covariates: Sequence[Covariate]) -> pd.DataFrame:
    """List each covariate's effect, measured from its mean over the sample's rows.

    An effect that the data cannot separate from others has no band.
    """
    names, parts = np.array(owners(covariates)), []
    for covariate in covariates:
        columns = np.flatnonzero(names == covariate.name)
        if covariate.categories is None:
            values = _values_to_show(effects, int(columns[0]))
            labels, own = {"value": values}, values[:, None]
        else:
            labels = {"category": np.array(covariate.categories)}
            own = covariate.columns(labels["category"])
        # The other covariates are left as gaps, so the curves and products in them are zero.
        design = np.full((len(own), len(names)), np.nan)
        design[:, columns] = own
        terms = effects.terms(design)
        terms[:, np.setdiff1d(np.arange(len(effects.identified)), columns)] = 0.0
        covariance = np.reshape(effects.covariance, (len(effects.slopes),) * 2)
        sd = np.sqrt(np.maximum((terms @ covariance * terms).sum(axis=1), 0.0))
        sd = sd if all(effects.identified[column] for column in columns) else np.nan * sd
        effect, reach = terms @ effects.slopes, ndtri(0.975) * sd
        band = {"effect": effect, "sd": sd, "lower": effect - reach, "upper": effect + reach}
        parts.append(pd.DataFrame({"covariate": covariate.name, **labels, **band}))
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    return table.reindex(columns=list(_TYPES)).astype(_TYPES)


def _values_to_show(effects: Effects, column: int) -> Floats:
    """Spread values over a column's range: evenly, or between the knots of its curve."""
    imputation = effects.imputation
    knots: tuple[float, ...] = imputation.low[column], imputation.high[column]
    if column not in imputation.numeric:
        return np.unique(knots)
    for each in imputation.nonlinear:
        if isinstance(each, Curve) and each.columns == (column,):
            knots = each.knots
    return np.interp(np.linspace(0, len(knots) - 1, _POINTS), np.arange(len(knots)), knots)
