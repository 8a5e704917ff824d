"""Scaling the trees' joint law, level by level, to the errors of the whole default method.

A posterior covariance depends on the prior only through its variance at each scale. So trees
whose levels have local kriging's variances stand in for local kriging, which has no joint law.
"""

import math

import numpy as np

from haarcast.arrays import Floats
from haarcast.calibration.calibrate import Calibration
from haarcast.local.covariance import Covariance
from haarcast.multiscale.covariances import offset_covariances
from haarcast.multiscale.joint import TreeJointLaw
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.model import FLOOR
from haarcast.multiscale.window import Window

TREES_GAIN = 1.35
"""Sharpened means follow the noise further than the trees' own law allows for. On simulated
fields this covers the errors of area means, from faint signals to strong ones."""
_MOST_ON_MEASURED_NOISE = 1.0
"""Where sites repeat, their changes have measured the noise. The rest of a larger nugget is then
the sites' own effect, which cancels in an index."""


def joint_law(window: Window, calibration: Calibration) -> TreeJointLaw:
    """Build the trees' joint law, with each level's variance scaled to the whole method's."""
    model, local = window.model, calibration.local
    levels = np.arange(OUTER_LEVELS, model.profile.depth + 1)
    gains, noise_gain = np.full(len(levels), TREES_GAIN), 1.0
    gains[-1] = 1.0
    if local:
        seen = Window(model, window.observed, ())
        by_year = np.diagonal(offset_covariances(model.profile, seen.columns), axis1=1, axis2=2)
        own, noise = (np.mean(each / seen.scales**2, axis=-1) for each in (by_year, seen.noise))
        finer = _variance_from(local.model.covariance, 2.0 ** (OUTER_LEVELS - levels - 0.5))
        finer[0] = local.model.covariance.rough + local.model.covariance.smooth
        nugget = (local.model.covariance.nugget + finer[-1] + FLOOR) / (own[-1] + noise)
        ratios = np.append((FLOOR - np.diff(finer)) / own[:-1], nugget)
        gains = gains ** (1 - local.weight) * ratios**local.weight
        noise_gain = gains[-1]
        if local.model.apart:
            noise_gain = min(noise_gain, _MOST_ON_MEASURED_NOISE)
            gains[-1] += (gains[-1] - noise_gain) * noise / own[-1]
    return TreeJointLaw(window, tuple(gains.tolist()), float(noise_gain))


def _variance_from(covariance: Covariance, sides: Floats) -> Floats:
    """Give the variance in cells of each side and all smaller: that of waves up to four sides long.

    In the plane, Matérn's spectrum has the share (1 + (range w)^2)^-smoothness beyond w.
    """
    c, frequency = covariance, math.pi / 2 / sides
    rough, smooth = (1 + (each * frequency) ** 2 for each in (c.rough_range, c.smooth_range))
    of_smooth = (1 - c.blend) * smooth**-1.5 + c.blend * smooth**-2.5
    return np.asarray(c.rough * rough**-0.5 + c.smooth * of_smooth)
