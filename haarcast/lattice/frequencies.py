"""The sets of Fourier frequencies that Whittle fits and specification tests sum over."""

from dataclasses import dataclass

import numpy as np

from haarcast.arrays import Floats, Ints

Shape = tuple[int, ...]


def half_shape(shape: Shape) -> Shape:
    """The shape of a lattice's `rfftn`."""
    return (*shape[:-1], shape[-1] // 2 + 1)


@dataclass(frozen=True)
class Frequencies:
    """Some Fourier frequencies of a lattice."""

    shape: Shape
    positions: Ints
    """Of each in the flattened `rfftn`, or of its negative, where a spectrum is the same."""

    @classmethod
    def rectangle(cls, shape: Shape) -> "Frequencies":
        """Steps 1..T on the first axis and -T..T on the others, with T = (n - 1) // 2.

        `positions` has one dimension for each axis, along which the frequency ascends.
        """
        first, *others = ((n - 1) // 2 for n in shape)
        steps = np.array(np.mgrid[(slice(1, first + 1), *(slice(-t, t + 1) for t in others))])
        steps = np.where(steps[-1] < 0, -steps, steps)
        return cls(shape, np.asarray(np.ravel_multi_index(steps, half_shape(shape), mode="wrap")))

    @classmethod
    def nonzero(cls, shape: Shape) -> "Frequencies":
        """One of each pair of opposite frequencies."""
        steps = np.indices(half_shape(shape)).reshape(len(shape), -1)
        own, opposite = (np.ravel_multi_index(s, shape, mode="wrap") for s in (steps, -steps))
        listed_twice = 2 * steps[-1] % shape[-1] == 0
        return cls(shape, np.flatnonzero((own > 0) & ~(listed_twice & (own > opposite))))

    @classmethod
    def half(cls, shape: Shape) -> "Frequencies":
        """The whole grid of `rfftn`."""
        return cls(shape, np.arange(np.prod(half_shape(shape))))

    @property
    def radians(self) -> Floats:
        """Shape (frequencies, axes), each up to its sign and multiples of 2 pi."""
        steps = np.unravel_index(self.positions.ravel(), half_shape(self.shape))
        return np.asarray(2 * np.pi * np.column_stack(steps) / self.shape)

    def pick(self, spectra: Floats) -> Floats:
        """Shape (batch, frequencies), from a batch of arrays on the grid of `rfftn`."""
        return spectra.reshape(len(spectra), -1).take(self.positions.ravel(), axis=1)
