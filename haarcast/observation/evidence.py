"""What rows that are not plain measurements say about their values on the model's scale.

A detection limit says only that the value is low, and a count of zero that the rate is. The
latent field knows nothing but Gaussian values with precisions, so `haarcast.stand_ins` replaces
each such row by one that says the same.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from haarcast.arrays import Bools, Floats, Ints


class Normal(NamedTuple):
    """A normal law for each row. A variance of 0 marks a value that is known exactly."""

    mean: Floats
    variance: Floats


class SourceValues(NamedTuple):
    """All that the source says of some rows' values."""

    value: Floats
    """On the model's scale."""
    original: Floats
    censored: Ints
    size: Floats
    """The exposure or the trials."""
    floor: float = float("-inf")
    """The least value that is possible on the model's scale."""


class Evidence(ABC):
    """The likelihood of each row's latent value."""

    @abstractmethod
    def select(self, rows: Ints | Bools) -> Self: ...

    @property
    @abstractmethod
    def sides(self) -> Ints:
        """-1 where any latent value low enough would explain the row, 1 where any high one would.

        It is 0 for a row that rules out both.
        """

    @abstractmethod
    def first_guess(self) -> Normal:
        """Give rough stand-ins to start from, judging each row by itself."""

    @abstractmethod
    def posterior(self, prior: Normal) -> Normal:
        """Give the mean and variance of each latent value, from its row and a prior."""

    @abstractmethod
    def draw(self, prior: Normal, chance: Floats) -> Floats:
        """Give the quantiles of that same posterior at some chances."""

    def refitted(self, cavities: Normal) -> tuple[Self, Normal]:
        """Fit the likelihood's own parameters, given what the other rows say of each row.

        The cavities are returned too, moved to suit the new parameters.
        """
        return self, cavities
