"""What a method must offer for area means and draws: the joint law of its errors."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.observations import Observations
from haarcast.quadtree.frames import Frame
from haarcast.quadtree.tiles import Tile


class Nodes(NamedTuple):
    """Places whose weighted sum stands for an area, in the order of the areas."""

    x: Floats
    y: Floats
    area: Ints
    weight: Floats
    """One for each node, or shape (nodes, years) if each of the law's years has its own."""
    size: Floats
    """The side of the square that each stands for; 0 if it stands for itself."""
    spacing: Floats
    """Of the sites around it."""


class Terms(NamedTuple):
    """Weights on some nodes or cells of a tree, in the order of the sums that they belong to."""

    area: Ints
    at: Ints
    weight: Floats
    """Shape (terms, years, years), or (terms, 1, years) for a diagonal, or (terms, 1, 1) for
    that multiple of the identity."""


class Sent(NamedTuple):
    """What a tile hands to one frame's coarse levels. Cells are positions among those."""

    cells: Ints
    information: Floats
    terms: Terms


class JointLaw(Protocol):
    """The covariance of the surface's errors over places and years, in the values' units."""

    @property
    def years(self) -> tuple[int, ...]:
        """The years of the covariances' rows: those used and those predicted."""

    @property
    def predicted(self) -> tuple[int, ...]: ...

    @property
    def frames(self) -> list[Frame]: ...

    @property
    def of_yearly_means(self) -> Floats:
        """The covariance that years without data add everywhere."""

    def send(
        self, data: Observations, nodes: Nodes, tile: Tile, tiles: tuple[Tile, ...]
    ) -> tuple[Floats, list[Sent]]:
        """Give a tile's share of each area's covariance, and what it leaves to each frame.

        The rows and the nodes include those in the tile's margin. Areas are numbered from 0.
        """

    def finish(
        self, frame: int, sent: Sequence[Sent], tiles: tuple[Tile, ...], areas: int
    ) -> Floats:
        """Give the share of each area's covariance that one frame's coarse levels have."""

    def merged(self, batches: Iterable[Observations]) -> Observations:
        """Gather a tile's rows for `send`, in bounded memory."""

    def draw(
        self, data: Observations, x: Floats, y: Floats, draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Floats]]:
        """Draw the errors at distinct places as two independent parts: broad, and then detail.

        Each part has shape (places, draws, years) and comes with its variance, (places, years).
        Detail is what lies in cells without data that are smaller than the sites' spacing.
        """
