"""Filling the gaps in a design matrix from the rest of each row, and how uncertain that is.

The columns are taken to be jointly normal, and are fitted by EM. A gap gets its conditional mean.
Rows with a gap may differ in their values too, as vacant land has no floor area. So a covariate
with many gaps also gets an indicator of them, whose effect is fitted like any other.
The same sample lays out the curves and products that a fit may add to those terms.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observations import Observations
from haarcast.trend.curves import Curve, curves_for, promising
from haarcast.trend.moments import within_years
from haarcast.trend.products import Product, products_for

Nonlinear = Curve | Product

FURTHEST = 10
"""A value counts as a gap if it lies this many times the sample's range outside that range."""
TOO_FAR = "taken as a gap, being far outside the range that was fitted,"
FEWEST_GAPS = 20
"""An indicator needs this many rows with a gap, and as many without."""
_FEWEST_KNOWN = 10
"""A column that is mostly gaps needs this many values to show its range, or counts as constant."""
LASTING = 0.8
"""A covariate stays with its site if its values, and its gaps, agree this well between years."""
_ROUNDS = 20
_ROUNDING, _TINY = 1e-14, 1e-100
"""A column is constant if its range is below this share of its values, or is too tiny to square."""
_ROWS_FOR_PRODUCTS = 30_000
_WITHIN_YEARS = 0.005
"""A column has nonlinear terms only if this share of its variance lies within the years."""


class Completed(NamedTuple):
    """A design matrix with its gaps filled."""

    terms: Floats
    """Its columns, and then the indicators of gaps."""
    unknown: Bools
    """Which entries of the design matrix were filled."""
    groups: list[tuple[Ints, Ints, Floats]]
    """The rows that lack the same columns, those columns, and the covariance of their errors."""

    @property
    def known(self) -> Floats:
        """The design matrix, with NaN in all the entries that were filled."""
        design = self.terms[:, : self.unknown.shape[1]]
        return np.where(self.unknown, np.nan, design) if self.groups else design

    def variance_of(self, slopes: Floats) -> Floats:
        """Give the variance of the part of each row's effect that its gaps leave unknown."""
        variance = np.zeros(len(self.terms))
        for rows, columns, covariance in self.groups:
            variance[rows] = np.maximum(slopes[columns] @ covariance @ slopes[columns], 0.0)
        return variance


