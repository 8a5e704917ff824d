"""The default method's parts, put together for the targets of one tile."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haarcast import variance
from haarcast.arrays import Bools, Floats, Ints
from haarcast.calibration.blending import LocalPart
from haarcast.calibration.calibrate import Calibration
from haarcast.methods.ensemble_neighbours import FromNeighbours, NeighbourSearch
from haarcast.methods.footprint import Footprint
from haarcast.methods.interface import TileRows, Years
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.panels import sum_by_entry
from haarcast.multiscale.passes import Totals
from haarcast.multiscale.subtrees import MARGIN, smallest_tile
from haarcast.multiscale.tree_predictions import TreePrediction, lasting_shares, tree_prediction
from haarcast.multiscale.window import UNOBSERVED_YEARS, Window
from haarcast.observations import Observations, as_places, distinct
from haarcast.prediction import Prediction, join_predictions
from haarcast.trend.boosting import Boosting
from haarcast.trend.covariates import Effects
from haarcast.trend.features import Surroundings, features
from haarcast.variance import VarianceTerms

YEARS_OF_A_HISTORY = 2
"""At a site with data in this many years the trees stand alone, as only they learn its effect."""
_CHUNK = 8192
"""Targets to finish at a time, which bounds the temporary arrays."""


@dataclass(frozen=True, kw_only=True)
class BoostablePrediction(Prediction):
    """A prediction with all that its boosted correction needs, but for the covariates."""

    unit: Floats
    """The size of a correction of 1 in the values' units, or 0 where none applies."""
    absorbed: Floats
    """At a site with data, the share of its own rows' correction that the surface has taken up."""
    pattern: Floats
    year: Ints
    nearest_distance: Floats
    furthest_distance: Floats
    mean_value: Floats
    mean_covariates: Floats
    nearest_covariates: Floats

    def correction(self, boosting: Boosting, design: Floats, linear: Floats) -> Floats:
        """Give the correction for each place's covariates, whose effect is `linear`."""
        place, _ = wanted = np.nonzero(self.unit)
        own, design, linear = self.select(*wanted), design[place], linear[place]
        found, site = own._boosted(boosting, design, linear), np.flatnonzero(own.absorbed)
        at_site, its_design = own.select(site), design[site]
        its_design[:, list(boosting.numeric)] = at_site.nearest_covariates
        found[site] -= at_site.absorbed * at_site._boosted(boosting, its_design, linear[site])
        correction = np.zeros(self.mean.shape)
        correction[wanted] = found
        return correction

    def _boosted(self, boosting: Boosting, design: Floats, linear: Floats) -> Floats:
        """Apply the boosted trees to a flat selection of the places and years."""
        if not len(design):
            return np.zeros(0)
        around = Surroundings._make(getattr(self, name) for name in Surroundings._fields)
        known = around, self.pattern, linear / self.unit, self.year
        return self.unit * boosting.correction(features(design, boosting.numeric, *known))


class _AtTargets(NamedTuple):
    """The rows that lie exactly at each target."""

    weight: Floats
    years: Ints
    """In how many years they are precise enough to inform the site."""


