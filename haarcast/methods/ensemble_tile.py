"""The default method's parts, put together for the targets of one tile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.calibration.blending import LocalPart, blend_variances, fade_roughness
from haarcast.calibration.calibrate import Calibration
from haarcast.local.model import Kriged
from haarcast.local.reaching import rows_beyond
from haarcast.methods.interface import TileRows, Years
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.passes import Totals
from haarcast.multiscale.subtrees import MARGIN
from haarcast.multiscale.window import Components, Window
from haarcast.observations import Observations, as_places, distinct, merge_repeats
from haarcast.prediction import Prediction
from haarcast.trend.boosting import surroundings
from haarcast.trend.covariates import Effects

_CHUNK = 8192
"""Targets to finish at a time, which bounds the temporary arrays."""


@dataclass(frozen=True)
class EnsembleTile:
    model: MultiscaleModel
    calibration: Calibration
    effects: Effects
    rows: TileRows
    x: Floats
    y: Floats
    years: Years

    @cached_property
    def residuals(self) -> tuple[Observations, Floats]:
        """The tile's rows less the linear effects, merged, and how many each stands for."""
        batches = map(self.effects.removed_from, self.rows.batches(MARGIN))
        return merge_repeats(batches, self._numeric)

    def predict(self, window: Window, totals: Totals) -> Prediction:
        chunks = np.array_split(np.arange(len(self.x)), len(self.x) // _CHUNK + 1)
        parts = [self._predict(window, Totals._make(a[own] for a in totals), own) for own in chunks]
        return Prediction.join(parts, axis=0)

    def _predict(self, window: Window, totals: Totals, own: Ints) -> Prediction:
        trees, rows = window.components(totals), self._rows_at_targets[0][own, None]
        whole, local = trees, self.calibration.local
        if local and (kriged := self._neighbourly[0]):
            whole = self._blended(window, trees, local, Kriged._make(a[own] for a in kriged), own)
        in_space, in_time, noise = self.calibration.factors.of(
            trees.in_space, whole.roughness, at_site=rows > 0
        )
        repeated = self._repeated[own, None]
        inflation = noise / self.calibration.factors.unexplained
        noise = np.where(repeated, inflation, noise)
        level, size = window.levels, self.model.unit * window.predicted_scales
        surface = level.variance + size**2 * (in_space * whole.in_space + in_time * whole.in_time)
        mean = level.mean + size * whole.mean
        prediction = Prediction(mean, surface, size**2 * noise * whole.noise, inflation)
        if (around := self._neighbourly[1]) is None:
            return prediction
        absorbed = np.minimum(rows * trees.in_space / trees.noise, 1.0)
        by_year = np.broadcast_arrays(size * ~repeated, absorbed, whole.mean, window.predicted)
        by_place = np.broadcast_to(around[own, None], (*mean.shape, around.shape[1]))
        return prediction._replace(context=np.dstack([*by_year, by_place]))

    def _blended(
        self, window: Window, trees: Components, local: LocalPart, kriged: Kriged, own: Ints
    ) -> Components:
        """A year without data keeps as much of the nearest year's change as its pattern lasts."""
        column = np.searchsorted(self._kriged_years, window.nearest_years)
        weight = (local.weights(kriged.in_hole) * self._kriging_applies[own])[:, None]
        gain = self.model.surface_gains(self._kriged_years[column])
        change = weight * (gain * kriged.mean[:, column] - trees.nearest_mean) * window.lasting
        variances = trees.in_space, trees.noise, kriged.variance[:, column]
        surface, noise = blend_variances(weight, *variances, local.model.covariance.nugget)
        kept = window.lasting**2
        return trees._replace(
            mean=trees.mean + change,
            in_space=kept * surface + (1 - kept) * trees.in_space,
            noise=kept * noise + (1 - kept) * trees.noise,
            roughness=fade_roughness(trees.roughness, weight, kriged.in_hole[:, None]),
        )

    @cached_property
    def _rows_at_targets(self) -> tuple[Floats, Floats]:
        """How many rows lie exactly at each target, and in how many years."""
        data, counts = self.residuals
        place = distinct(np.append(as_places(self.x, self.y), as_places(data.x, data.y)))[0]
        targets, years = len(self.x), len(self.rows.years)
        entry = place[targets:] * years + np.searchsorted(self.rows.years, data.year)
        seen = np.bincount(entry.clip(max=targets * years), counts, targets * years + 1)
        seen = seen[:-1].reshape(targets, years)
        return seen.sum(axis=1), np.count_nonzero(seen, axis=1)

    @cached_property
    def _repeated(self) -> np.ndarray:
        """At a site with a history the trees stand alone, since only they learn its own effect."""
        return self._rows_at_targets[1] > 1

    @cached_property
    def _kriging_applies(self) -> Floats:
        """From 1 to 0 over one side beyond the domain. Only the trees' variance grows out there."""
        domain = self.model.domain
        from_corner = np.array([self.x - domain.west, self.y - domain.south]) / domain.side
        beyond = np.abs(from_corner - 0.5).max(axis=0) - 0.5
        return np.asarray(np.clip(1 - beyond, 0.0, 1.0) * ~self._repeated)

    @property
    def _numeric(self) -> tuple[int, ...]:
        return self.calibration.boosted.numeric if self.calibration.boosted else ()

    @cached_property
    def _kriged_years(self) -> Ints:
        summary = self.model.summary
        return np.unique([summary.years[summary.nearest(year)] for year in self.years])

    @cached_property
    def _neighbourly(self) -> tuple[Kriged | None, Floats | None]:
        """Local kriging and the covariates' surroundings, as all the data would give them."""
        if not self.calibration.local and not self.calibration.boosted:
            return None, None
        shape = (len(self.x), len(self._kriged_years))
        kriged = Kriged(np.zeros(shape), np.ones(shape), *np.zeros((2, len(self.x))))
        boosted = self.calibration.boosted
        around = np.zeros((len(self.x), boosted.width if boosted else 0))
        todo, (data, counts) = np.flatnonzero(~self._repeated), self.residuals
        box, plane = self.rows.tile.with_margin(MARGIN), self.calibration.plane(self.model)
        reach = self._look(data, counts, todo, kriged, around, all_sets=False)
        while len(todo := todo[~box.covers(self.x[todo], self.y[todo], reach, plane.domain)]):
            x, y = self.x[todo], self.y[todo]
            reach = self._look(data, counts, todo, kriged, around, all_sets=True)
            more, box = rows_beyond(self.rows.read, box, self.rows.tile.side, plane, x, y, reach)
            far, far_counts = merge_repeats(map(self.effects.removed_from, more), self._numeric)
            data, counts = Observations.join([data, far]), np.append(counts, far_counts)
            reach = self._look(data, counts, todo, kriged, around, all_sets=True)
        return kriged, around if boosted else None

    def _look(
        self,
        data: Observations,
        counts: Floats,
        todo: Ints,
        kriged: Kriged,
        around: Floats,
        *,
        all_sets: bool,
    ) -> Floats:
        """Fill in some targets from the rows in hand. Returns how far each had to look."""
        x, y, plane = self.x[todo], self.y[todo], self.calibration.plane(self.model)
        reach = np.zeros(len(todo))
        if self.calibration.boosted and len(todo):
            places, at = plane.stretched(data.x, data.y), plane.stretched(x, y)
            around[todo], reach = surroundings(places, self.model.departures(data), counts, at)
        if (local := self.calibration.local) and len(todo):
            sites = local.model.sites(self.model.surface_departures(data), counts, self.rows.years)
            columns = np.searchsorted(self.rows.years, self._kriged_years)
            found = local.model.predict(sites, x, y, columns, all_sets=all_sets)
            for whole, part in zip(kriged, found, strict=True):
                whole[todo] = part
            reach = np.maximum(reach, found.reach)
        # On a grid, a tied neighbour may lie on the box's very edge.
        return reach * plane.longest * (1 + 1e-6)