@dataclass(frozen=True)
class Imputation:
    """What a sample shows of the columns of a design matrix.

    >>> sample = Observations(*np.zeros((4, 1000)), np.linspace([0, 0], [1, 2], 1000))
    >>> Imputation.of(sample).complete(np.array([[0.25, np.nan], [np.nan, np.nan]])).terms.round(2)
    array([[0.25, 0.5 ],
           [0.5 , 1.  ]])
    """

    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    centre: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    """The standard deviation of each column's known values, or 1 if they do not vary."""
    precision: tuple[tuple[float, ...], ...] = ()
    """The inverse of the columns' covariance, in units of `scale`."""
    numeric: tuple[int, ...] = ()
    """The columns with more than two values, which a category's do not have."""
    indicated: tuple[int, ...] = ()
    """The columns whose gaps have an indicator."""
    lasting: tuple[int, ...] = ()
    """The columns that stay with a site and that it lacks in all its years, as a height may."""
    nonlinear: tuple[Nonlinear, ...] = ()
    """The curves and products, whose terms follow the completed ones."""
    average: tuple[float, ...] = ()
    """The mean of each completed term, which every fit to a part of the sample shares."""

    @classmethod
    def of(cls, sample: Observations) -> "Imputation":
        """Fit to a sample's design matrix, in which gaps are NaN."""
        if not (design := sample.covariates).size:
            return cls()
        gaps = np.isnan(design)
        low, high = (np.nan_to_num(end.reduce(design)) for end in (np.fmin, np.fmax))
        varies = high - low > _ROUNDING * np.abs(low) + _TINY
        varies &= (~gaps).sum(axis=0) >= min(_FEWEST_KNOWN, len(design) / 2)
        high, known = np.where(varies, high, low), ~gaps & varies
        shifted, count = np.where(known, design - low, 0.0), np.maximum(known.sum(axis=0), 1)
        centred = (shifted - (mean := shifted.sum(axis=0) / count)) * known
        scale = np.where(varies, np.sqrt((centred**2).sum(axis=0) / count), 1.0)
        shift, precision = _fit_normal(centred / scale, gaps & varies)
        filling = cls(
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            centre=tuple((low + mean + scale * shift).tolist()),
            scale=tuple(scale.tolist()),
            precision=tuple(map(tuple, precision.tolist())),
            numeric=tuple(np.flatnonzero(((design > low) & (design < high)).any(axis=0)).tolist()),
            indicated=_worth_indicating(gaps),
            lasting=_lasting_columns(sample, scale) if gaps.any() else (),
        )
        terms = filling.complete(design).terms
        average = tuple((terms[0] + (terms - terms[0]).mean(axis=0)).tolist())
        nonlinear = filling._lay_out_nonlinear(replace(sample, covariates=terms), design)
        return replace(filling, nonlinear=nonlinear, average=average)

    def _lay_out_nonlinear(self, completed: Observations, design: Floats) -> tuple[Nonlinear, ...]:
        """Lay out the curves and products that a fit may choose from."""
        codes = completed.domain().codes(completed.x, completed.y)
        in_order = np.lexsort((completed.value, completed.year, codes))
        completed, design = completed.select(in_order), design[in_order]
        centred = within_years(completed, weights := completed.weights(completed.spread()))
        within = np.average(centred[:, : len(self.low)] ** 2, 0, weights)
        varying = np.flatnonzero(within > _WITHIN_YEARS * np.square(self.scale)).tolist()
        curves = curves_for(design, [column for column in self.numeric if column in varying])
        curves = promising(curves, design, centred, weights)
        if len(varying) < 2:
            return tuple(curves)
        some = np.arange(0, len(design), math.ceil(len(design) / _ROWS_FOR_PRODUCTS))
        terms = replace(self, nonlinear=tuple(curves)).all_terms(design[some])
        rows = replace(completed.select(some), covariates=terms)
        centred = within_years(rows, weights[some])
        return *curves, *products_for(design[some], varying, centred, weights[some])

    @property
    def positions(self) -> list[Ints]:
        """Where the terms of each curve or product stand among all the terms."""
        ends = np.cumsum([len(self.term_scales), *(each.size for each in self.nonlinear)])
        return [np.arange(*pair) for pair in pairwise(ends)]

    def positions_of(self, part: "Imputation") -> Ints:
        """Find the terms of an imputation that has kept only some of the curves and products."""
        kept = (self.positions[self.nonlinear.index(each)] for each in part.nonlinear)
        return np.concatenate([np.arange(len(self.term_scales)), *kept])

    def all_terms(self, design: Floats) -> Floats:
        """Give the completed terms, and then those of the curves and products."""
        known = (completed := self.complete(design)).known
        bent = (each.times(known, np.eye(each.size)) for each in self.nonlinear)
        return np.hstack([completed.terms, *bent])

    @property
    def term_scales(self) -> Floats:
        """The usual size of a change in each of the completed terms."""
        return np.append(self.scale, np.full(len(self.indicated), 0.5))

    def too_far(self, design: Floats) -> Bools:
        """Tell which entries are too far out to extrapolate to, as a typo or other units are."""
        low, high = np.array([self.low, self.high])
        reach = np.where(high > low, FURTHEST * (high - low), np.inf)
        return np.asarray((design < low - reach) | (design > high + reach))

    def complete(self, design: Floats) -> Completed:
        """Fill the gaps and the entries that are too far out, and add the indicators."""
        low, high, centre, scale = np.array([self.low, self.high, self.centre, self.scale])
        gaps, varies = np.isnan(design), high > low
        unknown, groups = (gaps | self.too_far(design)) & varies, []
        terms = np.hstack([design, gaps[:, list(self.indicated)]])
        terms[:, np.flatnonzero(~varies)] = low[~varies]
        for rows, own in _by_pattern(unknown):
            scores = (terms[rows, : len(low)] - centre) / scale
            mean, covariance = _conditional(self._precision, scores, own)
            terms[np.ix_(rows, own)] = (centre[own] + scale[own] * mean).clip(low[own], high[own])
            groups.append((rows, own, covariance * np.outer(scale[own], scale[own])))
        return Completed(terms, unknown, groups)

    @cached_property
    def _precision(self) -> Floats:
        return np.array(self.precision)


