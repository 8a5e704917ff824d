"""Spectra on a grid of frequencies: tapered periodograms, and half-plane models.

Spectra here are (2 pi)^d times the density, so their mean is the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft

from haarcast.arrays import Floats, Ints


@dataclass(frozen=True)
class Spectrum:
    """A spectrum at the Fourier frequencies of a lattice.

    Attributes
    ----------
    values : ndarray of shape (*shape[:-1], shape[-1] // 2 + 1)
        On the grid of `rfftn`.
    shape : tuple of int
        That of the lattice.
    log_bias : float
        The expected error of log `values`, where they are a noisy estimate.

    Examples
    --------
    White noise has its variance at every frequency.

    >>> Spectrum(np.full(3, 2.0), shape=(4,)).covariances()
    array([2., 0., 0., 0.])
    """

    values: Floats
    shape: tuple[int, ...]
    log_bias: float = 0.0

    def covariances(self) -> Floats:
        """Of `shape`, with lag 0 at index 0 and negative lags at negative indices."""
        return np.asarray(fft.irfftn(self.values, self.shape))


@dataclass(frozen=True)
class Band:
    """A spectrum with pointwise confidence intervals.

    Attributes
    ----------
    estimate, lower, upper : ndarray of shape (m1, ..., md)
        For m1, ..., md frequencies along the lattice's axes.

    Examples
    --------
    >>> from haarcast.lattice.smoothing import smooth_periodogram
    >>> noise = np.random.default_rng(0).normal(size=200)
    >>> band = smooth_periodogram(noise).band([np.array([0.5, 1.0])])
    >>> (band.lower < band.estimate) & (band.estimate < band.upper)
    array([ True,  True])
    """

    estimate: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class HalfPlaneModel:
    """x[t] = sum of coefficients[k] x[t - lags[k]], plus white noise.

    This is the autoregression of Gupta (2018), equation (2.4), on finitely many lags.

    Attributes
    ----------
    lags : ndarray of int, shape (lags, axes)
    coefficients : ndarray of shape (lags,)
    variance : float
        That of the noise, the innovations.

    Examples
    --------
    >>> ar1 = HalfPlaneModel(np.array([[1]]), np.array([0.5]), variance=1.0)
    >>> ar1.at([np.array([0, np.pi])]).round(3)
    array([4.   , 0.444])
    """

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
        """The spectrum at the Fourier frequencies of a lattice of this shape."""
        return Spectrum(self.at(fourier_frequencies(shape)), tuple(shape))


def fourier_frequencies(shape: Sequence[int]) -> list[Floats]:
    """The axes of the grid of `rfftn`, in radians per cell."""
    return [*(2 * np.pi * fft.fftfreq(n) for n in shape[:-1]), 2 * np.pi * fft.rfftfreq(shape[-1])]


def torus_around(shape: Sequence[int]) -> tuple[int, ...]:
    """A shape on which no lag of the lattice, nor of the ring around it, wraps round."""
    return tuple(fft.next_fast_len(max(2 * n + 4, 32), real=True) if n > 1 else 1 for n in shape)


def cosine_bell(shape: Sequence[int]) -> Floats:
    """The product of 1 - cos(2 pi t / n) over the axes, with t from 1. An axis of 1 is flat.

    Hidalgo (2007), equation (2.4), without its constant, which `periodogram` would divide out.
    """
    bells = [
        1 - np.cos(2 * np.pi * np.arange(1, n + 1) / n) if n > 1 else np.ones(1) for n in shape
    ]
    return reduce(np.multiply.outer, bells)


def taper_factor(weights: Floats) -> float:
    """How much the weights inflate the variance of averages of the periodogram.

    >>> round(taper_factor(cosine_bell((32, 48))), 5)
    3.78086
    """
    return float(weights.size * (weights**4).sum() / (weights**2).sum() ** 2)


def periodogram(values: Floats, weights: Floats) -> Floats:
    """On the grid of `rfftn`, scaled so that white noise has its variance at each frequency.

    Axes of `values` before those of `weights` are a batch.
    Gupta and Hidalgo (2021), equation (3.5), times (2 pi)^d.
    """
    transform = fft.rfftn(values * weights, axes=range(-weights.ndim, 0))
    squares = np.ascontiguousarray(transform).view(transform.real.dtype)
    squares *= squares
    return np.asarray((squares[..., ::2] + squares[..., 1::2]) / (weights**2).sum())
