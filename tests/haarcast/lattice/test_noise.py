import numpy as np
import pytest
from scipy.stats import kstest

from haarcast.lattice.noise import normals, resample, table_of


def test_normals_are_normal_and_unrelated():
    drawn = normals((301, 333), np.random.default_rng(0)).ravel()
    assert kstest(drawn, "norm").pvalue > 0.01
    assert max(abs(np.corrcoef(drawn[:-lag], drawn[lag:])[0, 1]) for lag in range(1, 6)) < 0.012


@pytest.mark.parametrize("size", [8, 50_000, 200_000])
def test_a_pool_of_any_size_keeps_its_law(size):
    rng = np.random.default_rng(size)
    pool = rng.exponential(size=size)
    table = table_of(pool).astype(float)
    assert (table.mean(), table.std()) == pytest.approx((pool.mean(), pool.std()), rel=1e-6)
    drawn = resample(table_of(pool), (100_000,), rng)
    assert (drawn > np.median(pool)).mean() == pytest.approx(0.5, abs=0.01)