def _by_pattern(unknown: Bools) -> Iterator[tuple[Ints, Ints]]:
    """Yield each group of rows that lack the same columns, and those columns."""
    if len(rows := np.flatnonzero(unknown.any(axis=1))):
        patterns = pd.DataFrame(np.packbits(unknown[rows], axis=1))
        for members in patterns.groupby(list(patterns.columns)).indices.values():
            yield rows[members], np.flatnonzero(unknown[rows[members[0]]])


def _conditional(precision: Floats, centred: Floats, columns: Ints) -> tuple[Floats, Floats]:
    """Give the mean and covariance of some columns of normal rows, given their other columns."""
    others = np.ones(len(precision), bool)
    others[columns] = False
    covariance = np.asarray(np.linalg.inv(precision[columns][:, columns]), np.float64)
    return -centred[:, others] @ precision[others][:, columns] @ covariance, covariance


def _fit_normal(scores: Floats, unknown: Bools) -> tuple[Floats, Floats]:
    """Estimate the mean and the inverse covariance of standardised columns with gaps, by EM."""
    groups, (count, size) = list(_by_pattern(unknown)), scores.shape
    mean, precision = np.zeros(size), np.eye(size)
    for _ in range(_ROUNDS if groups else 1):
        # One imagined row of independent columns keeps the covariance of collinear ones invertible.
        centred, squares = scores - mean, np.eye(size)
        for rows, own in groups:
            centred[np.ix_(rows, own)], covariance = _conditional(precision, centred[rows], own)
            squares[np.ix_(own, own)] += len(rows) * covariance
        centred -= (step := centred.mean(axis=0))
        mean, precision = mean + step, np.linalg.inv((squares + centred.T @ centred) / count)
    return mean, precision


def _worth_indicating(gaps: Bools) -> tuple[int, ...]:
    """Choose the columns with enough gaps. Of those with the same gaps, the first will do."""
    counts = gaps.sum(axis=0)
    first: dict[bytes, int] = {}
    for column in np.flatnonzero(np.minimum(counts, len(gaps) - counts) >= FEWEST_GAPS).tolist():
        first.setdefault(gaps[:, column].tobytes(), column)
    return tuple(first.values())


def _lasting_columns(sample: Observations, scale: Floats) -> tuple[int, ...]:
    """Choose the columns whose values and gaps both repeat from a site's one year to its next."""
    rows = sample.select(np.lexsort((sample.value, sample.year, sample.y, sample.x)))
    again = (np.diff(rows.x) == 0) & (np.diff(rows.y) == 0) & (np.diff(rows.year) != 0)
    before, after = rows.covariates[:-1][again], rows.covariates[1:][again]
    both = (np.isnan(before) & np.isnan(after)).sum(axis=0)
    either = np.isnan(steps := (after - before) / scale).sum(axis=0)
    is_steady = np.nansum(steps**2, axis=0) <= 2 * (1 - LASTING) * (len(steps) - either)
    # Sites with two years each give half as many pairs as rows, and sales hardly any.
    is_usual = 3 * both > np.isnan(rows.covariates).sum(axis=0)
    return tuple(np.flatnonzero(is_steady & is_usual & (both >= LASTING * either)).tolist())
