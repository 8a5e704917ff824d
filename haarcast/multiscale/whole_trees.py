"""Solving every frame's tree for data that fits in one task. `subtrees` does it for tiles."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.multiscale.layout import lay_out
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import Pass, Totals, over_whole
from haarcast.multiscale.priors import WindowPasses
from haarcast.observations import Observations
from haarcast.quadtree.frames import Frame


def whole_totals(
    passes: WindowPasses, data: Observations, x: Floats, y: Floats, threads: int = 1
) -> Totals:
    """Sum the frames' results at distinct targets. The number of threads changes no digit."""
    window, model = passes.window, passes.window.model
    panel, place = bin_rows(window, data, x, y)
    totals = Totals.zeros(len(place), len(window.columns.years))

    def solve(frame: Frame, own: Sequence[Pass]) -> tuple[list[Floats], Ints]:
        layout = lay_out(panel, frame, model.profile.depth)
        return [over_whole(quantity, layout) for quantity in own], layout.leaf[place]

    with ThreadPoolExecutor(threads) as pool:
        each_frame = pool.map if threads > 1 else map
        by_frame = map(passes.of_frame, range(model.frame_count))
        for values, leaves in each_frame(solve, model.frames, by_frame):
            totals.add(values, leaves, np.arange(len(place)))
    return totals