@dataclass(frozen=True)
class EnsembleTile:
    """Distinct targets that a tile owns, and the rows that predict them."""

    model: MultiscaleModel
    calibration: Calibration
    effects: Effects
    rows: TileRows
    x: Floats
    y: Floats
    years: Years

    @cached_property
    def residuals(self) -> Observations:
        """The tile's rows less the linear effects, with those at one place and year merged."""
        return self._search.residuals(self.rows.batches(MARGIN))

    def predict(self, window: Window, totals: Totals) -> Prediction:
        """Finish a window's prediction from the sums over its trees."""
        yearly_mean, of_yearly_mean = self.model.yearly_means(window.predicted)
        units, parts = self.model.units_of(np.array(window.predicted)), []
        for own in np.array_split(np.arange(len(self.x)), len(self.x) // _CHUNK + 1):
            latent = tree_prediction(window, Totals._make(each[own] for each in totals))
            if local := self.calibration.local:
                latent = self._with_local_kriging(window, latent, local, own)
            calibrated = self.calibration.factors.applied(
                latent.terms,
                at_site=self._at_targets.years[own, None] > 0,
                boosted=~self._has_history[own, None],
            )
            mean = yearly_mean + units * latent.pattern
            if pull := self.calibration.pull:
                mean -= pull * units**2 * (calibrated.surface + calibrated.noise) / 2
            part = variance.predictive(mean, calibrated, units, of_yearly_mean)
            if self.calibration.boosted:
                part = self._boostable(part, window, latent, own)
            parts.append(part)
        return join_predictions(parts, axis=0)

    def _with_local_kriging(
        self, window: Window, trees: TreePrediction, local: LocalPart, own: Ints
    ) -> TreePrediction:
        """Blend local kriging into the trees' prediction.

        A year without data keeps as much of the nearest year's change as that year's detail lasts.
        """
        found, years = self._from_neighbours, window.nearest_years[window.predicted_columns]
        entries = np.ix_(own, np.searchsorted(self._search.years, years))
        weight, lasting = local.weight * self._kriging_applies[own, None], lasting_shares(window)
        kriged = self.model.surface_gains(years) * found.mean[entries]
        nugget = local.model.covariance.nugget
        return trees._replace(
            pattern=trees.pattern + weight * lasting * (kriged - trees.nearest_pattern),
            terms=variance.blended(trees.terms, found.variance[entries], nugget, weight, lasting),
        )

    def _boostable(
        self, prediction: Prediction, window: Window, latent: TreePrediction, own: Ints
    ) -> BoostablePrediction:
        years, around = np.array(window.predicted), self._from_neighbours.around.select(own, None)
        pattern, weight = latent.pattern, self._at_targets.weight[own, None]
        return BoostablePrediction(
            **vars(prediction),
            unit=self.model.units_of(years) * ~self._has_history[own, None],
            absorbed=absorbed_share(latent.terms, weight),
            pattern=pattern,
            year=np.broadcast_to(years, pattern.shape),
            **{
                name: np.broadcast_to(each, (*pattern.shape, *each.shape[2:]))
                for name, each in around._asdict().items()
            },
        )

    @cached_property
    def _at_targets(self) -> _AtTargets:
        data, targets, years = self.residuals, len(self.x), len(self.rows.years)
        place = distinct(np.append(as_places(self.x, self.y), as_places(data.x, data.y)))[0]
        target = place[targets:].clip(max=targets)  # Rows elsewhere go to one spare target.
        entry = target * years + np.searchsorted(self.rows.years, data.year)
        weight = sum_by_entry(entry, self.model.weights(data), (targets + 1, years))[:-1]
        informs = weight >= self.model.informative_weights(np.array(self.rows.years))
        return _AtTargets(weight.sum(axis=1), informs.sum(axis=1))

    @cached_property
    def _has_history(self) -> Bools:
        return self._at_targets.years >= YEARS_OF_A_HISTORY

    @cached_property
    def _kriging_applies(self) -> Floats:
        """The share of local kriging's weight that each target gets."""
        return np.asarray(near_the_domain(self.model, self.x, self.y) * ~self._has_history)

    @cached_property
    def _search(self) -> NeighbourSearch:
        summary = self.model.summary
        years = np.unique([summary.years[summary.nearest(year)] for year in self.years])
        return NeighbourSearch(self.model, self.calibration, self.effects, self.rows, years)

    @cached_property
    def _from_neighbours(self) -> FromNeighbours:
        return self._search.run(self.residuals, self.x, self.y, np.flatnonzero(~self._has_history))


def absorbed_share(terms: VarianceTerms, weight: Floats) -> Floats:
    """Give the kriging weight of a site's own rows, which is the surface's variance over theirs."""
    return np.asarray(np.minimum(weight * terms.space / terms.noise, 1.0))


def near_the_domain(model: MultiscaleModel, x: Floats, y: Floats) -> Floats:
    """Fall from 1 to 0 over one side beyond the domain, where only the trees' variance grows."""
    domain = model.domain
    from_corner = np.array([x - domain.west, y - domain.south]) / domain.side
    return np.asarray(np.clip(1.5 - np.abs(from_corner - 0.5).max(axis=0), 0.0, 1.0))


def ensemble_footprint(model: MultiscaleModel, calibration: Calibration) -> Footprint:
    """Size the memory of a tile: the trees' arrays, local kriging's, and the boosting's inputs."""
    local, boosted = bool(calibration.local), calibration.boosted
    of_boosting = 16 * (2 * len(boosted.numeric) + 8) if boosted else 0
    return Footprint(
        MARGIN,
        smallest_tile(model),
        model.frame_count,
        bytes_per_place=300 + 25 * UNOBSERVED_YEARS + 150 * local + of_boosting,
        bytes_per_year_used=50 + 60 * local,
        bytes_per_year_predicted=50 + of_boosting,
        bytes_per_repeat=math.inf if boosted else 250 + 150 * local,
    )
