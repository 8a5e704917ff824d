"""The first screen: its findings, and all that the scripts need for the map, charts and table."""

from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from scipy.spatial import KDTree

from haarcast.arrays import Floats
from stages.contract import Context
from stages.facts.areas import AreaFacts
from stages.facts.source import read_source
from stages.report.areas import AreaRecords, read_areas
from stages.report.basemap import Basemap, read_basemap
from stages.report.findings import SECTORS, describe_findings, sector_of
from stages.report.framing import View, patches_of
from stages.report.packing import outlines, packed, quantised
from stages.report.rates import Rates, scale_of
from stages.report.sites import SiteRecords, read_sites
from stages.report.surface import Surface, read_surface

_PALETTES = {"change": ("RdBu_r", 0.95), "level": ("YlGnBu", 0.8), "uncertainty": ("Purples", 0.8)}
"""Each with the end of the part used, so that outlines and names show on the darkest shade."""
_SHADES = 65
_MOST_OUTLYING = 20
_NEAR_METRES = 30_000
_MOSTLY = 0.9
_MOST_CORNERS = {"areas": 100_000, "shores": 60_000, "countries": 10_000, "states": 10_000}


def describe_explorer(context: Context, view: View) -> dict[str, Any]:
    source, surface = read_source(context), read_surface(context)
    sites, areas = read_sites(context, surface), read_areas(context, surface)
    home = surface.canvas.place([view.west, view.east], [view.north, view.south])
    whole = _box(np.vstack([surface.centres, home]))
    # Far enough to fill a wide or a tall screen when the whole map is in view.
    around = whole.mean(axis=0) + np.ptp(whole, axis=0).max() * np.array([[-1.1], [1.1]])
    basemap = None
    if source.crs:
        basemap = read_basemap(source.crs, surface.canvas, around, home.mean(axis=0))
    findings = describe_findings(context, surface, sites, areas, basemap)
    rates = Rates.of(source)
    data = {
        "quantity": rates.name if rates else source.quantity,
        "transform": scale_of(source),
        "isRate": bool(rates),
        "canvas": vars(surface.canvas),
        "surface": _surface(context, surface, is_lopsided=bool(rates)),
        "typical": {name: packed(values) for name, values in findings["typical"].items()},
        "sites": _sites(sites),
        "areas": _areas(context, areas),
        "basemap": basemap and _basemap(context, basemap, sites, around),
        "named": [each.name for each in findings["latest"]["extremes"]],
        "views": _views(surface, home, whole, basemap),
        "palettes": {
            kind: colormaps[name](np.linspace(0.05, end, _SHADES), bytes=True)[:, :3].tolist()
            for kind, (name, end) in _PALETTES.items()
        },
    }
    return {"findings": findings, "surface": surface, "sites": sites, "areas": areas, "data": data}


def _surface(context: Context, surface: Surface, *, is_lopsided: bool) -> dict[str, Any]:
    return {
        "cells": packed(surface.centres - 0.5),
        "years": surface.years,
        "past": surface.past,
        "mean": [quantised(each) for each in surface.mean],
        "reach": [quantised(each) for each in surface.reach],
        "reachBelow": [quantised(each) for each in surface.reach_below] if is_lopsided else None,
        "coverage": context.origins["maps"].settings["coverage"],
        "forecastCoverage": context.origins["forecast_maps"].settings["coverage"],
    }


def _sites(sites: SiteRecords) -> dict[str, Any]:
    return {
        "names": sites.names,
        "places": packed(sites.places),
        "years": sites.years,
        "values": packed(sites.values),
        "forecasts": packed(sites.forecasts),
        "thinned": sites.thinned,
    }


def _areas(context: Context, areas: AreaRecords) -> dict[str, Any]:
    settings = context.origins["area_means"].settings
    is_whole_map = settings["path"] is None
    inner = shapely.point_on_surface(areas.shapes)
    return {
        "names": ["The whole map"] if is_whole_map else areas.names,
        "given": not is_whole_map,
        "years": areas.years,
        "columns": {name: packed(values) for name, values in areas.columns.items()},
        "boxes": packed(shapely.bounds(areas.shapes)),
        "middles": packed(shapely.bounds(inner)[:, :2]),
        "outlines": outlines(areas.shapes[: 0 if is_whole_map else None], _MOST_CORNERS["areas"]),
        "baseYear": AreaFacts.of(context.inputs["area_means"]).base_year,
        "coverage": settings["coverage"],
        "weights": "file" if areas.weight_file else settings["weights"],
        "weightFile": areas.weight_file,
    }


def _basemap(context: Context, basemap: Basemap, sites: SiteRecords, box: Floats) -> dict[str, Any]:
    layers = ("shores", "countries", "states")
    is_land = basemap.is_land(sites.places)
    # A boundary says where the map ends, so the coarse coast must not fade any of it.
    has_boundary = context.origins["maps"].settings["boundary"] is not None
    on_land = bool(is_land.mean() >= _MOSTLY) and not has_boundary
    return {
        **{name: outlines(getattr(basemap, name), _MOST_CORNERS[name]) for name in layers},
        "towns": basemap.towns,
        "box": box.ravel().tolist(),
        "cellMetres": basemap.cell_metres,
        "onLand": on_land,
        "offshore": packed(sites.places[~is_land & on_land]),
    }


def _views(
    surface: Surface, home: Floats, whole: Floats, basemap: Basemap | None
) -> list[tuple[str, list[float]]]:
    """The main area and, if there are cells beyond it, each group of them and the whole."""
    centres = surface.centres
    outside = centres[((centres < home[0]) | (centres > home[1])).any(axis=1)]
    views = [("Main area", home)]
    if len(outside):
        side = np.ptp(home, axis=0).max() / 8
        squares, square = np.unique(outside // side, axis=0, return_inverse=True)
        patch = patches_of(squares.astype(np.int64))[square.ravel()]
        largest = np.argsort(-np.bincount(patch), kind="stable")[:_MOST_OUTLYING]
        boxes = [_box(outside[patch == each]) for each in largest]
        views += [(_name(box.mean(axis=0), home, basemap), box) for box in boxes]
        views.append(("Everything", whole))
    return [(name, box.ravel().tolist()) for name, box in views]


def _name(place: Floats, home: Floats, basemap: Basemap | None) -> str:
    direction = SECTORS[sector_of(place[None], home)[0]]
    if not basemap:
        return f"Sites to the {direction}"
    if basemap.towns:
        distance, nearest = KDTree([town[1:] for town in basemap.towns]).query(place)
        if distance * basemap.cell_metres <= _NEAR_METRES:
            return f"Near {basemap.towns[int(nearest)].name}"
    metres = np.linalg.norm(place - home.mean(axis=0)) * basemap.cell_metres
    return f"About {float(f'{metres / 1000:.2g}'):,g} km {direction}"


def _box(centres: Floats) -> Floats:
    return np.array([centres.min(axis=0) - 0.5, centres.max(axis=0) + 0.5])
