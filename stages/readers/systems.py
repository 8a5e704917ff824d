"""What a file's coordinate system is called, and what its coordinates measure."""

import math
from typing import TYPE_CHECKING

from stages.contract import InputError

if TYPE_CHECKING:
    from pyproj import CRS


def system_name(definition: str | None, file: str) -> str | None:
    """An authority's code for a system given as WKT or PROJJSON, where it has one."""
    if definition is None:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS(definition).to_2d()
    except CRSError:
        raise InputError(f"{file} has a coordinate system that PROJ cannot read.") from None
    if system.name.startswith("Undefined") or not (system.is_geographic or system.is_projected):
        return None
    name = ":".join(system.to_authority() or ()) or system.to_wkt()
    return "EPSG:4326" if name == "OGC:CRS84" else name  # Here x is always the longitude.


def is_in_degrees(system: "CRS") -> bool:
    """Whether x and y are angles in degrees. The unit's size tells, as its name has many forms."""
    radians = system.axis_info[0].unit_conversion_factor
    return system.is_geographic and math.isclose(radians, math.radians(1), rel_tol=1e-6)


def unit_name(system: "CRS") -> str:
    """The unit of x and y: `degrees`, `metres`, or else its name in the system."""
    unit = system.axis_info[0]
    if is_in_degrees(system):
        return "degrees"
    return "metres" if system.is_projected and unit.unit_conversion_factor == 1 else unit.unit_name


def is_rotated(system: "CRS") -> bool:
    """Whether x and y are angles about a pole other than the Earth's."""
    own = system.source_crs if system.is_bound and system.source_crs else system
    return own.is_geographic and own.is_derived
