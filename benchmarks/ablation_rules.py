"""The default model's corrections and special rules, each with a way to switch it off."""

from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from haarcast.calibration.holdout import HeldOut, Trial
from haarcast.multiscale import average, objective
from haarcast.multiscale.model import MultiscaleModel
from haarcast.trend import features, yearly_mean
from haarcast.trend.yearly_mean import YearlyMean
from haarcast.variance import VarianceFactors


class Rule(NamedTuple):
    name: str
    cases: str
    """The kinds of case that it can affect, or the cases' names."""
    switch: object
    """A context in which the rule is off."""


def set_to(name, value):
    return patch(f"haarcast.{name}", value)


def wrapped(owner, name, wrapper):
    """Replace a function by one that gets the original as its first argument."""
    original = getattr(owner, name)
    return patch.object(owner, name, lambda *given, **keys: wrapper(original, *given, **keys))


def without_series(kind):
    others = {each: prior for each, prior in yearly_mean.MODELS.items() if each is not kind}
    return set_to("trend.yearly_mean.MODELS", others)


def without_frame_noise(at, *given):
    held = at(*given)
    return held._replace(frame_noise=0 * held.frame_noise)


def without_own_fade(measure, *given):
    measured = measure(*given)
    return measured._replace(ahead=0 * measured.ahead)


def never_at_a_site(applied, factors, terms, **keys):
    return applied(factors, terms, **keys | {"at_site": False})


def never_in_a_hole(applied, factors, terms, **keys):
    return applied(replace(factors, usual_variance=1e9), terms, **keys)


def blind_features(design, numeric, around, *rest):
    nothing = type(around)._make(np.zeros_like(each) for each in around)
    return _features(design, numeric, nothing, *rest)


class Together:
    """Several switches as one."""

    def __init__(self, *switches):
        self.switches = switches

    def __enter__(self):
        for each in self.switches:
            each.start()

    def __exit__(self, *error):
        for each in self.switches:
            each.stop()


