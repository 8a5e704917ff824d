"""A boosted correction for what the covariates' fitted effects miss, by LightGBM.

It is fitted to the errors that the spatial model makes at hidden sites.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.optimisation import Estimate
from haarcast.trend.covariates import Covariate, owners
from haarcast.trend.imputation import Imputation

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
    """Say why LightGBM cannot be loaded, as when the machine lacks its OpenMP library."""
    try:
        import lightgbm  # noqa: F401
    except (ImportError, OSError) as error:
        return str(error)
    return None


class Training(NamedTuple):
    """The rows to learn from. LightGBM's tolerances are absolute, so errors are of unit size."""

    table: Floats
    errors: Floats
    weights: Floats
    seed: int

    @property
    def settings(self) -> dict[str, Any]:
        return _SETTINGS | {"seed": self.seed % 2**31}

    def dataset(self) -> Any:
        import lightgbm

        return lightgbm.Dataset(self.table, self.errors, weight=self.weights / self.weights.mean())


@dataclass(frozen=True)
class Boosting:
    """The fitted correction."""

    trees: str
    """In LightGBM's text format."""
    unit: float
    """Of what the trees predict."""
    numeric: tuple[int, ...]
    """The columns of the design matrix that are compared with the neighbours'."""
    gains: tuple[float, ...]
    """For each feature, its share of what the trees explain."""

    @classmethod
    def fit(
        cls, training: Training, unit: float, numeric: tuple[int, ...], rounds: int
    ) -> "Boosting":
        import lightgbm

        booster = lightgbm.train(training.settings, training.dataset(), rounds)
        gains = booster.feature_importance("gain")
        shares = tuple((gains / (gains.sum() or 1)).tolist())
        return cls(booster.model_to_string(), unit, numeric, shares)

    def correction(self, table: Floats) -> Floats:
        """Predict the error of each row of a table of `features`."""
        return np.asarray(self.unit * _booster(self.trees).predict(table, num_threads=1))

    def column_gains(self, imputation: Imputation) -> Floats:
        """Add up the gains of the features that come from each column of the design matrix."""
        size = len(imputation.centre)
        columns = [*range(size), *imputation.indicated, *self.numeric, *self.numeric]
        return np.asarray(np.bincount(columns, self.gains[: len(columns)], size), np.float64)

    def importances(
        self, covariates: Sequence[Covariate], imputation: Imputation
    ) -> list[Estimate]:
        """Give each covariate's share of the gain. The prediction, year and place have the rest."""
        shares = dict.fromkeys((each.name for each in covariates), 0.0)
        for name, gain in zip(owners(covariates), self.column_gains(imputation), strict=True):
            shares[name] += float(gain)
        return [Estimate(f"importance of {name}", share, np.nan) for name, share in shares.items()]


@lru_cache(maxsize=2)
def _booster(trees: str) -> Any:
    if problem := lightgbm_problem():
        raise MissingLightGBMError(
            f"The model has a boosted correction, and LightGBM cannot be loaded ({problem})."
        )
    import lightgbm

    return lightgbm.Booster(model_str=trees)


def cross_validate(training: Training, fold: Ints, folds: int) -> tuple[Bools, Floats, int]:
    """Correct the first few folds from the rest. Returns their rows, that, and the best rounds.

    The folds share one number of rounds, so that none stops on its own noise.
    """
    import lightgbm

    splits = [
        (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)[:folds]
    ]
    result: Any = lightgbm.cv(
        training.settings,
        training.dataset(),
        _MOST_ROUNDS,
        folds=splits,
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
        return_cvbooster=True,
    )
    rounds, corrections = len(result["valid l2-mean"]), np.full(len(fold), np.nan)
    for booster, (_, test) in zip(result["cvbooster"].boosters, splits, strict=True):
        corrections[test] = booster.predict(
            training.table[test], num_iteration=rounds, num_threads=1
        )
    scored = ~np.isnan(corrections)
    return scored, corrections[scored], rounds
