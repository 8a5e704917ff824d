"""Whether the values are counts, shares or amounts with zeros, and which family suits them.

A family is set where the names agree with the values, or where zeros abound. Where the values alone
hint at one, it is only suggested, since a zero may also stand for no data.
"""

from collections.abc import Container

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pipeline.init.draft import Guess
from pipeline.init.names import AMOUNTS, PRICE, SURVEYED, is_called
from pipeline.init.sizes import guess_exposure, guess_trials
from stages.ingest.source import Source

_NEVER_COUNTED = {*PRICE, "prices", "cost", "income", "usd", "eur", "gbp", "yen", "saleprice"}
_NEVER_COUNTED |= {"temperature", "temp", "temperatur", "tmin", "tmax", "tmean", "tavg", "sst"}
_NEVER_COUNTED |= {"celsius", "fahrenheit", "気温", "elevation", "altitude", "score", "rating"}
_NEVER_COUNTED |= {"percent", "pct", "share", "proportion", "prevalence"}
_SOME_ZEROS, _MANY_ZEROS = 0.02, 0.25
_LEAST_SKEW = 0.5
_SMALL_COUNT = 20
_OVERDISPERSED = 1.5
_MOST_ROWS = 20_000


def guess_family(
    source: Source, rows: pd.DataFrame, sizes: pd.DataFrame, given: Container[str]
) -> list[Guess]:
    """Give the family and the column of sizes, as far as they apply and are not among `given`."""
    name, values, law = source.columns.value, rows.value, source.law
    if law is None and ("family" in given or not _may_have_family(source, values)):
        return []
    role, size = law.size_role if law else None, None
    if not source.columns.size:
        if role != "exposure" and "trials" not in given:
            size = guess_trials(name, values, sizes)
        if role != "trials" and "exposure" not in given and (role or values.max() > 1):
            size = size or guess_exposure(name, values, sizes)
    if "family" in given:
        return [size] if size else []
    if size and not size.is_suggestion:
        role, rows = size.role, rows.assign(size=sizes[size.value])
    family = _family(rows, name, role)
    if law or _is_sure(values, name, role):
        return [*([size] if size else []), family]
    if not (is_called(name, SURVEYED) and _are_whole(values)) and not _piles_up_at_zero(values):
        return []
    return [each._replace(is_suggestion=True) for each in (size, family) if each]


def _may_have_family(source: Source, values: pd.Series) -> bool:
    has_other_keys = source.transform != "none" or source.columns.standard_error
    is_measured = has_other_keys or is_called(source.columns.value, _NEVER_COUNTED)
    return not is_measured and values.min() >= 0 and values.nunique() > 1


def _family(rows: pd.DataFrame, name: str, role: str | None) -> Guess:
    zeros = f"{(rows.value == 0).mean():.0%} are zero"
    if role == "trials":
        return Guess("family", "binomial", "positives out of some trials")
    if role is None and rows.value.isin([0, 1]).all():
        return Guess("family", "binomial", "presence and absence, as 1 and 0")
    # Weights are often rounded, but a catch may also be counted.
    if not _are_whole(rows.value) or is_called(
        name, {*AMOUNTS - {"catch", "catches"}, "weight", "kg"}
    ):
        return Guess("family", "tweedie", f"amounts, of which {zeros}")
    if _dispersion(rows) > _OVERDISPERSED:
        return Guess("family", "negative_binomial", f"counts that come in clumps; {zeros}")
    return Guess("family", "poisson", f"counts; {zeros}")


def _is_sure(values: pd.Series, name: str, role: str | None) -> bool:
    zeros, is_named = (values == 0).mean(), is_called(name, SURVEYED)
    if role == "trials":
        return is_named or zeros > _SOME_ZEROS
    if values.isin([0, 1]).all():
        return True
    if is_named:
        return bool(role or zeros or (_are_whole(values) and values.median() < _SMALL_COUNT))
    return _piles_up_at_zero(values) and (role is not None or zeros > _MANY_ZEROS)


def _are_whole(values: pd.Series) -> bool:
    return not (values % 1 > 0).any()


def _piles_up_at_zero(values: pd.Series) -> bool:
    """Tell whether some values are zero, and the others start near it and tail off above."""
    if (values == 0).mean() <= _SOME_ZEROS or not np.float64(values.skew()) > _LEAST_SKEW:
        return False
    low, middle = values[values > 0].quantile([0.05, 0.5])
    return bool(low <= max(middle / 3, 1.0 * _are_whole(values)))


def _dispersion(rows: pd.DataFrame) -> float:
    """Measure how much neighbours' counts differ, as a multiple of what a Poisson law allows.

    Two Poisson counts with one rate split their sum as a binomial law does, whatever the rate is.
    """
    rows = rows if "size" in rows else rows.assign(size=1.0)
    rows, squares = rows[rows["size"] > 0].head(_MOST_ROWS), [np.ones(1)]
    for _, own in rows.groupby("year"):
        places, value, size = (
            own[["x", "y"]].to_numpy(),
            own.value.to_numpy(),
            own["size"].to_numpy(),
        )
        nearest = KDTree(places).query(places, 2)[1].clip(max=len(own) - 1)
        other = np.where(nearest[:, 0] == np.arange(len(own)), nearest[:, 1], nearest[:, 0])
        total, share = value + value[other], size / (size + size[other])
        seen = total > 0
        squares.append((value - total * share)[seen] ** 2 / (total * share * (1 - share))[seen])
    return float(np.concatenate(squares).mean())
