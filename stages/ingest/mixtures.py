"""Counting the rows of each unit, species or substance that a column names.

The counts are the same in any order of rows and for any split into files or tasks.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby, islice

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from haarcast.sampling import uniform_hash
from stages.parsing.cells import Floats, coded_labels

MOST_GROUPS = 200
_PLACES_SAMPLED, _ROWS_A_PLACE = 32, 4
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_LOG_STEPS = 256  # Logs are summed as whole numbers of steps, so that sums are exact.

SampledRow = tuple[float, str, str, float]
"""The hash of a place, a site there, a label that it has, and its least value with that label."""


@dataclass(frozen=True)
class Group:
    """Some rows, and the sizes of their values other than zero."""

    rows: int = 0
    nonzero: int = 0
    log_sum: int = 0
    log_squares: int = 0

    def __add__(self, other: "Group") -> "Group":
        return Group(
            self.rows + other.rows,
            self.nonzero + other.nonzero,
            self.log_sum + other.log_sum,
            self.log_squares + other.log_squares,
        )

    @property
    def mean_log(self) -> float:
        return self.log_sum / self.nonzero / _LOG_STEPS

    @property
    def squares_about_mean(self) -> float:
        return (self.log_squares - self.log_sum**2 / self.nonzero) / _LOG_STEPS**2


@dataclass
class Mixture:
    """The rows with each label in a column, and the labels at a few places."""

    groups: dict[str, Group] = field(default_factory=dict)
    """Of the first labels in alphabetical order, if there are many."""
    sample: list[SampledRow] = field(default_factory=list)

    @classmethod
    def of(
        cls, column: pa.ChunkedArray, values: Floats, places: Floats, sites: pa.ChunkedArray | None
    ) -> "Mixture":
        """`places` come from `place_hashes`. With `sites`, those at one place are kept apart."""
        labels, codes = coded_labels(column)
        nonzero = values != 0
        logs = np.rint(_LOG_STEPS * np.log(np.abs(np.where(nonzero, values, 1)))).astype(np.int64)
        sums = np.zeros((4, len(labels)), np.int64)
        for total, terms in zip(sums, (1, nonzero.astype(np.int64), logs, logs**2), strict=True):
            np.add.at(total, codes, terms)
        groups = dict(zip(labels, (Group(*each) for each in sums.T.tolist()), strict=True))
        rows = _rows_at_first_places(places)
        table = pa.table(
            {
                "place": places[rows],
                "site": pa.repeat("", len(rows)) if sites is None else sites.take(rows),
                "label": pa.array(labels, pa.string()).take(codes[rows]),
                "value": values[rows],
            }
        )
        keys = ["place", "site", "label"]
        least = table.group_by(keys, use_threads=False).aggregate([("value", "min")])
        sample = zip(*(least[name].to_pylist() for name in (*keys, "value_min")), strict=True)
        mixture = cls()
        mixture.add(cls(groups, list(sample)))
        return mixture

    def add(self, more: "Mixture") -> None:
        labels = sorted({*self.groups, *more.groups} - {""})[:MOST_GROUPS]
        self.groups = {
            label: self.groups.get(label, Group()) + more.groups.get(label, Group())
            for label in labels
        }
        self.sample = _first_rows([*self.sample, *more.sample])


def place_hashes(x: Floats, y: Floats, years: NDArray[np.uint16] | None = None) -> Floats:
    """A number from 0 to 1 for each place, or for each place in each year."""
    across, up = x.view(np.uint64), y.view(np.uint64)
    # Round numbers differ only in their high bits, so those of y trade places with its low ones.
    keys = across ^ (up << np.uint64(32) | up >> np.uint64(32))
    if years is not None:
        keys += years.astype(np.uint64) * _MIXER
    return uniform_hash(keys.view(np.int64))


def _rows_at_first_places(places: Floats) -> np.ndarray:
    least = np.unique(places[places * len(places) < 100 * _PLACES_SAMPLED])
    if len(least) < _PLACES_SAMPLED:
        least = np.unique(places)
    return np.flatnonzero(places <= least[:_PLACES_SAMPLED].max(initial=0))


def _first_rows(rows: Iterable[SampledRow]) -> list[SampledRow]:
    least = (next(same) for _, same in groupby(sorted(rows), key=lambda row: row[:3]))
    places = islice(groupby(least, key=lambda row: row[0]), _PLACES_SAMPLED)
    return [row for _, here in places for row in islice(here, _ROWS_A_PLACE)]
