"""The splits of each scheme, and what every method and baseline predicts for a split."""

from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from haarcast import variance
from haarcast.arrays import Ints
from haarcast.evaluation import baselines, holdouts
from haarcast.evaluation.baselines import RowPrediction, Targets
from haarcast.evaluation.hedonic import hedonic
from haarcast.evaluation.holdouts import FOLDS, Split
from haarcast.evaluation.rates import guess_rates
from haarcast.evaluation.scores import quantile_residuals
from haarcast.methods import METHODS
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import Options
from haarcast.observation.evidence import SourceValues
from haarcast.observation.families import family_named
from haarcast.observation.families.rows import FamilyRows
from haarcast.observation.families.transform import FamilyLink
from haarcast.observations import Observations
from haarcast.sampling import uniform_hash
from haarcast.stand_ins.in_memory import fit_family
from stages.columns import QUANTILE_RESIDUAL
from stages.facts.verdicts import MODEL, ROLLING_ORIGINS
from stages.validate.declarations import ValidateSettings

_ROWS_IN_ALL_FOLDS = 50_000
_LEAST_ROWS_A_YEAR = 300
"""A year with fewer rows takes as long to fit as one with this many."""
_LARGEST_PREDICTION = 1e100
"""A fit that has run away must lose with a finite score, which the lock file can hold."""
_TOO_FEW_PLACES = "no year keeps two places once some are hidden"
_TOO_FEW_YEARS = "a forecast needs two earlier years, and two places in one year"


@dataclass(frozen=True)
class Scheme:
    name: str
    splits: list[Split]
    if_none: str
    """Why there may be no splits."""
    facts: dict[str, Any] = field(default_factory=dict)


def plan_schemes(data: Observations, site: Ints, settings: ValidateSettings) -> list[Scheme]:
    """Choose the splits of each scheme. The data must have two places in some year."""
    work = max(len(data), _LEAST_ROWS_A_YEAR * len(np.unique(data.year)))
    count = settings.folds or min(max(_ROWS_IN_ALL_FOLDS // work, 1), FOLDS)
    side = holdouts.block_side(data)
    by_site = holdouts.site_folds(site, settings.seed)
    by_block = holdouts.block_folds(data, site, side, settings.seed)
    schemes = [
        _spatial("hidden_sites", data, by_site, count),
        _spatial("hidden_blocks", data, by_block, count, block_side=side),
    ]
    return [*schemes, _rolling(data, settings.origins)] if settings.origins else schemes


def _spatial(name: str, data: Observations, fold: Ints, count: int, **facts: float) -> Scheme:
    splits = list(islice(holdouts.hide_folds(data, fold), count))
    return Scheme(name, splits, _TOO_FEW_PLACES, facts)


def _rolling(data: Observations, origins: int) -> Scheme:
    years = np.unique(data.year)[-origins:].tolist()
    splits = {year: split for year in years if (split := holdouts.hide_year(data, year))}
    facts = {"skipped_years": [year for year in years if year not in splits]}
    return Scheme(ROLLING_ORIGINS, list(splits.values()), _TOO_FEW_YEARS, facts)


def run_trial(data: Observations, site: Ints, split: Split, options: Options) -> pd.DataFrame:
    """Predict the hidden rows by every method. Gives `method`, `row` in `data`, `mean` and `sd`."""
    train, rows = data.select(split.train), np.flatnonzero(split.test)
    targets = Targets(site[rows], data.x[rows], data.y[rows], data.year[rows])
    others = (name for name in METHODS if name != options.method)
    rivals = {MODEL: options} | {
        name: replace(options, method=name, surfaces=()) for name in others
    }
    table, hidden, train = InMemoryData(train), data.select(rows), train.completed()
    guesses = {name: _predict(table, each, hidden) for name, each in rivals.items()}
    if targets.year.min() > train.year.max():
        guesses |= baselines.forecast(train, site[split.train], targets)
    else:
        guesses |= baselines.interpolate(train, targets)
    guesses |= hedonic(train, site[split.train], targets, hidden.covariates)
    return pd.concat(
        pd.DataFrame({"method": name, "row": rows, **guess._asdict()})
        for name, guess in guesses.items()
    )


def _predict(train: InMemoryData, options: Options, hidden: Observations) -> RowPrediction:
    """Fit a method and predict the hidden rows, given their covariates and their own errors."""
    found = train.predict_rows(fit := train.fit(options), hidden)
    if fit.method.takes_standard_errors:  # Otherwise its noise holds them already.
        found = variance.with_own_errors(found, 1 / hidden.precision)
    return RowPrediction(found.mean, found.sd)


def run_family_trial(
    data: Observations, evidence: FamilyRows, split: Split, options: Options, seed: int
) -> pd.DataFrame:
    """Do as `run_trial` under a family, in the source's units, and add quantile residuals.

    The stored stand-ins and the family's fitted parameters have seen the hidden rows, so the fit
    starts again from the training rows' own values.
    """
    family, rows = family_named(evidence.family.name), np.flatnonzero(split.test)
    known, hidden = evidence.select(split.train), evidence.select(rows)
    rough = family.rough_linear(known.value, known.size)
    values = SourceValues(rough, known.value, np.zeros(len(rough), np.int64), known.size)
    train, targets = data.select(split.train), data.select(rows)
    table, fit, link = fit_family(train, FamilyLink(family), values, options)
    assert isinstance(link, FamilyLink)
    law = link.new_values(found := table.predict_rows(fit, targets), hidden.size)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, sd = np.fmin([law.mean, law.sds(found.surface_variance)[0]], _LARGEST_PREDICTION)
    residuals = quantile_residuals(law, hidden.value, uniform_hash(rows, seed))
    model = {"mean": mean, "sd": sd, QUANTILE_RESIDUAL: residuals}
    rates = guess_rates(train, replace(known, family=family.starting_for(known.value)), targets)
    guesses = {MODEL: model} | {name: {"mean": hidden.size * each} for name, each in rates.items()}
    return pd.concat(
        pd.DataFrame({"method": name, "row": rows, **guess}) for name, guess in guesses.items()
    )
