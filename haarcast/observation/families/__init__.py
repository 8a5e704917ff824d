"""Families for values that no transform makes Gaussian: counts, shares and amounts with zeros.

Every command checks its catalog with the names here, so the classes are imported only when used.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from haarcast.observation.families.base import Family

FamilyName = Literal["gaussian", "poisson", "negative_binomial", "binomial", "tweedie"]


def family_named(name: str, **parameters: float) -> Family:
    """Look up a family other than the Gaussian by its name in the catalog.

    >>> family_named("tweedie", power=1.4).parameters
    {'dispersion': 1.0, 'power': 1.4}
    """
    from haarcast.observation.families.counts import Binomial, NegativeBinomial, Poisson
    from haarcast.observation.families.tweedie import Tweedie

    kinds: tuple[type[Family], ...] = Poisson, NegativeBinomial, Binomial, Tweedie
    return {kind.name: kind for kind in kinds}[name](**parameters)
