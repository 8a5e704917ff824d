"""Joint draws of the surface about its predictions, for data held in memory."""

import numpy as np

from haarcast.arrays import Floats
from haarcast.methods.interface import Method, Years
from haarcast.observations import Observations
from haarcast.prediction import Prediction


def draw_surface(
    method: Method,
    data: Observations,
    x: Floats,
    y: Floats,
    years: Years,
    prediction: Prediction,
    draws: int,
    seed: int,
) -> Floats:
    """Draw the surface at distinct places, shape (places, draws, years).

    Each place gets its prediction's variance, which the joint law is close to already. The detail
    makes up the difference as far as it can, which leaves the law of area means as it is.
    """
    used = tuple(sorted({each for year in years for each in method.years_used(year)}))
    if (law := method.joint_law(used, years)) is None or prediction.joint_factor is None:
        raise ValueError(f"{method.title} has no joint law: draws need the ensemble method")
    rng, own = np.random.default_rng(seed), np.searchsorted(law.years, years)
    (broad, of_broad), (detail, of_detail) = (
        (part[..., own], variance[:, own]) for part, variance in law.draw(data, x, y, draws, rng)
    )
    shared = law.of_yearly_means[np.ix_(own, own)]
    wanted = prediction.surface_variance
    wanted = np.maximum(wanted - np.diag(shared), wanted / 100)
    in_proportion = wanted / (of_broad + of_detail).clip(1e-300)
    adjustable = (of_detail > 0) & np.isin(years, used)
    on_broad = np.where(
        adjustable,
        np.minimum(prediction.joint_factor, wanted / of_broad.clip(1e-300)),
        in_proportion,
    )
    on_detail = (wanted - on_broad * of_broad).clip(0) / np.where(of_detail > 0, of_detail, np.inf)
    everywhere = rng.multivariate_normal(np.zeros(len(own)), shared, draws, method="eigh")
    errors = np.sqrt(on_broad)[:, None] * broad + np.sqrt(on_detail)[:, None] * detail
    return np.asarray(prediction.mean[:, None] + errors + everywhere)
