"""A boosted correction for what the covariates' linear effects miss, by LightGBM.

It is fitted to the errors that the spatial model makes at hidden sites.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observations import Observations, as_places, distinct
from haarcast.optimisation import Estimate
from haarcast.quadtree.neighbours import NeighbourTree
from haarcast.trend.covariates import Covariate

_NEIGHBOURS = 8
_MOST_COMPARED = 12
_PLAIN = 5
"""The leading columns of what is known of a row, which do not concern a covariate."""
_MOST_ROUNDS = 600
_PATIENCE = 30
_SETTINGS = {
    "objective": "l2",
    "learning_rate": 0.05,
    "num_leaves": 24,
    "min_data_in_leaf": 15,
    "feature_fraction_bynode": 0.5,
    "lambda_l2": 10.0,
    "verbosity": -1,
    # Dask supplies the threads, and these make the trees the same on every run.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
}


class MissingLightGBMError(ImportError):
    """A model with a boosted correction has come to a machine that cannot apply it."""


def lightgbm_problem() -> str | None:
    """Why LightGBM cannot be loaded, as when the machine lacks its OpenMP library."""
    try:
        import lightgbm  # noqa: F401
    except (ImportError, OSError) as error:
        return str(error)
    return None


def numeric_columns(design: Floats) -> tuple[int, ...]:
    """Those of a design matrix to compare with the neighbours'. A category has two values."""
    varied = [i for i, column in enumerate(design.T) if len(np.unique(column)) > 2]
    return tuple(varied[:_MOST_COMPARED])


def surroundings(
    places: Floats, data: Observations, counts: Floats, at: Floats
) -> tuple[Floats, Floats]:
    """What lies around each target, and how far that looked.

    That is the distances to the nearest and the furthest of its nearest other places, their
    weighted mean value and covariates, and the covariates of the very nearest place, which may be
    its own.
    `places` has the data's rows and `at` the targets, shape (n, 2).
    """
    # In sorted order, ties between neighbours fall the same way in every tile.
    order = np.lexsort(places.T)
    place, x, y = distinct(as_places(*places[order].T))
    sums = np.zeros((len(x) + 1, 2 + data.covariates.shape[1]))
    np.add.at(
        sums,
        place,
        (counts[:, None] * np.c_[np.ones(len(data)), data.value, data.covariates])[order],
    )
    found, distance = NeighbourTree.of(x, y).nearest(at[:, 0], at[:, 1], _NEIGHBOURS + 1)
    others = np.arange(len(at))[:, None], (distance[:, :1] == 0) + np.arange(_NEIGHBOURS)
    # Near places count for more, as they do in the surface whose error is to be explained.
    away = np.nan_to_num(distance[others], posinf=0.0)
    with np.errstate(divide="ignore"):
        weights = np.nan_to_num((away + away.max(axis=1, keepdims=True) / 4) ** -2, posinf=1.0)
    totals = np.einsum("tn,tnc->tc", weights, sums[found[others]])
    means = totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], np.nan)
    nearest = sums[found[:, 0], 2:] / np.maximum(sums[found[:, 0], :1], 1.0)
    return np.c_[distance[others][:, [0, -1]], means, nearest], distance[:, -1]


def features(design: Floats, numeric: Sequence[int], known: Floats, linear: Floats) -> Floats:
    """`known` has the surface, the year and then the `surroundings` of each row.

    `linear` is the covariates' linear effect, in the units of the surface.
    """
    surface, year, near, far, level = known[:, :_PLAIN].T
    around = known[:, _PLAIN : _PLAIN + len(numeric)]
    plain = np.c_[surface + linear, year, near, far, level - surface]
    # Rounding to single precision hides the last digits, in which tiles may differ.
    table = np.c_[design, design[:, list(numeric)] - around, around, plain]
    return np.asarray(table.astype(np.float32))


@dataclass(frozen=True)
class Boosting:
    trees: str
    """In LightGBM's text format."""
    unit: float
    """Of what they predict. LightGBM's tolerances are absolute, so it gets errors of unit size."""
    numeric: tuple[int, ...]
    gains: tuple[float, ...]
    """For each feature, its share of what the trees explain."""

    @classmethod
    def fit(
        cls,
        table: Floats,
        errors: Floats,
        unit: float,
        numeric: tuple[int, ...],
        rounds: int,
        seed: int,
    ) -> "Boosting":
        import lightgbm

        settings = _SETTINGS | {"seed": seed % 2**31}
        booster = lightgbm.train(settings, lightgbm.Dataset(table, errors / unit), rounds)
        gains = booster.feature_importance("gain")
        return cls(
            booster.model_to_string(), unit, numeric, tuple((gains / (gains.sum() or 1)).tolist())
        )

    @property
    def width(self) -> int:
        """How many numbers `surroundings` gives for each target."""
        return 3 + 2 * len(self.numeric)

    def correction(self, design: Floats, known: Floats, linear: Floats, absorbed: Floats) -> Floats:
        """At a site with data, the surface has `absorbed` a share of its own rows' corrections."""
        booster, site = _booster(self.trees), np.flatnonzero(absorbed)
        found = booster.predict(features(design, self.numeric, known, linear), num_threads=1)
        if len(site):
            own = design[site]
            own[:, list(self.numeric)] = known[site, _PLAIN + len(self.numeric) :]
            table = features(own, self.numeric, known[site], linear[site])
            found[site] -= absorbed[site] * booster.predict(table, num_threads=1)
        return np.asarray(self.unit * found)

    def importances(self, covariates: Sequence[Covariate]) -> list[Estimate]:
        """Each covariate's share. The rest goes to the prediction, the year and the neighbours."""
        owner = [each.name for each in covariates for _ in each.terms]
        owner += 2 * [owner[column] for column in self.numeric]
        shares = dict.fromkeys((each.name for each in covariates), 0.0)
        for name, gain in zip(owner, self.gains, strict=False):
            shares[name] += gain
        return [Estimate(f"importance of {name}", share, np.nan) for name, share in shares.items()]


@lru_cache(maxsize=2)
def _booster(trees: str) -> Any:
    if problem := lightgbm_problem():
        raise MissingLightGBMError(
            f"The model has a boosted correction, and LightGBM cannot be loaded ({problem})."
        )
    import lightgbm

    return lightgbm.Booster(model_str=trees)


def cross_validate(
    table: Floats, errors: Floats, fold: Ints, folds: int, seed: int
) -> tuple[Bools, Floats, int]:
    """The rows of the first few folds, their corrections from the rest, and the best rounds.

    The folds share one number of rounds, so that none stops on its own noise.
    """
    import lightgbm

    splits = [
        (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)[:folds]
    ]
    result: Any = lightgbm.cv(
        _SETTINGS | {"seed": seed % 2**31},
        lightgbm.Dataset(table, errors),
        _MOST_ROUNDS,
        folds=splits,
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
        return_cvbooster=True,
    )
    rounds, corrections = len(result["valid l2-mean"]), np.full(len(errors), np.nan)
    for booster, (_, test) in zip(result["cvbooster"].boosters, splits, strict=True):
        corrections[test] = booster.predict(table[test], num_iteration=rounds, num_threads=1)
    scored = ~np.isnan(corrections)
    return scored, corrections[scored], rounds
