"""Parametric spectra: white noise, and SAR, CAR, ARMA and Bloomfield fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from haarcast.arrays import Bools, Floats

Kind = Literal["ar", "car", "ma", "exp"]
Waves = NDArray[Any]
"""Shape (terms, frequencies): each term's sum of exp(-i k.l). Real if all terms are symmetric."""

_SIGN_AND_POWER = {"ar": (-1, -2), "car": (-1, -1), "ma": (1, 2)}
_KINDS: dict[str, tuple[Kind, ...]] = {
    "white_noise": (),
    "sar": ("ar",),
    "car": ("car",),
    "arma": ("ar", "ma"),
    "bloomfield": ("exp",),
}
SEARCH_LIMIT = 4.0
"""The bound on each free coordinate, of which `Model.parameters` makes the coefficients."""
_MOST_ABSOLUTE_SUM = 0.9999
_NEAR_BOUND = 0.998


@dataclass(frozen=True)
class Factor:
    """One factor of a spectrum, in S = the sum over terms of theta exp(-i k.l) at the term's lags.

    Parameters
    ----------
    kind : {"ar", "car", "ma", "exp"}
        The factor is 1 / |1 - S|^2, 1 / |1 - S|, |1 + S|^2 or exp(Re S), in that order.
    terms : mapping of str to array_like of shape (lags, axes)
        Each coefficient's name, and the lags that share it.

    Examples
    --------
    >>> along_rows = Factor("ar", {"east_west": [[0, 1], [0, -1]]})
    >>> Model((along_rows,)).names
    ['east_west']
    """

    kind: Kind
    terms: Mapping[str, Sequence[Sequence[int]]]

    def waves(self, radians: Floats) -> Waves:
        terms = [np.array(lags) for lags in self.terms.values()]
        if any(lags.shape[1:] != radians.shape[1:] for lags in terms):
            raise ValueError(f"each lag needs {radians.shape[1]} entries, one for each axis")
        return np.real_if_close([_wave(lags, radians) for lags in terms])

    def log_spectrum(self, theta: Floats, waves: Waves) -> tuple[Floats, Floats]:
        """The factor's logarithm, and its gradient."""
        if self.kind == "exp":
            return theta @ waves.real, waves.real
        sign, power = _SIGN_AND_POWER[self.kind]
        polynomial = 1 + sign * theta @ waves
        return power * np.log(np.abs(polynomial)), power * sign * (waves / polynomial).real

    def parameters(self, free: Floats) -> tuple[Floats, Floats]:
        """Coefficients and their Jacobian. A polynomial's absolute sum stays below 1."""
        if self.kind == "exp":
            return free / 2, np.eye(len(free)) / 2
        norm = max(np.abs(free).sum(), 1e-8)
        shrink = np.tanh(norm) / norm
        slope = (1 - np.tanh(norm) ** 2 - shrink) / norm
        jacobian = shrink * np.eye(len(free)) + slope * np.outer(free, np.sign(free))
        scale = _MOST_ABSOLUTE_SUM / np.array([len(lags) for lags in self.terms.values()])
        return scale * shrink * free, scale[:, None] * jacobian

    def at_bound(self, free: Floats) -> Bools:
        if self.kind == "exp":
            return np.abs(free) > _NEAR_BOUND * SEARCH_LIMIT
        return np.full(len(free), np.tanh(np.abs(free).sum()) > _NEAR_BOUND)


def _wave(lags: NDArray[Any], radians: Floats) -> Waves:
    """Where each lag has its opposite, half the cosines will do."""
    listed = sorted(lags.tolist())
    if listed == sorted((-lags).tolist()) and not len(lags) % 2:
        return np.asarray(2 * np.cos(listed[len(lags) // 2 :] @ radians.T).sum(0))
    return np.asarray(np.exp(-1j * (lags @ radians.T)).sum(0))


@dataclass(frozen=True)
class Model:
    """A parametric spectrum: a variance times some factors.

    Parameters
    ----------
    factors : tuple of Factor
        White noise has none.

    Examples
    --------
    >>> Model((Factor("ar", {"north": [[1, 0]]}), Factor("ma", {"west": [[0, 1]]}))).names
    ['north', 'west']
    """

    factors: tuple[Factor, ...] = ()

    @classmethod
    def named(cls, name: str, axes: int, by_axis: bool = False) -> "Model":
        """A model on the nearest neighbours.

        "car" and "sar" are the schemes of Hidalgo (2007), section 5, Examples 1 and 2.

        Parameters
        ----------
        name : {"white_noise", "sar", "car", "arma", "bloomfield"}
        axes : int
            The lattice's dimensions, leaving out those of length 1.
        by_axis : bool
            Whether each axis has its own coefficients.

        Returns
        -------
        Model

        Examples
        --------
        >>> Model.named("arma", 2).names, Model.named("sar", 2, by_axis=True).names
        (['ar', 'ma'], ['ar_0', 'ar_1'])
        """
        if name not in _KINDS:
            raise ValueError(f"unknown model {name!r}; choose from {', '.join(_KINDS)}")
        pairs = [[unit.tolist(), (-unit).tolist()] for unit in np.eye(axes, dtype=int)]
        terms = {f"_{axis}": pair for axis, pair in enumerate(pairs)}
        if not by_axis or axes == 1:
            terms = {"": [lag for pair in pairs for lag in pair]}
        return cls(tuple(Factor(k, {k + end: terms[end] for end in terms}) for k in _KINDS[name]))

    @property
    def names(self) -> list[str]:
        return [name for factor in self.factors for name in factor.terms]

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether reversing any one axis leaves every term as it is."""
        terms = (np.array(lags) for factor in self.factors for lags in factor.terms.values())
        return all(
            sorted((lags * signs).tolist()) == sorted(lags.tolist())
            for lags in terms
            for signs in 1 - 2 * np.eye(lags.shape[1], dtype=int)
        )

    def waves(self, radians: Floats) -> list[Waves]:
        """What `spectrum` needs of the frequencies, which have shape (frequencies, axes)."""
        return [factor.waves(radians) for factor in self.factors]

    def spectrum(self, theta: Floats, waves: list[Waves], size: int) -> Floats:
        """Shape (1 + parameters, size): the spectrum for unit variance, then its gradient."""
        pieces = zip(self._split(theta), waves, strict=True)
        parts = [factor.log_spectrum(own, wave) for (factor, own), wave in pieces]
        level = np.exp(sum((log for log, _ in parts), np.zeros(size)))
        return np.asarray(level * np.vstack([np.ones(size), *(slopes for _, slopes in parts)]))

    def parameters(self, free: Floats) -> tuple[Floats, Floats]:
        """The coefficients of a stationary, invertible model, and their Jacobian."""
        theta, jacobian, start = np.empty(len(free)), np.zeros((len(free), len(free))), 0
        for factor, own in self._split(free):
            part, start = slice(start, start + len(own)), start + len(own)
            theta[part], jacobian[part, part] = factor.parameters(own)
        return theta, jacobian

    def at_bound(self, free: Floats) -> Bools:
        return np.concatenate([factor.at_bound(own) for factor, own in self._split(free)])

    def _split(self, vector: Floats) -> list[tuple[Factor, Floats]]:
        ends = accumulate(len(factor.terms) for factor in self.factors)
        pairs = zip(self.factors, ends, strict=True)
        return [(factor, vector[end - len(factor.terms) : end]) for factor, end in pairs]
