"""The periodogram that a model expects, tapered, mirrored or masked, and its frequencies."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from haarcast.arrays import Bools, Floats, Ints
from haarcast.lattice.field import corners, lattices_along
from haarcast.lattice.models import Model, Waves
from haarcast.lattice.noise import Singles, normals
from haarcast.lattice.spectra import cosine_bell, periodogram

Shape = tuple[int, ...]


def half_shape(shape: Shape) -> Shape:
    """The shape of a lattice's `rfftn`."""
    return (*shape[:-1], shape[-1] // 2 + 1)


def _halves(array: Waves, axis: int) -> tuple[Waves, Waves]:
    before, half = (slice(None),) * axis, array.shape[axis] // 2
    return array[*before, :half], array[*before, half:]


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


class _Torus:
    """A model's spectrum on the `rfftn` grid of a torus."""

    def __init__(self, model: Model, shape: Shape) -> None:
        self.model, self.shape = model, shape
        self._waves: list[Waves] = model.waves(Frequencies.half(shape).radians)

    def spectrum(self, theta: Floats) -> Floats:
        half = half_shape(self.shape)
        return self.model.spectrum(theta, self._waves, int(np.prod(half))).reshape(-1, *half)


class Tapered:
    """A complete lattice. The bell leaks so little that the spectrum itself is expected."""

    def __init__(self, model: Model, shape: Shape) -> None:
        self.torus = _Torus(model, shape)
        self.weights = cosine_bell(shape)
        self.frequencies = Frequencies.rectangle(shape)

    def expected(self, theta: Floats, *, gradient: bool = True) -> Floats:
        """For unit variance, on the grid of `rfftn`, followed by its gradient."""
        return self.torus.spectrum(theta)[: None if gradient else 1]

    def periodograms(self, lattices: Floats | Singles) -> Floats:
        """Of a batch, each less its mean."""
        axes = tuple(range(1, lattices.ndim))
        weights = self.weights.astype(np.result_type(lattices, np.float32))
        return periodogram(lattices - lattices.mean(axes, keepdims=True), weights)

    def simulate(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Periodograms under the model: those of white noise, times the spectrum."""
        noise = normals((count, *self.weights.shape), rng)
        return np.asarray(self.periodograms(noise) * self.expected(theta)[0])


class _CosineFrequencies(Frequencies):
    """Frequencies whose `positions` are in the flattened cosine transform."""

    @property
    def radians(self) -> Floats:
        steps = np.unravel_index(self.positions, self.shape)
        return np.asarray(np.pi * np.column_stack(steps) / self.shape)


class Mirrored:
    """A complete lattice, mirrored at its edges in place of a taper: its cosine transform.

    Mirroring leaves no jump at the edges, so the coefficients are nearly independent and every
    cell keeps its weight. Each is real, and so holds half of what a Fourier coefficient does.
    """

    def __init__(self, model: Model, shape: Shape) -> None:
        self.torus = _Torus(model, tuple(2 * n for n in shape))
        self.weights = np.ones(shape)
        self.frequencies: Frequencies = _CosineFrequencies(shape, np.arange(1, math.prod(shape)))
        self._axes = tuple(range(1, len(shape) + 1))

    def expected(self, theta: Floats, *, gradient: bool = True) -> Floats:
        """Give each coefficient's exact variance for a unit variance, followed by its gradient."""
        spectra = self.torus.spectrum(theta)[: None if gradient else 1]
        expected = fft.irfftn(spectra, self.torus.shape, self._axes)
        for axis in self._axes:
            expected = np.moveaxis(_cosine_variances(np.moveaxis(expected, axis, -1)), -1, axis)
        expected[0] = np.maximum(expected[0], 1e-13 * expected[0].max())
        return np.asarray(expected)

    def periodograms(self, lattices: Floats | Singles) -> Floats:
        """Square the cosine coefficients of a batch. Only the first holds the mean."""
        return np.asarray(fft.dctn(lattices, axes=self._axes, norm="ortho") ** 2)


def _cosine_variances(covariances: Floats) -> Floats:
    """Turn even covariances on a circle of 2n lags into the variances of n cosine coefficients.

    At w = pi k / n, lag h has the weight ((n - |h|) cos(w h) - sin(w |h|) / sin(w)) / n. The
    second term is absent for k = 0.
    """
    n = covariances.shape[-1] // 2
    lags = np.arange(n)
    both_signs = covariances[..., :n] * np.where(lags, 2, 1) / n
    variances = fft.rfft(both_signs * (n - lags), 2 * n).real[..., :n]
    variances[..., 1:] += fft.rfft(both_signs, 2 * n).imag[..., 1:n] / np.sin(np.pi * lags[1:] / n)
    return np.asarray(variances)


class Masked:
    """A lattice seen through its mask, in the corner of a torus of twice its sides."""

    def __init__(self, model: Model, observed: Bools) -> None:
        self.torus = _Torus(model, tuple(2 * n for n in observed.shape))
        self.weights = observed.astype(np.float64)
        self.frequencies = Frequencies.nonzero(observed.shape)
        self._axes = tuple(range(1, observed.ndim + 1))
        self.drawn_together = math.prod(lattices_along(self.torus.shape, observed.shape))
        self._cells = int(observed.sum())
        self._last_sizes: tuple[tuple[float, ...], NDArray[np.float32]] | None = None

    def expected(self, theta: Floats, *, gradient: bool = True) -> Floats:
        """As for `Tapered`, but exact: blurred by the mask, and less what centring removes."""
        spectra = self.torus.spectrum(theta)[: None if gradient else 1]
        products = fft.irfftn(spectra, self.torus.shape, self._axes) * self._pair_shares
        for axis in self._axes:  # Lags that differ by a side look alike at Fourier frequencies.
            products = np.add(*_halves(products, axis))
        expected = fft.rfftn(products, axes=self._axes).real - self._lost_to_centring(spectra)
        expected[0] = np.maximum(expected[0], 1e-13 * expected[0].max())
        return np.asarray(expected)

    def periodograms(self, lattices: Floats | Singles) -> Floats:
        """Of a batch, each less the mean of its observed cells."""
        weights = self.weights.astype(np.result_type(lattices, np.float32))
        means = lattices.reshape(len(lattices), -1) @ weights.ravel() / self._cells
        return periodogram(lattices - np.expand_dims(means, self._axes), weights)

    def simulate(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Periodograms of Gaussian fields from the model, under the same mask."""
        if not self.torus.model.factors:
            return self.periodograms(normals((count, *self.weights.shape), rng))
        sizes, tori = self._wave_sizes(tuple(theta.tolist())), -(-count // self.drawn_together)
        waves = normals((tori, *sizes.shape, 2), rng).view(np.complex64)[..., 0]
        waves *= sizes
        fields = fft.irfftn(waves, self.torus.shape, self._axes, norm="ortho", overwrite_x=True)
        return self.periodograms(corners(fields, self.weights.shape)[:count])

    def _wave_sizes(self, theta: tuple[float, ...]) -> NDArray[np.float32]:
        """Kept for the next batch."""
        if (last := self._last_sizes) is None or last[0] != theta:
            power = self.torus.spectrum(np.array(theta))[0] / 2
            power[..., [0, -1]] *= 2  # Only their real parts count in the last transform.
            self._last_sizes = last = theta, np.sqrt(power).astype(np.float32)
        return last[1]

    @cached_property
    def _mask_waves(self) -> Waves:
        return np.asarray(fft.rfftn(self.weights, self.torus.shape))

    @cached_property
    def _pair_shares(self) -> Floats:
        return np.asarray(fft.irfftn(np.abs(self._mask_waves) ** 2, self.torus.shape) / self._cells)

    def _lost_to_centring(self, spectra: Floats) -> Floats:
        """A mask spreads the mean over all frequencies, which matters when dependence is strong."""
        with_sum = spectra * self._mask_waves
        for axis in self._axes:  # Only the corner is needed, so each axis halves the next's work.
            inverse = fft.irfft if axis == self._axes[-1] else fft.ifft
            with_sum = _halves(inverse(with_sum, axis=axis, overwrite_x=True), axis)[0]
        with_mean = with_sum * self.weights / self._cells
        of_mean = with_mean.sum(self._axes, keepdims=True) / self._cells
        mask = self._mask_waves[(slice(None, None, 2),) * self.weights.ndim]
        cross = (fft.rfftn(with_mean, axes=self._axes) * mask.conj()).real
        return np.asarray((2 * cross - of_mean * np.abs(mask) ** 2) / self._cells)
