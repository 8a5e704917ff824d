"""From the stored messages to a tile's predictions. Coarse levels pass through scratch files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np
from dask.delayed import delayed

from haarcast.arrays import Floats
from haarcast.methods.interface import Messages, Method, Years
from haarcast.prediction import Prediction
from haarcast.quadtree.tiles import Box, Tile
from haarcast.trend.boosting import MissingLightGBMError
from stages.contract import Context, InputError
from stages.files import written_aside
from stages.models.tilings import SHARE_FOR_ROWS, Tiling
from stages.storage import SpatialIndex
from stages.tiling.tiles import plan_tiles


@dataclass(frozen=True)
class WindowKriging:
    """Kriges the years of one window, which all use the same data."""

    tiling: Tiling
    scratch: Path
    threads: int = 1
    """How many it may use, where other tasks leave some idle."""

    @property
    def method(self) -> Method:
        return self.tiling.group.method

    @property
    def years(self) -> Years:
        return self.tiling.group.predicted

    def smooth(self, tree: int) -> None:
        tiling = self.tiling
        coarse = self.method.smooth(tree, tiling.sums(tree), tiling.tiles, self.years)
        for array, path in zip(coarse, self._paths(tree), strict=True):
            with written_aside(path) as aside, aside.open("wb") as file:
                np.save(file, array)

    def predict(self, tile: Tile, east: Floats, north: Floats) -> Prediction:
        # A tile touches few of the coarse cells, so their numbers are mapped and not read.
        coarse = [
            Messages(np.load(cells), np.asarray(np.load(numbers, mmap_mode="r")))
            for cells, numbers in map(self._paths, range(len(self.tiling.files)))
        ]
        rows = self.tiling.rows(tile)._replace(threads=self.threads)
        return self.method.predict(rows, coarse, east, north, self.years)

    def parts(
        self, targets: Sequence[SpatialIndex], context: Context
    ) -> Iterator[tuple[Box, Tile]]:
        """Give boxes with few enough targets for one task, each with the data's tile around it."""
        target_bytes = self.method.footprint.bytes_per_row(
            len(self.tiling.group.used), len(self.years)
        )
        capacity = int((1 - SHARE_FOR_ROWS) * context.task_bytes / target_bytes)
        tiles = {tile.path: tile for tile in self.tiling.tiles}
        for part in plan_tiles(context, self.tiling.tiles, targets, capacity):
            paths = accumulate(part.path, initial="")
            yield part.owned, next(tiles[path] for path in paths if path in tiles)

    def _paths(self, tree: int) -> list[Path]:
        return [self.scratch / f"{name}-{self.years[0]}-{tree}.npy" for name in Messages._fields]


@contextmanager
def lightgbm_required() -> Iterator[None]:
    try:
        yield
    except MissingLightGBMError as error:
        raise InputError(f"{error} Install it, or set stages.fit.boosting to false.") from error


def smooth_coarse_levels(tilings: Sequence[Tiling], context: Context) -> list[WindowKriging]:
    windows = [WindowKriging(each, context.scratch) for each in tilings]
    tasks = [
        delayed(each.smooth)(tree) for each in windows for tree in range(len(each.tiling.files))
    ]
    context.compute("coarse levels", tasks)
    return windows
