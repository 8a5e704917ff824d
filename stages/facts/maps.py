"""The attrs of the datasets that lie on a map's grid."""

from typing import Literal

from stages.facts.base import Facts


class MapGrid(Facts):
    """Cell (row, col) has its centre at x = x0 + col dx, y = y0 - row dy."""

    x0: float
    y0: float
    dx: float
    dy: float


class MapFacts(Facts):
    """The attrs of `maps`, `forecast_maps` and `surfaces`."""

    grid: MapGrid
    covariates: Literal["given", "average"] | None = None
    """Those that the cells were predicted with, if the model has any."""


class MapExtent(Facts):
    """The attrs of `map_sites`, in planar units."""

    reach: float
    """How far a map extends from the sites."""
    area: float
    """The area that a map's cells are shared over."""
