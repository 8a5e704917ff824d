"""A program that compiles the kernels which a run needs last, on small simulated data.

A process compiles one kernel at a time. So a first run starts this beside itself, and later finds
these in the cache.
"""

import numpy as np

from haarcast.estimator import Haarcast
from haarcast.joint_law import Nodes
from haarcast.lattice.bootstrap import sieve_bootstrap
from haarcast.lattice.specification import check_model
from haarcast.local.fitting import ROUGH, LocalFit
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import Options
from haarcast.observations import Observations
from haarcast.quadtree.tiles import Tile


def compile_late_kernels() -> None:
    rng, year, years = np.random.default_rng(0), np.arange(100) % 2, (0, 1)
    x, y, value = rng.random((3, len(year)))
    data, once = Observations(x, y, year, value, np.empty((len(x), 0))), np.ones(len(x))
    local = LocalFit(data, once, data.domain()).refine(ROUGH)
    local.predict(local.sites(data, once, years), x, y, np.array(years))
    check_model(lattice := value.reshape(10, 10), "white_noise", draws=1)
    sieve_bootstrap(lattice).replicates(20)
    law = (
        InMemoryData(data)
        .fit(Options(frames=1, local_kriging=False))
        .method.joint_law(years, years)
    )
    assert law
    tile = Tile.at(data.domain())
    law.send(data, Nodes(x, y, 0 * year, once, once, once), tile, (tile,))
    Haarcast("paper", screen="off").fit(x, y, value).predict(x, y)


if __name__ == "__main__":
    compile_late_kernels()
