"""Simulated fields whose spectra are known, for the tests and the benchmark of spectra."""

from functools import reduce

import numpy as np
from scipy import fft, ndimage

from haarcast.lattice.spectra import Spectrum, fourier_frequencies


def ma_field(shape, tau, rng):
    """Unit noise plus tau times the sum of the noise in all adjoining cells."""
    noise = rng.standard_normal([n + 2 for n in shape])
    box = ndimage.uniform_filter(noise, 3) * 3 ** len(shape)
    return (noise + tau * (box - noise))[(slice(1, -1),) * len(shape)]


def ma_density(frequencies, tau):
    box = reduce(np.multiply.outer, [1 + 2 * np.cos(axis) for axis in frequencies])
    return (1 + tau * (box - 1)) ** 2


def ma_spectrum(shape, tau):
    return Spectrum(ma_density(fourier_frequencies(shape), tau), shape)


def sar_field(shape, theta, rng):
    torus = [2 * n for n in shape]
    rows, cols = fourier_frequencies(torus)
    response = 1 - 2 * theta * np.add.outer(np.cos(rows), np.cos(cols))
    whole = fft.irfftn(fft.rfftn(rng.standard_normal(torus)) / response, torus)
    return whole[: shape[0], : shape[1]]


def gaps(shape, share, rng, clumped=False):
    score = rng.standard_normal(shape)
    score = ndimage.gaussian_filter(score, 4, mode="wrap") if clumped else score
    return score < np.quantile(score, share)


def hide(field, share, rng, clumped=False):
    return np.where(gaps(field.shape, share, rng, clumped), np.nan, field)
