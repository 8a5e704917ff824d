"""A spectrum on a grid of frequencies, and the half-plane model that stands for one.

Spectra here are (2 pi)^d times the density, so their mean is the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from haarcast.arrays import Floats, Ints


@dataclass(frozen=True)
class Spectrum:
    """`values` lie on the grid that `rfftn` gives for an array of this `shape`."""

    values: Floats
    shape: tuple[int, ...]
    log_bias: float = 0.0
    """The expected error of log `values`, where they are a noisy estimate."""

    def covariances(self) -> Floats:
        """Of `shape`, with lag 0 at index 0 and negative lags at negative indices."""
        return np.asarray(fft.irfftn(self.values, self.shape))


@dataclass(frozen=True)
class Band:
    """A spectrum with pointwise intervals."""

    estimate: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class HalfPlaneModel:
    """x[t] = sum of coefficients[k] x[t - lags[k]], plus noise of this variance."""

    lags: Ints
    coefficients: Floats
    variance: float

    def transfer(self, frequencies: Sequence[Floats]) -> np.ndarray:
        """1 - sum of coefficient exp(-i lag . frequency), on the product of the axes given."""
        reach = np.abs(self.lags).max(axis=0)
        response = np.zeros(2 * reach + 1, np.complex128)
        response[tuple((self.lags + reach).T)] = -self.coefficients
        response[tuple(reach)] = 1
        for r, axis in zip(reach, frequencies, strict=True):
            response = np.tensordot(
                response, np.exp(-1j * np.outer(np.arange(-r, r + 1), axis)), (0, 0)
            )
        return response

    def at(self, frequencies: Sequence[Floats]) -> Floats:
        """The spectrum on the product of the axes given, in radians per cell."""
        response = self.transfer(frequencies)
        return np.asarray(self.variance / (response.real**2 + response.imag**2))

    def spectrum(self, shape: Sequence[int]) -> Spectrum:
        return Spectrum(self.at(fourier_frequencies(shape)), tuple(shape))


def fourier_frequencies(shape: Sequence[int]) -> list[Floats]:
    """The axes of the grid of `rfftn`, in radians per cell."""
    return [*(2 * np.pi * fft.fftfreq(n) for n in shape[:-1]), 2 * np.pi * fft.rfftfreq(shape[-1])]


def torus_around(shape: Sequence[int]) -> tuple[int, ...]:
    """A shape on which no lag of the lattice, nor of the ring around it, wraps round."""
    return tuple(fft.next_fast_len(max(2 * n + 4, 32), real=True) if n > 1 else 1 for n in shape)
