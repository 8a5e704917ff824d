"""How many frames the error needs."""

import numpy as np
import pytest

from haarcast import Haarcast
from haarcast.calibration import frames as frames_needed
from tests.runs.project import prices


def test_very_many_sites_get_fewer_frames_and_lose_little(monkeypatch):
    rows = prices(sites=8000, years=4)
    rows = rows.assign(change=100 * np.log(rows.price).groupby(rows.site).diff()).dropna()
    hidden = rows.site.astype(int) % 3 == 0
    known, asked = rows[~hidden], rows[hidden & (rows.year == 2014)]

    def frames_and_error(frames):
        model = Haarcast(frames=frames, local_kriging=False)
        model.fit(known.lon, known.lat, known.change, known.year)
        found = model.predict(asked.lon, asked.lat, [2014])["mean"].to_numpy()[0]
        return model._fit.method.footprint.trees, np.sqrt(np.mean((found - asked.change) ** 2))

    usual, least = frames_and_error(32)
    monkeypatch.setattr(frames_needed, "VERY_MANY_SITES", 1000)
    fewer, error = frames_and_error(32)
    assert 4 <= fewer < usual == 32
    assert error < 1.006 * least
    assert frames_and_error(128)[0] == pytest.approx(4 * fewer, rel=0.25)
