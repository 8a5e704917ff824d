"""Gupta and Hidalgo's canonical factorisation of a spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from haarcast.arrays import Floats, Ints
from haarcast.lattice.lags import half_plane
from haarcast.lattice.spectra import HalfPlaneModel, Spectrum


@dataclass(frozen=True)
class Sweep:
    """An order of visiting cells. The cells visited earlier are a cell's half-plane."""

    axes: tuple[int, ...]
    """From the slowest to the fastest."""
    backwards: tuple[int, ...] = ()
    """The axes that are visited from their last index to their first."""

    def lags(self, orders: Sequence[int]) -> Ints:
        """The lags that point to earlier cells, up to an order on each of the lattice's axes."""
        lags = half_plane([orders[axis] for axis in self.axes])[:, np.argsort(self.axes)]
        lags[:, list(self.backwards)] *= -1
        return lags


@dataclass(frozen=True)
class Factorisation:
    """Each array has lag 0 at index 0 and negative lags at negative indices."""

    cepstrum: Floats
    ar: Floats
    ma: Floats
    variance: float
    """That of the innovations, which is the error of one-sided prediction."""
    sweep: Sweep

    def model(self, order: int = 2) -> HalfPlaneModel:
        """The predictor on short lags. Longer lags of an estimate add more noise than signal."""
        lags = self.sweep.lags([min(order, (n - 1) // 2) for n in self.ar.shape])
        return HalfPlaneModel(lags, self.ar[tuple(lags.T)], self.variance)

    @property
    def new_row_variance(self) -> float:
        """The error of predicting a whole new step of the slowest axis by recursion."""
        return self.variance * float((self.ma.take(0, axis=self.sweep.axes[0]) ** 2).sum())


def factorise(spectrum: Spectrum, sweep: Sweep | None = None) -> Factorisation:
    """Split a spectrum into a one-sided filter and its mirror image; by default, row by row."""
    shape, axes = spectrum.shape, tuple(range(len(spectrum.shape)))
    sweep = sweep or Sweep(axes)
    if sorted(sweep.axes) != list(axes) or not set(sweep.backwards) <= set(axes):
        raise ValueError(f"a sweep names each of the axes {axes} once")
    if not (spectrum.values.min() > 0 and np.isfinite(spectrum.values.max())):
        raise ValueError("only a spectrum that is positive and finite can be factorised")
    cepstrum = fft.irfftn(np.log(spectrum.values), shape)
    cepstrum[(0,) * len(shape)] -= spectrum.log_bias
    response = np.exp(fft.rfftn(_one_side(cepstrum, sweep)))
    ar, ma = fft.irfftn(-1 / response, shape), fft.irfftn(response, shape)
    ar[(0,) * len(shape)] = 0
    return Factorisation(cepstrum, ar, ma, float(np.exp(cepstrum.flat[0])), sweep)


def _one_side(cepstrum: Floats, sweep: Sweep) -> Floats:
    """Zero outside the half-plane, and at Nyquist lags, which belong to neither side."""
    kept = cepstrum.copy()
    part: list[slice] = [slice(None)] * kept.ndim
    for axis in sweep.axes:
        n = kept.shape[axis]
        if n % 2 == 0:
            np.moveaxis(kept, axis, 0)[n // 2] = 0
        part[axis] = slice(1, (n + 1) // 2) if axis in sweep.backwards else slice(n // 2 + 1, n)
        kept[tuple(part)] = 0
        part[axis] = slice(1)
    kept[tuple(part)] = 0
    return kept
