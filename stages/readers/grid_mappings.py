"""The coordinate systems that a NetCDF file states in CF's grid mappings."""

import re
from typing import Any

import numpy as np

from stages.contract import InputError
from stages.readers.cf import Attributes

_DEFINITIONS = (
    "crs_wkt",
    "spatial_ref",
    "epsg_code",
    "epsg",
    "esri_pe_string",
    "proj4",
    "proj4_params",
    "proj4text",
    "proj4string",
    "proj4_string",
    "proj_params",
)
_CONICS = ("lambert_conformal_conic", "albers_conical_equal_area")
_ELLIPSOID = {"semi_major_axis", "semi_minor_axis", "inverse_flattening"}
_ORIGIN, _MERIDIAN = "longitude_of_projection_origin", "longitude_of_central_meridian"
_POLAR_MERIDIAN = "straight_vertical_longitude_from_pole"
_SCALES = ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian")


def is_grid_mapping(attrs: Attributes) -> bool:
    return bool({key.lower() for key in attrs} & {"grid_mapping_name", "crs_wkt", "spatial_ref"})


def mappings_named(attrs: Attributes) -> dict[str, list[str]]:
    """The grid mappings that a variable names, each with the coordinates that it is for.

    >>> mappings_named({"grid_mapping": "wgs: lat lon osgb : x y"})
    {'wgs': ['lat', 'lon'], 'osgb': ['x', 'y']}
    >>> mappings_named({"grid_mapping": "crs"})
    {'crs': []}
    """
    named: dict[str, list[str]] = {}
    coordinates: list[str] = []
    for word, colon in re.findall(r"([^\s:,]+)\s*(:?)", str(attrs.get("grid_mapping", ""))):
        if colon or not named:
            coordinates = named.setdefault(word, [])
        else:
            coordinates.append(word)
    return named


def system_of(attrs: Attributes, metres: float | None, place: str) -> Any:
    """A grid mapping as a `pyproj.CRS`. `metres` is the length of the coordinates' unit."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    lowered = {key.lower(): value for key, value in attrs.items()}
    for definition in (lowered[key] for key in _DEFINITIONS if key in lowered):
        try:
            return CRS(definition if isinstance(definition, str) else int(definition))
        except (CRSError, TypeError, ValueError):
            continue
    try:
        return CRS.from_cf(_for_pyproj(lowered, metres))
    except (CRSError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{place} is a grid mapping that PROJ cannot read ({error}).") from None


def _for_pyproj(attrs: Attributes, metres: float | None) -> dict[str, Any]:
    """Restate the parameters that `CRS.from_cf` would misread, or replace with its defaults."""
    stated = {key: _parameter(value) for key, value in attrs.items() if key not in _DEFINITIONS}
    # CF gives the false origin in the unit of the coordinates, and PROJ takes it for metres.
    for key in stated.keys() & {"false_easting", "false_northing"}:
        stated[key] = float(stated[key]) * (metres or 1)
    # Each projection has one central longitude and one scale, which files name in either way.
    for synonyms in ((_ORIGIN, _MERIDIAN, _POLAR_MERIDIAN), _SCALES):
        if given := [stated[key] for key in synonyms if key in stated]:
            stated = dict.fromkeys(synonyms, given[0]) | stated
    parallel = stated.get("standard_parallel")
    if stated.get("grid_mapping_name") in _CONICS and isinstance(parallel, float):
        # Given one parallel, pyproj puts Lambert's origin on it, and Albers' second on the equator.
        stated["standard_parallel"] = [parallel, parallel]
        stated.setdefault("latitude_of_projection_origin", parallel)
    if stated.get("grid_mapping_name") == "mercator" and parallel:
        # pyproj would take the parallel for the origin's latitude, if there is a scale too.
        stated.pop(_SCALES[0], None)
    if stated.keys() & _ELLIPSOID == {"semi_major_axis"}:
        stated.setdefault("earth_radius", stated.pop("semi_major_axis"))
    return stated


def _parameter(value: Any) -> Any:
    """A number or a list of them, even if stored as text, or else the text."""
    words = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    try:
        numbers = [float(each) for each in words]
    except ValueError:
        return value.strip() if isinstance(value, str) else value
    return numbers[0] if len(numbers) == 1 else numbers or value
