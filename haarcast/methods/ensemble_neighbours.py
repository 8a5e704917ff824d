"""The default method's parts that need a target's neighbours, which may lie beyond its tile."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.calibration.calibrate import Calibration
from haarcast.local.reaching import rows_beyond
from haarcast.methods.interface import TileRows
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.subtrees import MARGIN
from haarcast.observations import Observations, merge_repeats
from haarcast.quadtree.tiles import Box
from haarcast.trend.covariates import Effects
from haarcast.trend.features import Surroundings, surroundings


class FromNeighbours(NamedTuple):
    """Local kriging's mean and variance, shape (targets, years), and the boosting's features."""

    mean: Floats
    variance: Floats
    around: Surroundings


@dataclass(frozen=True)
class NeighbourSearch:
    """Finds in a tile what all the data would give, by reading wider rings where it must."""

    model: MultiscaleModel
    calibration: Calibration
    effects: Effects
    rows: TileRows
    years: Ints
    """Those to krige, all of which have data."""

    def residuals(self, batches: Iterable[Observations]) -> Observations:
        """Take the linear effects out of some rows, and merge those at one place and year."""
        residuals = map(self.effects.removed_from, batches)
        return merge_repeats(residuals, self.model.weights, self._numeric)

    def run(self, data: Observations, x: Floats, y: Floats, todo: Ints) -> FromNeighbours:
        """Work out the targets listed in `todo`, starting from the tile's `residuals`."""
        shape = (len(x), len(self.years))
        around = Surroundings.zeros(len(x), len(self._numeric))
        found = FromNeighbours(np.zeros(shape), np.ones(shape), around)
        box, plane = self.rows.tile.with_margin(MARGIN), self.calibration.plane(self.model)

        def look(*, all_sets: bool) -> Floats:
            return self._fill_in(found, todo, data, x[todo], y[todo], all_sets=all_sets)

        reach = look(all_sets=False)
        while len(todo := todo[~box.covers(x[todo], y[todo], reach, plane.domain)]):
            needed = x[todo], y[todo], look(all_sets=True)
            more, box = rows_beyond(self._read, box, self.rows.tile.side, plane, *needed)
            data = Observations.join([data, *more])
            reach = look(all_sets=True)
        return found

    def _read(self, box: Box) -> Iterator[tuple[Observations, Bools]]:
        """Read a box's residuals in batches, each with which of its rows are precise."""
        limit = local.model.precise_variance if (local := self.calibration.local) else None
        for batch in self.rows.read(box):
            rows = self.residuals([batch])
            own_variance = 1 / self.model.surface_departures(rows).precision
            yield rows, own_variance <= (np.inf if limit is None else limit)

    @property
    def _numeric(self) -> tuple[int, ...]:
        return self.calibration.boosted.numeric if self.calibration.boosted else ()

    def _fill_in(
        self,
        found: FromNeighbours,
        todo: Ints,
        data: Observations,
        x: Floats,
        y: Floats,
        *,
        all_sets: bool,
    ) -> Floats:
        """Fill in some targets from the rows in hand. Returns how far each had to look."""
        model, plane, reach = self.model, self.calibration.plane(self.model), np.zeros(len(todo))
        if not len(todo):
            return reach
        weights = model.weights(data)
        if self.calibration.boosted:
            places, at = plane.stretched(data.x, data.y), plane.stretched(x, y)
            around, reach = surroundings(places, model.departures(data), weights, at)
            for whole, part in zip(found.around, around, strict=True):
                whole[todo] = part
        if local := self.calibration.local:
            sites = local.model.sites(model.surface_departures(data), weights, self.rows.years)
            columns = np.searchsorted(self.rows.years, self.years)
            kriged = local.model.predict(sites, x, y, columns, all_sets=all_sets)
            found.mean[todo], found.variance[todo] = kriged.mean, kriged.variance
            reach = np.maximum(reach, kriged.reach)
        # On a grid, a tied neighbour may lie on the box's very edge.
        return reach * plane.longest * (1 + 1e-6)
