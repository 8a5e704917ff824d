"""The attrs of `area_means`."""

from stages.facts.base import Facts


class AreaFacts(Facts):
    base_year: int | None
    """The year whose index is 100. None where there is no index."""
    coverage: float
