"""The default model's predictive variance. No other module changes it.

A new observation at a place, in a year whose departures have the size u, has the variance

    yearly mean + effects + u^2 (a space + r time)  +  u^2 b noise + own error
    ---------------- the surface ------------------    ------- the noise ------

`space`, `time` and `noise` are the `VarianceTerms`, which come from the trees and local kriging.
The factors a, r and b are the `VarianceFactors`, which held-out rows set. The calibration calls
the same functions as a prediction does. docs/methods/variance.md explains each term.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats
from haarcast.prediction import Prediction

LEAST_ROUGHNESS = 0.1
"""This keeps a district of identical values from being predicted with certainty."""
ROUGHNESS_IN_HOLES = 0.5
"""The power of the roughness factor that is left deep in a hole, whose rim says little of it."""
SURFACE_ALONE = (0.3, 1.5)
"""Within this range a calibration's factor is the surface's alone, as the noise is well fitted.
Beyond it the noise takes the rest, or a slight misfit of the noise would distort `sd_surface`."""


class VarianceTerms(NamedTuple):
    """The parts of the variance before calibration, in units of each year's scale."""

    space: Floats
    """Of the surface in the nearest year with data."""
    time: Floats
    """What the years since or until then add."""
    noise: Floats
    roughness: Floats
    """The size of the contrasts between sites nearby, over the size that the model expects."""
    space_of_trees: Floats
    """`space` before local kriging is blended in. It tells how deep in a hole a place lies."""

    def select(self, *index: Any) -> "VarianceTerms":
        return VarianceTerms._make(each[index] for each in self)


def of_frames(posterior: Floats, disagreement: Floats) -> Floats:
    """Give the variance of an average of trees: their own, plus the spread of their means."""
    return posterior + disagreement


def tree_terms(
    variance: Floats, in_nearest_year: Floats, noise: Floats, roughness: Floats
) -> VarianceTerms:
    """Split the trees' variance into what the nearest year with data has, and the rest."""
    space = np.minimum(variance, in_nearest_year)
    noise, roughness = np.broadcast_to(noise, space.shape), np.maximum(roughness, LEAST_ROUGHNESS)
    return VarianceTerms(space, variance - space, noise, roughness, space)


def blended(
    trees: VarianceTerms,
    kriged: Floats,
    nugget: float,
    weight: Floats | float,
    lasting: Floats | float = 1.0,
) -> VarianceTerms:
    """Blend in local kriging's variance and nugget, by geometric means.

    The two parts split the nugget differently, so it is their totals that are blended. A year
    without data keeps the change as far as the nearest year's detail is `lasting`.
    """
    total = (trees.space + trees.noise) ** (1 - weight) * (kriged + nugget) ** weight
    noise, kept = trees.noise ** (1 - weight) * nugget**weight, lasting**2
    return trees._replace(
        space=kept * np.maximum(total - noise, 0.0) + (1 - kept) * trees.space,
        noise=kept * noise + (1 - kept) * trees.noise,
    )


class Calibrated(NamedTuple):
    """The calibrated variances, in units of each year's scale."""

    surface: Floats
    noise: Floats
    joint_factor: Floats


@dataclass(frozen=True)
class VarianceFactors:
    """What held-out rows say about the terms. The defaults change nothing."""

    surface_factor: float = 1.0
    """Makes 95% intervals hold at held-out sites."""
    hole_factor: float = 1.0
    """Makes them hold in held-out blocks."""
    usual_variance: float = 1e9
    """The trees' median variance at a held-out site. Much more means a hole."""
    roughness_power: float = 0.0
    roughness_norm: float = 1.0
    """Makes the roughness factor average 1 over the held-out sites."""
    unexplained: float = 1.0
    """The share of the noise that the boosted correction leaves."""
    small_sample: float = 1.0
    """Allows for the parameters having seen the held-out rows too. Under a family it is the only
    factor, and the hidden values' likelihood sets it."""
    least_for_areas: float = 1.0
    """The joint law takes this in place of a smaller `small_sample`. A family's factor is set by
    the detail between sites, which says little of the errors of broad areas."""

    def applied(
        self, terms: VarianceTerms, *, at_site: Bools | bool = False, boosted: Bools | bool = True
    ) -> Calibrated:
        """Multiply the terms by their factors.

        Held-out sites lie among other sites and say little about a hole, so there their factors
        give way to that of the held-out blocks. Nor can they narrow the surface `at_site`, where
        its variance is that of the site's own noise.
        """
        rough = terms.roughness ** (2 * self.roughness_power) / self.roughness_norm
        trust = (self.usual_variance / np.maximum(terms.space_of_trees, self.usual_variance)) ** 2
        in_holes = (rough**ROUGHNESS_IN_HOLES * self.hole_factor) ** (1 - trust)
        on_space = np.maximum(self.surface_factor, at_site)
        on_noise = on_space / np.clip(on_space, *SURFACE_ALONE)
        a, b = (self.small_sample * in_holes * (rough * k) ** trust for k in (on_space, on_noise))
        surface = a * terms.space + self.small_sample * rough * terms.time
        noise = b * np.where(boosted, self.unexplained, 1.0) * terms.noise
        return Calibrated(surface, noise, b * max(self.least_for_areas / self.small_sample, 1.0))


def predictive(
    mean: Floats, calibrated: Calibrated, units: Floats, of_yearly_mean: Floats
) -> Prediction:
    """Assemble a prediction for average covariates, in the values' units."""
    surface = of_yearly_mean + units**2 * calibrated.surface
    return Prediction(mean, surface, units**2 * calibrated.noise, calibrated.joint_factor)


def with_effects(prediction: Prediction, shift: Floats, variance: Floats) -> Prediction:
    """Add each place's own covariates' effect to the mean, and its variance to the surface's."""
    surface = prediction.surface_variance + variance[:, None]
    return replace(prediction.plain(), mean=prediction.mean + shift, surface_variance=surface)


def with_boosting_lost(
    prediction: Prediction, lost: Floats, factors: VarianceFactors
) -> Prediction:
    """Give back to the noise the share of the boosted correction's saving that gaps have `lost`."""
    gain = 1 + lost * (1 / factors.unexplained - 1)
    return replace(prediction, noise_variance=gain * prediction.noise_variance)


def with_own_errors(prediction: Prediction, variance: Floats) -> Prediction:
    """Add the variance of each target's own measurement error, shape (places, years)."""
    return replace(prediction, noise_variance=prediction.noise_variance + variance)