_features = features.features
PANELS = "tokyo changing-sites house-sales stations sales changing-noise"
HISTORIES = "stations sales changing-noise network-moves-east small-network"
PAIRS = "sites-in-close-pairs house-sales changing-sites"
RULES = [
    Rule("sharpening", "space", set_to("calibration.calibrate.choose_sharpness", lambda *_: 0.0)),
    Rule("a scale for each year", PANELS, patch.dict(objective._PLAIN_PRIORS, scale=(0.0, 1e-4))),
    Rule("coupling", PANELS, patch.dict(objective._PLAIN_PRIORS, coupling=(10.0, 1e-2))),
    Rule(
        "several frames in the likelihood",
        "few-sites small-network faint-signal stations",
        set_to("multiscale.fitting._MOST_FRAMES", 1),
    ),
    Rule("nugget taken as noise", "space", set_to("multiscale.objective._TOWARDS_NOISE", 0.0)),
    Rule(
        "equal values count once",
        "equal-readings",
        set_to("multiscale.fitting.without_equal_values", lambda rows: rows),
    ),
    Rule(
        "depth for dense towns",
        "town-and-country house-sales tokyo changing-sites",
        set_to("multiscale.levels.CLOSEST_SHARE", 0.5),
    ),
    Rule("tight groups are one site", PAIRS, set_to("multiscale.levels.GROUP_GAP", 99)),
    Rule(
        "held-out rows count by precision",
        "space",
        patch.object(HeldOut, "model_variance", property(lambda held: 1 + 0 * held.error)),
    ),
    Rule("allowance for few frames", "space", wrapped(Trial, "at", without_frame_noise)),
    Rule(
        "frames' disagreement",
        "space",
        set_to("variance.of_frames", lambda posterior, _: posterior),
    ),
    Rule("roughness", "space", set_to("calibration.intervals.ROUGHNESS_POWERS", np.zeros(1))),
    Rule("roughness fades over years", PANELS, set_to("multiscale.priors.ROUGHNESS_FADING", 1.0)),
    Rule("less roughness in holes", "space", set_to("variance.ROUGHNESS_IN_HOLES", 1.0)),
    Rule(
        "surface factor",
        "space",
        set_to("calibration.intervals.cover_sites", lambda factors, _: factors),
    ),
    Rule("that factor spares the noise", "space", set_to("variance.SURFACE_ALONE", (1.0, 1.0))),
    Rule(
        "no narrowing at a site",
        f"{HISTORIES} faint-signal",
        wrapped(VarianceFactors, "applied", never_at_a_site),
    ),
    Rule(
        "sites' factors fade in holes",
        "space",
        wrapped(VarianceFactors, "applied", never_in_a_hole),
    ),
    Rule("hole factor", "space", set_to("calibration.intervals.IN_A_HOLE", np.inf)),
    Rule(
        "small-sample allowance",
        "few-sites small-network stations",
        set_to("calibration.calibrate.OPTIMISM", 0.0),
    ),
    Rule("heavy tails", "space", set_to("calibration.intervals.TAIL_WEIGHTS", np.zeros(1))),
    Rule("gain in the joint law", "areas", set_to("calibration.joint_gains.TREES_GAIN", 1.0)),
    Rule("local kriging", "space", set_to("calibration.blending._WORTH_A_FIT", np.inf)),
    Rule(
        "no weight by chance",
        "space errors",
        set_to("calibration.blending.weight_of_trees", lambda loss, _: loss.best),
    ),
    Rule(
        "site means kriged apart",
        PANELS,
        set_to("calibration.local_fits.fit_of_changes", lambda *_: None),
    ),
    Rule(
        "kriging in the surface's units",
        PANELS,
        patch.object(MultiscaleModel, "surface_gains", lambda _, years: np.ones(len(years))),
    ),
    Rule("close pairs merged", PAIRS, set_to("calibration.local_fits.MERGE_DISTANCE", 0.0)),
    Rule(
        "more neighbours if very smooth",
        "exact-field smooth-field cloud-gaps",
        set_to("calibration.blending.VERY_SMOOTH", 0.0),
    ),
    Rule("neighbours of the year", PANELS, set_to("local.model.OF_THE_YEAR", 0)),
    Rule("precise neighbours", "errors", set_to("local.fitting.PRECISE_SHARE", 0.0)),
    Rule(
        "thinned neighbours in holes",
        "exact-field smooth-field rough-field cloud-gaps",
        set_to("local.neighbourhoods._HOLE", (2.0, 3.0)),
    ),
    Rule(
        "kriging lasts into other years",
        HISTORIES,
        set_to(
            "methods.ensemble_tile.lasting_shares",
            lambda window: 1.0 * np.isin(window.predicted, window.observed),
        ),
    ),
    Rule(
        "trees alone at a site with a history",
        f"{HISTORIES} curved-effect",
        set_to("methods.ensemble_tile.YEARS_OF_A_HISTORY", 1000),
    ),
    Rule(
        "trees alone far outside",
        "beyond-the-data",
        set_to("methods.ensemble_tile.near_the_domain", lambda _, x, y: np.ones(len(x))),
    ),
    Rule("boosting", "covariates", set_to("calibration.calibrate.FEWEST_ROWS", np.inf)),
    Rule(
        "boosting sees the neighbours",
        "covariates",
        Together(
            set_to("calibration.boosting.features", blind_features),
            set_to("methods.ensemble_tile.features", blind_features),
        ),
    ),
    Rule(
        "boosting shrinks the noise",
        "covariates",
        set_to("calibration.calibrate.LEAST_UNEXPLAINED", 1.0),
    ),
    Rule(
        "a site absorbs its correction",
        "narrow-rule",
        set_to("methods.ensemble_tile.absorbed_share", lambda terms, _: 0 * terms.space),
    ),
    Rule(
        "average over fixed places",
        "forecast",
        set_to(
            "multiscale.average._average", lambda window, _: np.zeros(len(window.columns.years))
        ),
    ),
    Rule(
        "open yearly means are smoothed",
        "halves-take-turns network-moves-east small-network sales",
        set_to("multiscale.average.MATTERS", np.inf),
    ),
    Rule(
        "correlated errors of yearly means",
        "halves-take-turns network-moves-east small-network sales",
        wrapped(
            YearlyMean, "infer", lambda infer, series, year: infer(replace(series, recent=()), year)
        ),
    ),
    Rule("faint mixes get no effect", "designs", set_to("trend.regression.FAINT_ROWS", 0.0)),
    Rule("two rows for each slope", "designs", set_to("trend.regression.ROWS_PER_SLOPE", 1)),
    Rule("curves", "covariates", set_to("trend.curves.PIECES", 0)),
    Rule("products", "covariates", set_to("trend.products.MOST_PRODUCTS", 0)),
    Rule("straight unless clearly not", "designs gaps", set_to("trend.smoothing.EVIDENCE", -9.0)),
    Rule("far values are gaps", "curved-effect", set_to("trend.imputation.FURTHEST", np.inf)),
    Rule("indicators of gaps", "gaps", set_to("trend.imputation.FEWEST_GAPS", np.inf)),
    Rule("lasting gaps", "gaps", set_to("trend.imputation.LASTING", 2.0)),
    Rule(
        "gaps undo boosting's gain",
        "narrow-rule",
        set_to("variance.with_boosting_lost", lambda prediction, *_: prediction),
    ),
    Rule("trees leave the mean alone", "forecast", wrapped(average, "_measure", without_own_fade)),
    Rule(
        "shared shocks count once",
        "stations sales areas",
        set_to(
            "multiscale.average._sharing_chances",
            lambda model, _: (0.0,) * len(model.profile.yearly),
        ),
    ),
    Rule("calming mean", "forecast", without_series(yearly_mean.calming_walk)),
    Rule("turbulent mean", "forecast", without_series(yearly_mean.turbulent_walk)),
    Rule("reverting mean", "forecast", without_series(yearly_mean.reverting)),
    Rule("drifting mean", "forecast", without_series(yearly_mean.drifting_walk)),
    Rule("mean with momentum", "forecast", without_series(yearly_mean.with_momentum)),
    Rule("recent years alone", "forecast", set_to("multiscale.forecast_fit.OTHER_SCALE", np.inf)),
    Rule(
        "earlier years are still read",
        "forecast",
        set_to("methods.ensemble.with_earlier_years", lambda recent, *_: recent),
    ),
    Rule(
        "the whole record's mean", "forecast", set_to("trend.yearly_mean.WHOLE_RECORD_SHARE", 0.0)
    ),
    Rule(
        "the last map's share",
        "forecast",
        set_to("multiscale.forecast_fit.choose_last_map_share", lambda *_: 0.0),
    ),
    Rule("an even share first", "forecast", set_to("multiscale.backtest.FLATTERY", -np.inf)),
    Rule("local trends", "forecast", set_to("methods.ensemble.with_trends", lambda fit: fit)),
    Rule(
        "trends with level scales",
        "forecast",
        set_to("multiscale.forecast_fit.STEADY_TILT", np.inf),
    ),
]
