"""The five statistics that compare a periodogram with a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from haarcast.arrays import Floats
from haarcast.lattice.frequencies import Frequencies, Shape
from haarcast.lattice.lags import half_plane
from haarcast.lattice.martingale import MartingaleTransform, column_space, partial_sums
from haarcast.lattice.taper import taper_factor
from haarcast.lattice.whittle import WhittleFit

TESTS = ("kolmogorov_smirnov", "cramer_von_mises", "smooth", "directional", "portmanteau")
Departure = Callable[[Floats], Floats]
"""A change in the log spectrum, even and periodic, at radians of shape (frequencies, axes)."""

_SMOOTH_ORDER = 2
_PORTMANTEAU_ORDER = 2


@dataclass(frozen=True)
class Battery:
    """All that the statistics need of a fit. Its methods take a batch of periodograms."""

    frequencies: Frequencies
    expected: Floats
    taper_factor: float
    transform: MartingaleTransform
    smooth: Floats
    direction: Floats
    lags: Floats
    """These three have a row for each frequency and a column for each contrast."""

    @classmethod
    def of(cls, fit: WhittleFit, departure: Departure | None = None) -> "Battery":
        frequencies = Frequencies.rectangle(fit.field.values.shape)
        (expected, design), radians = fit.expected_at(frequencies), frequencies.radians
        transform = MartingaleTransform.of(design)
        departure = departure or (_next_neighbours if len(fit.theta) else _nearest_neighbours)
        lags = half_plane([_PORTMANTEAU_ORDER] * radians.shape[1])
        return cls(
            frequencies,
            expected,
            taper_factor(fit.view.weights),
            transform,
            _sheet_components(frequencies.positions.shape),
            _unit_residual(departure(radians), transform.basis),
            _lag_contrasts(np.cos(radians @ lags.T), transform.basis),
        )

    def tp_process(self, periodograms: Floats) -> Floats:
        """Partial sums of the periodogram's relative excess. Their law depends on the model."""
        return self._process(self._ratios(periodograms) - 1)

    def transformed_process(self, periodograms: Floats) -> Floats:
        """The martingale transform of the T_p process, which tends to a Brownian sheet."""
        return self._process(self.transform(self._ratios(periodograms)))

    def statistics(self, periodograms: Floats) -> Floats:
        """Shape (batch, 5), in the order of `TESTS`. Only the directional one has a sign."""
        ratios = self._ratios(periodograms)
        residuals = self.transform(ratios)
        sheet = self._process(residuals).reshape(ratios.shape)
        return np.column_stack(
            [
                np.abs(sheet).max(axis=1),
                (sheet**2).mean(axis=1),
                ((residuals @ self.smooth) ** 2).sum(axis=1) / self.taper_factor,
                ratios @ self.direction / np.sqrt(self.taper_factor),
                ((ratios @ self.lags) ** 2).sum(axis=1) / self.taper_factor,
            ]
        )

    def _ratios(self, periodograms: Floats) -> Floats:
        ratios = self.frequencies.pick(periodograms) / self.expected
        return np.asarray(ratios / ratios.mean(axis=1, keepdims=True).clip(1e-300))

    def _process(self, increments: Floats) -> Floats:
        scale = np.sqrt(self.taper_factor * len(self.expected))
        return partial_sums(increments / scale, self.frequencies.positions.shape)


def _nearest_neighbours(radians: Floats) -> Floats:
    return np.asarray(np.cos(radians).sum(axis=1))


def _next_neighbours(radians: Floats) -> Floats:
    """The diagonal neighbours, or on a line those two cells away."""
    if radians.shape[1] == 1:
        return np.cos(2 * radians[:, 0])
    return np.asarray(_nearest_neighbours(radians) ** 2 - (np.cos(radians) ** 2).sum(axis=1))


def _sheet_components(shape: Shape) -> Floats:
    """The weights of the increments in a Brownian sheet's first principal components."""
    orders = np.arange(_SMOOTH_ORDER) + 0.5
    waves = [
        np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(n) + 0.5, orders[:n]) / n) for n in shape
    ]
    return np.asarray(reduce(np.kron, waves))


def _unit_residual(column: Floats, basis: Floats) -> Floats:
    """Zero if the model can absorb the whole departure."""
    residual = column - (basis @ column) @ basis
    norm = np.linalg.norm(residual)
    return np.asarray(residual / norm if norm > 1e-8 * np.linalg.norm(column) else 0 * residual)


def _lag_contrasts(cosines: Floats, basis: Floats) -> Floats:
    """Projects the residual on the design onto the centred cosines, in one product."""
    columns = column_space(cosines - cosines.mean(axis=0), 1e-8)
    return np.asarray(columns - basis.T @ (basis @ columns))
