"""Which column holds a survey's exposures or trials, from its name and what it holds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pipeline.init.draft import Guess
from pipeline.init.names import (
    AMOUNTS,
    EXPOSURES,
    POSITIVES,
    TRIALS,
    is_called,
    is_size,
    ranked,
    words_of,
)
from stages.ingest.source import Source
from stages.readers.header import YEAR, year_columns

_MAYBE_EXPOSURES = ("area", "duration", "minutes", "hours", "distance", "volume", "size")
_MAYBE_TRIALS = ("n", "total", "size", "samples")
_RATES = {"per", "rate", "density", "cpue"}
_LOGS = {"log", "ln"}
_CODES = {"id", "code", "type", "unit", "units"}
_MOSTLY = 0.5


def possible_sizes(names: Sequence[str], source: Source) -> list[dict[str, str]]:
    """For each column of values, the columns that may hold its sizes, by their catalog names."""
    words = (*EXPOSURES, *TRIALS, *_MAYBE_EXPOSURES, *_MAYBE_TRIALS)
    years = year_columns(names, source.columns.value)
    free = [name for name in names if name not in (*source.column_names, *years)]
    named = [name for name in free if names.count(name) == 1 and is_called(name, words)]
    if not years:
        return [{name: name for name in named}]
    return [{name.replace(digits, YEAR): name for name in named} for digits in years.values()]


def guess_trials(value: str, values: pd.Series, sizes: pd.DataFrame) -> Guess | None:
    """Find a column of whole numbers that no value exceeds, and that is named as the trials."""
    words = TRIALS + _MAYBE_TRIALS * is_called(value, POSITIVES)
    for name in ranked(sizes, words):
        trials = sizes[name]
        is_named = is_size(name) or not is_called(name, POSITIVES | AMOUNTS)
        fits = not ((trials % 1 > 0) | (values % 1 > 0) | (values > trials)).any()
        if is_named and fits and _can_be_sizes(values, trials):
            return Guess("columns.trials", name, f"by its name, and {value} never exceeds it")
    return None


def guess_exposure(value: str, values: pd.Series, sizes: pd.DataFrame) -> Guess | None:
    """Find the effort behind some values, unless they are named as rates already.

    A name such as `area` may mean something else, so that column is only suggested.
    """
    if is_called(value, _RATES):
        return None
    for name in ranked(sizes, EXPOSURES + _MAYBE_EXPOSURES):
        is_other = is_called(name, _RATES | _LOGS) or words_of(name)[-1] in _CODES
        if is_other or not _can_be_sizes(values, sizes[name]):
            continue
        if is_size(name):
            return Guess("columns.exposure", name, "by its name; maps are then for 1 of it")
        why = f"if this is the effort behind {value}"
        return Guess("columns.exposure", name, why, is_suggestion=True)
    return None


def _can_be_sizes(values: pd.Series, sizes: pd.Series) -> bool:
    is_impossible = (sizes < 0) | ((sizes == 0) & (values > 0))
    return bool(np.mean(sizes > 0) > _MOSTLY and not is_impossible.any())
