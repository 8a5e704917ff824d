"""What local kriging finds in simulated fields, when it is kept, and that it leaves no seams."""

import numpy as np
import pytest

from haarcast import Haarcast
from haarcast.local.covariance import Covariance
from haarcast.local.model import LocalModel, Plane
from haarcast.local.neighbourhoods import Neighbourhoods
from haarcast.observations import Observations
from haarcast.quadtree.domain import Domain
from tests.haarcast.fields import estimates, field, hills


def fitted(places, value, year=None, **switches):
    return Haarcast(frames=4, screen="off", **switches).fit(*places.T, value, year)


@pytest.mark.parametrize(("azimuth", "ratio"), [(0, 3), (30, 4), (90, 2), (125, 5)])
def test_a_fit_recovers_the_direction_and_ratio(azimuth, ratio):
    rng = np.random.default_rng(azimuth)
    places = 1000 * rng.random((900, 2))
    value = field(rng, places, 1.5, 150, ratio=ratio, azimuth=azimuth)
    found = estimates(fitted(places + 5e5, value + rng.normal(0, 0.05, 900)))
    assert abs((found["anisotropy_azimuth"] - azimuth + 90) % 180 - 90) < 6
    assert found["anisotropy_ratio"] == pytest.approx(ratio, rel=0.2)
    assert 0.5 < found["smooth_range"] / (150 / ratio**0.5) < 2
    assert 0.4 < found["nugget"] / 0.05**2 < 2


def test_a_fit_tells_smooth_from_rough():
    def growth(smoothness):
        """The power at which the fitted variogram grows near the sites' spacing: 1 if rough."""
        rng = np.random.default_rng(1)
        places = rng.random((900, 2))
        value = field(rng, places, smoothness, 0.15) + rng.normal(0, 0.01, 900)
        found = estimates(fitted(places, value, local_kriging=True))
        assert found["anisotropy_ratio"] < 1.3
        u, v = (np.array([0.01, 0.02]) / found[f"{kind}_range"] for kind in ("rough", "smooth"))
        smooth = (1 + v + (found["smoothness"] - 1.5) * v**2 / 3) * np.exp(-v)
        variogram = found["rough_variance"] * -np.expm1(-u) + found["smooth_variance"] * (
            1 - smooth
        )
        return np.log2(variogram[1] / variogram[0])

    assert growth(0.5) < 1.25
    assert growth(2.5) > 1.75


def test_it_is_kept_on_a_smooth_field_and_cuts_the_error():
    rng = np.random.default_rng(2)
    places, at = rng.random((600, 2)), rng.random((300, 2))
    value = hills(*places.T) + rng.normal(0, 0.01, 600)
    auto, off = (fitted(places, value, local_kriging=each) for each in ("auto", False))
    assert estimates(auto)["local_weight"] > 0.8
    assert estimates(off)["local_weight"] == 0
    errors = [np.std(each.predict(*at.T)["mean"].values - hills(*at.T)) for each in (auto, off)]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("seed", range(3))
def test_it_is_dropped_on_noisy_rough_data_unless_forced(seed):
    rng = np.random.default_rng(seed)
    places = rng.random((900, 2))
    value = field(rng, places, 0.5, 0.1) + rng.normal(0, 1.5, 900)
    auto = estimates(fitted(places, value))
    assert auto["local_weight"] == auto["local_weight_in_holes"] == 0
    assert "nugget" not in auto
    assert estimates(fitted(places, value, local_kriging=True))["local_weight"] > 0


@pytest.mark.parametrize("layout", ["scattered", "gridded", "thin year"])
def test_a_transect_through_a_hole_has_no_jumps(layout):
    """Zoom in on each of the sharpest kinks: a slope's step shrinks with it, and a jump's stays."""
    rng = np.random.default_rng(4)
    places = rng.random((3600, 2))
    if layout == "gridded":
        places = np.indices((60, 60)).reshape(2, -1).T / 60
    places = places[np.hypot(*(places - 0.5).T) > 0.2]
    year = (rng.random(len(places)) < 0.02 * (layout == "thin year")).astype(np.int64)
    value = hills(*places.T, year) + rng.normal(0, 0.3, len(year))
    law = Covariance(0.2, 0.2, 1.0, 0.08, 0.5, 0.02, 0.5, 1.0)
    model = LocalModel(Plane(Domain(0.0, 0.0, 1.0), 0.1 * (layout != "gridded"), 0.0), law)
    data = Observations(*places.T, year, value, np.empty((len(year), 0)))
    sites = model.sites(data, np.ones(len(year)), np.unique(year))

    def along(x):
        found = model.predict(sites, x.ravel(), 0.41 + 0.13 * x.ravel(), year.max(keepdims=True))
        return np.reshape([found.mean[:, 0], found.variance[:, 0]], (2, *x.shape))

    x = np.linspace(-0.1, 1.1, 4001)
    coarse = along(x)
    in_hole = Neighbourhoods(sites, model.plane.stretched(x, 0.41 + 0.13 * x), 30, 16).in_hole
    assert (in_hole.min(), in_hole.max()) == (0, 1)
    for which, values in enumerate(coarse):
        kinks = np.argsort(np.abs(np.diff(values, 2)))[-20:]
        starts, width = x[kinks], x[2] - x[0]
        for _ in range(4):
            fine = starts[:, None] + np.linspace(0, width, 21)
            steps = np.abs(np.diff(along(fine)[which]))
            starts, width = fine[np.arange(20), steps.argmax(axis=1)], width / 20
        assert steps.max() < 1e-5
