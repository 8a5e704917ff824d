"""What a method needs of a tile: how far it looks, and how much memory its rows take."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Footprint:
    """The facts from which the stages cut the data into tiles. They change no result."""

    margin: float = 0.0
    """The share of its side that a tile must see beyond its edges."""
    smallest_tile: float = 0.0
    trees: int | None = None
    """How many of the messages' trees the method reads, if not all."""
    bytes_per_place: int = 250
    bytes_per_year_used: int = 50
    bytes_per_year_predicted: int = 50
    """With the two before, a bound for a row or a target at a place of its own."""
    bytes_per_repeat: float = math.inf
    """The bound for a further row at a place, if that is less."""

    def bytes_per_row(self, used: int, predicted: int) -> int:
        """Bound the memory for a row or a target, given the years used and predicted."""
        by_year = self.bytes_per_year_used * used + self.bytes_per_year_predicted * predicted
        return self.bytes_per_place + by_year
