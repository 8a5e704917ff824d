"""Where a grid lies on the ground, in the terms of the CF conventions."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from haarcast.arrays import Floats
from stages.contract import InputError
from stages.readers.grid_mappings import system_of
from stages.readers.systems import is_in_degrees, is_rotated

DEGREES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_WKT = "crs_wkt"
_METRES_ASTRAY, _DEGREES_ASTRAY = 0.01, 1e-7


@dataclass(frozen=True, eq=False)
class Georeference:
    """A grid's coordinate system, and the centres of its columns and rows."""

    crs: CRS
    x: Floats
    y: Floats

    @cached_property
    def grid_mapping(self) -> dict[str, Any]:
        """CF's parameters where they put the grid in the right place, and always the WKT.

        pyproj also gives parameters that it has left in grads, or that omit a scale or a rotation.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            attrs = self.crs.to_cf()
        parameters = {key: value for key, value in attrs.items() if key != _WKT}
        return attrs if self._is_placed_by(parameters) else {_WKT: attrs[_WKT]}

    @property
    def needs_degrees(self) -> bool:
        """Whether a reader that knows no WKT needs each cell's longitude and latitude."""
        return "grid_mapping_name" not in self.grid_mapping

    def degrees(self, rows: slice, cols: slice) -> Floats:
        """The longitudes and latitudes of a block of cells in WGS 84, of shape (2, rows, cols)."""
        degrees = np.array(self._to_degrees.transform(*np.meshgrid(self.x[cols], self.y[rows])))
        return np.where(np.isfinite(degrees), degrees, np.nan)

    def axis_attrs(self, name: str) -> dict[str, str]:
        """The standard name and units of the axis `x` or `y`."""
        unit, degrees = self.crs.axis_info[0], DEGREES["lon" if name == "x" else "lat"]
        if self.crs.is_projected:
            metres = unit.unit_conversion_factor
            units = "m" if metres == 1 else f"{metres!r} m"
            return {"standard_name": f"projection_{name}_coordinate", "units": units}
        if not is_in_degrees(self.crs):
            return {"units": f"{unit.unit_conversion_factor!r} radian"}
        if is_rotated(self.crs):
            return {"standard_name": f"grid_{degrees['standard_name']}", "units": "degrees"}
        return {"units": "degrees"} if self.needs_degrees else degrees

    @cached_property
    def _to_degrees(self) -> Transformer:
        return Transformer.from_crs(self.crs, "EPSG:4326", always_xy=True)

    def _is_placed_by(self, parameters: dict[str, Any]) -> bool:
        metres = self.crs.axis_info[0].unit_conversion_factor if self.crs.is_projected else None
        x, y = np.meshgrid(*(np.linspace(axis[0], axis[-1], 3) for axis in (self.x, self.y)))
        try:
            stated = system_of(parameters, metres, "The grid mapping")
            moved = np.array(Transformer.from_crs(self.crs, stated, True).transform(x, y))
        except (InputError, ProjError):
            return False
        known = np.isfinite(moved).all(axis=0)
        shifts = (moved - np.array([x, y]) * (metres or 1))[:, known]
        astray = np.abs(shifts if metres else (shifts + 180) % 360 - 180)
        return bool(known.any() and astray.max() < (_METRES_ASTRAY if metres else _DEGREES_ASTRAY))
