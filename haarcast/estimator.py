"""The estimator for notebooks: arrays in, xarray out."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from itertools import chain
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import TypeAdapter

from haarcast import arguments, variance
from haarcast.arrays import Floats, Ints
from haarcast.calendar import steps_after
from haarcast.draws import draw_surface
from haarcast.matsuda.whittle import Surface
from haarcast.methods import known_method
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import FitResult, Options, method_named
from haarcast.observation.evidence import SourceValues
from haarcast.observation.families import FamilyName, family_named
from haarcast.observation.families.transform import FamilyLink
from haarcast.observation.transforms import transform_named
from haarcast.observations import Observations, as_places, distinct, precision_of
from haarcast.optimisation import Estimate
from haarcast.prediction import Prediction, join_predictions
from haarcast.screening.in_memory import screen_observations
from haarcast.screening.verdicts import Action
from haarcast.stand_ins.in_memory import fit_family
from haarcast.trend.bands import effect_table
from haarcast.trend.covariates import inseparable
from haarcast.trend.imputation import TOO_FAR


class Haarcast:
    """Kriging and forecasting of yearly values at planar places.

    Parameters
    ----------
    method : {"ensemble", "paper"}
        The default model, or that of Matsuda (2014).
    frames : int
        How many trees the default model averages. More are smoother and slower. It takes a share
        of them where held-out rows show that this will do.
    seed : int
        Chooses the frames and the rows held out for calibration.
    dynamics : {"ar1", "random_walk"}
        Whether a place's departures from the yearly mean fade over the years.
    surfaces : iterable of {"C", "d", "rho"}
        Which of Matsuda's parameters vary over space. Needs ``method="paper"``.
    screen : {"exclude", "flag", "off"}
        Whether gross errors, copied rows and strays are left out of the fit, only listed in
        `suspects`, or not looked for.
    threshold : float
        How many robust standard deviations make a gross error.
    local_kriging, boosting : "auto" or bool
        Force a part of the default model on or off. By default held-out rows decide.
    family : {"gaussian", "poisson", "negative_binomial", "binomial", "tweedie"}
        The law of the values: measurements, counts, clumped counts, positives out of some trials,
        or amounts with zeros. Predictions are in the values' own units under each.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x, y = np.tile(rng.random((2, 200)), 3)
    >>> year = np.repeat([2020, 2021, 2022], 200)
    >>> model = Haarcast().fit(x, y, 10 * x + rng.normal(0, 0.1, 600), year)
    >>> model.predict([0.3, 0.7], [0.5, 0.5])["mean"].sel(year=2022).round().values
    array([3., 7.])
    >>> dict(model.forecast(horizon=2).sizes)
    {'year': 2, 'place': 200}
    """

    def __init__(
        self,
        method: str = "ensemble",
        *,
        frames: int = 32,
        seed: int = 0,
        dynamics: Literal["ar1", "random_walk"] = "ar1",
        surfaces: Iterable[Surface] = (),
        screen: Action = "exclude",
        threshold: float = 8.0,
        local_kriging: Literal["auto"] | bool = "auto",
        boosting: Literal["auto"] | bool = "auto",
        family: FamilyName = "gaussian",
    ) -> None:
        if screen not in get_args(Action) or not 0 < threshold < np.inf:
            raise ValueError("screen must be 'exclude', 'flag' or 'off', and threshold positive")
        self._screen: tuple[Action, float] = screen, threshold
        if frames < 1 or seed < 0:
            raise ValueError("frames must be at least 1, and seed at least 0")
        given = Options(
            known_method(method), frames, seed, dynamics, tuple(surfaces), local_kriging, boosting
        )
        self._options = _OPTIONS.validate_python(asdict(given))
        if given.surfaces and method != "paper":
            raise ValueError("surfaces need method='paper'")
        if method != "ensemble" and True in (self._options.local_kriging, self._options.boosting):
            raise ValueError("local_kriging and boosting need method='ensemble'")
        if family not in get_args(FamilyName):
            raise ValueError(f"family must be one of {', '.join(get_args(FamilyName))}")
        if family != "gaussian" and method != "ensemble":
            raise ValueError("a family needs method='ensemble'")
        self._family = None if family == "gaussian" else family_named(family)
        self._fit: FitResult | None = None

    def fit(
        self,
        x: ArrayLike,
        y: ArrayLike,
        value: ArrayLike,
        year: ArrayLike | None = None,
        covariates: Mapping[str, Any] | None = None,
        *,
        standard_error: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Self:
        """Fit to one row for each observation.

        Parameters
        ----------
        x, y, value : array_like, shape (rows,)
            Planar coordinates and values, all finite. Some year must have two distinct places.
        year : array_like, shape (rows,), optional
            Whole numbers or dates. Without it, every row belongs to year 0.
        covariates : DataFrame or mapping of columns, shape (rows, covariates), optional
            Columns that are not numbers are categories. A row with a gap (NaN, None or pd.NA)
            is kept, and counts for less.
        standard_error : array_like, shape (rows,), optional
            Each value's own measurement error, on top of the noise that the model fits. A rough
            row then counts for less. Every one must be a finite number, and at least 0.
        exposure, trials : array_like, shape (rows,), optional
            The effort behind each count or amount, or under the binomial family the number that
            was tested. By default 1.

        Returns
        -------
        Haarcast
            This model, fitted.

        Examples
        --------
        >>> x, y, rooms = np.random.default_rng(0).random((3, 200))
        >>> model = Haarcast().fit(x, y, np.sin(x) + 2 * rooms, covariates={"rooms": rooms})
        >>> float(model.parameters.set_index("name").estimate["rooms"].round(1))
        2.0
        """
        x, y, value = arguments.finite(x=x, y=y, value=value)
        years = np.zeros(len(x), np.int64) if year is None else arguments.steps("year", year, x=x)
        columns = pd.DataFrame(covariates)
        terms = arguments.covariates_in(columns)
        design, kind = arguments.design(terms, columns, len(x)), method_named(self._options.method)
        data = Observations(
            x, y, years, value, design, precision_of(arguments.standard_errors(standard_error, x))
        )
        has_errors = standard_error is not None
        if refusal := kind.refusal(covariates=bool(terms), standard_errors=has_errors):
            raise ValueError(f"{refusal}: they need the ensemble method")
        size = arguments.sizes(family := self._family, x, exposure=exposure, trials=trials)
        if family and has_errors:
            raise ValueError("standard_error needs the gaussian family")
        rows = arguments.family_rows(family, value, size) if family else None
        screening = screen_observations(data, terms, *self._screen, rows)
        used = slice(None) if screening.used.all() else screening.used
        if rows is None:
            table, self._transform = InMemoryData(data.select(used)), transform_named("none")
            self._fit = table.fit(self._options)
        else:
            rough = rows.family.rough_linear(value, size)
            values = SourceValues(rough[used], value[used], 0 * years[used], size[used])
            found = fit_family(data.select(used), FamilyLink(rows.family), values, self._options)
            table, self._fit, self._transform = found
        self._table, self._covariates = table, terms
        self._suspects = screening.suspects
        self._last_year = data.select(screening.in_place & (years == table.data.year.max()))
        effects = self._fit.method.covariate_estimates(terms).get("covariates", ())
        of_covariates = *self._gap_warnings(design), *inseparable(effects)
        for message in (*screening.warnings, *self._fit.warnings, *of_covariates):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        if not self._fit.converged:
            warnings.warn("the fit did not converge", RuntimeWarning, stacklevel=2)
        return self

    def predict(
        self,
        x: ArrayLike,
        y: ArrayLike,
        years: ArrayLike | None = None,
        covariates: Mapping[str, Any] | None = None,
        *,
        coverage: float = 0.95,
        standard_error: ArrayLike | None = None,
        threshold: float | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Krige each place in each year.

        Parameters
        ----------
        x, y : array_like, shape (places,)
        years : array_like, shape (years,), optional
            By default, those with data. Others need two years of data or more.
        covariates : DataFrame or mapping of columns, shape (places, covariates), optional
            By default they are taken at their average. A gap widens that place's interval.
        coverage : float
            The share of new observations that the interval should hold.
        standard_error : array_like, shape (places,), optional
            The measurement error of a new observation at each place. By default it has none.
        threshold : float, optional
            A limit, in the units of the values.
        exposure, trials : array_like, shape (places,), optional
            Those of a new observation at each place, under a family. By default 1.

        Returns
        -------
        xarray.Dataset, dimensions (year, place)
            `mean`, `sd`, `lower` and `upper` of a new observation, and `sd_surface`, which
            leaves out the measurement error. With a threshold, `chance_above` is the chance that
            a new observation exceeds it. A family adds `chance_of_zero`.

        Examples
        --------
        >>> x, y = np.random.default_rng(0).random((2, 200))
        >>> Haarcast().fit(x, y, 10 * x).predict([0.5], [0.5])["mean"].round().values
        array([[5.]])
        """
        x, y, wanted, design = self._targets(x, y, years, covariates)
        errors = arguments.standard_errors(standard_error, x)
        if self._family and standard_error is not None:
            raise ValueError("standard_error needs the gaussian family")
        size = arguments.sizes(self._family, x, exposure=exposure, trials=trials)
        return self._predict(x, y, wanted, design, coverage, threshold, errors, size)

    def sample(
        self,
        x: ArrayLike,
        y: ArrayLike,
        years: ArrayLike | None = None,
        covariates: Mapping[str, Any] | None = None,
        *,
        draws: int = 200,
        seed: int = 0,
    ) -> xr.DataArray:
        """Draw the surface jointly over places and years, without the measurement error.

        Parameters
        ----------
        x, y, years, covariates
            As for `predict`. The years may lie ahead.
        draws : int
            How many surfaces.
        seed : int
            The same arguments give the same draws.

        Returns
        -------
        xarray.DataArray, dimensions (draw, year, place)
            Normal, with the `mean` and `sd_surface` that `predict` gives for average covariates.
            A place's own covariates move its mean. Under a family those are draws of the latent
            value, and the result is the mean rate that each gives.

        Examples
        --------
        The chance that over a third of a line lies above 5:

        >>> x, y, noise = np.random.default_rng(0).random((3, 200))
        >>> model = Haarcast().fit(x, y, 10 * x + noise)
        >>> surfaces = model.sample(np.linspace(0, 1, 50), np.full(50, 0.5))
        >>> float(((surfaces > 5).mean("place") > 1 / 3).mean())
        1.0
        """
        x, y, wanted, design = self._targets(x, y, years, covariates)
        if draws < 1 or seed < 0:
            raise ValueError("draws must be at least 1, and seed at least 0")
        fit, listed = self._fitted(), tuple(wanted.tolist())
        groups = list(self._table.predict(fit, x, y, listed))
        average = join_predictions([each.plain() for _, each in groups], axis=1)
        place, east, north = distinct(as_places(x, y))
        once = average.select(np.unique(place, return_index=True)[1])
        surfaces = draw_surface(
            fit.method, self._table.data, east, north, listed, once, draws, seed
        )
        surfaces = surfaces[place]
        if design is not None:
            own = np.hstack(
                [group.method.with_covariates(each, design).mean for group, each in groups]
            )
            surfaces += (own - average.mean)[:, None]
        if self._family:
            beside = Prediction(surfaces, np.zeros(1), average.noise_variance[:, None])
            surfaces = self._transform.expected_value(beside, fit.method.error_law)[0]
        labels = {"draw": np.arange(draws), "year": wanted, "x": ("place", x), "y": ("place", y)}
        return xr.DataArray(
            surfaces.transpose(1, 2, 0), labels, ("draw", "year", "place"), "surface"
        )

    def forecast(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        horizon: int = 1,
        covariates: Mapping[str, Any] | None = None,
        *,
        coverage: float = 0.95,
        threshold: float | None = None,
    ) -> xr.Dataset:
        """Forecast the years after the last.

        Parameters
        ----------
        x, y : array_like, shape (places,), optional
            By default, the last year's distinct places, with their own covariates.
        horizon : int
            How many years ahead.
        covariates, coverage, threshold
            As for `predict`.

        Returns
        -------
        xarray.Dataset, dimensions (year, place)
            As for `predict`. Under a family it is for an exposure of 1, or one trial. For other
            sizes, give `predict` the years ahead.

        Examples
        --------
        >>> x, y = np.tile(np.random.default_rng(0).random((2, 100)), 2)
        >>> model = Haarcast().fit(x, y, x + y, year=np.repeat([2020, 2021], 100))
        >>> model.forecast(horizon=2).year.values
        array([2022, 2023])
        """
        self._fitted()
        if horizon < 1 or (x is None) != (y is None):
            raise ValueError("give a horizon of at least 1, and both of x and y or neither")
        years = self._possible(steps_after(self._table.data.year.max(), horizon))
        if x is not None and y is not None:
            return self.predict(x, y, years, covariates, coverage=coverage, threshold=threshold)
        last = self._last_year
        sites = last.select(np.unique(distinct(as_places(last.x, last.y))[0], return_index=True)[1])
        return self._predict(
            sites.x,
            sites.y,
            years,
            sites.covariates,
            coverage,
            threshold,
            0 * sites.x,
            1 + 0 * sites.x,
        )

    @property
    def parameters(self) -> pd.DataFrame:
        """The estimates and their standard errors.

        Returns
        -------
        pandas.DataFrame, shape (estimates, 6)
            `name`, `estimate`, `standard_error`, `at_bound`, `year` and `cell_size`.

        Examples
        --------
        >>> x, y, value = np.random.default_rng(0).random((3, 200))
        >>> Haarcast("paper").fit(x, y, value).parameters.name.tolist()
        ['sigma2', 'C', 'd']
        """
        fit = self._fitted()
        rows = [
            *fit.estimates(),
            *chain(*fit.method.covariate_estimates(self._covariates).values()),
        ]
        rows += [Estimate(*each, np.nan) for each in self._transform.parameters.items()]
        if ahead := fit.for_forecasts():
            rows += [replace(each, name=f"forecast {each.name}") for each in ahead.estimates()]
        return pd.DataFrame(rows).rename(columns={"value": "estimate"})

    @property
    def effects(self) -> pd.DataFrame:
        """Each covariate's curve, or its categories' effects, with a 95% band.

        Returns
        -------
        pandas.DataFrame, shape (points, 7)
            The `covariate`; its `value` or its `category`; the `effect` there, measured from that
            covariate's average effect; and the effect's `sd`, `lower` and `upper`.

        Examples
        --------
        >>> x, y, depth, noise = np.random.default_rng(0).random((4, 300))
        >>> value = x + np.sin(np.pi * depth) + 0.1 * noise
        >>> curve = Haarcast().fit(x, y, value, covariates={"depth": depth}).effects
        >>> float(curve.value[curve.effect.idxmax()].round(1))
        0.5
        """
        return effect_table(self._fitted().method.effects, self._covariates)

    @property
    def suspects(self) -> pd.DataFrame:
        """The rows that the screen doubts.

        Returns
        -------
        pandas.DataFrame, shape (suspects, 9)
            `row`, the position among those given to `fit`, with its `year`, `x`, `y` and `value`;
            `expected` and `score` for a gross error; the `reason`; and whether the fit `used` it.

        Examples
        --------
        >>> x, y, value = np.random.default_rng(0).random((3, 200))
        >>> value[7] = -999
        >>> Haarcast().fit(x, y, value).suspects[["row", "reason", "used"]]
           row       reason   used
        0    7  gross error  False
        """
        self._fitted()
        return self._suspects.copy()

    def _fitted(self) -> FitResult:
        if self._fit is None:
            raise ValueError("call fit first")
        return self._fit

    def _targets(
        self, x: ArrayLike, y: ArrayLike, years: ArrayLike | None, given: Mapping[str, Any] | None
    ) -> tuple[Floats, Floats, Ints, Floats | None]:
        x, y = arguments.finite(x=x, y=y)
        self._fitted()
        design = None
        if given is not None:
            design = arguments.design(self._covariates, pd.DataFrame(given), len(x))
            for message in self._gap_warnings(design):
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        wanted = self._table.data.year if years is None else arguments.steps("years", years)
        return x, y, self._possible(np.unique(wanted)), design

    def _gap_warnings(self, design: Floats) -> Iterator[str]:
        too_far = self._fitted().method.effects.imputation.too_far(design)
        yield from arguments.gap_warnings(self._covariates, np.isnan(design), "missing")
        yield from arguments.gap_warnings(self._covariates, too_far, TOO_FAR)

    def _possible(self, years: Ints) -> Ints:
        if np.ptp(self._table.data.year) == 0 and (years != self._table.data.year[0]).any():
            raise ValueError("other years than the one fitted need two years of data or more")
        return years

    def _predict(
        self,
        x: Floats,
        y: Floats,
        years: Ints,
        design: Floats | None,
        coverage: float,
        threshold: float | None,
        errors: Floats,
        size: Floats,
    ) -> xr.Dataset:
        if not 0 < coverage < 1:
            raise ValueError("coverage must lie between 0 and 1")
        if threshold is not None and not np.isfinite(threshold):
            raise ValueError("threshold must be a finite number")
        if threshold is not None and not self._transform.accepts(np.array([threshold])).all():
            raise ValueError(f"threshold must be {self._transform.requirement}")
        parts = []
        for group, prediction in self._table.predict(self._fitted(), x, y, tuple(years.tolist())):
            own = prediction if design is None else group.method.with_covariates(prediction, design)
            own = variance.with_own_errors(own, errors[:, None] ** 2)
            law = group.method.error_law
            parts.append(
                self._transform.columns(own, law, coverage, threshold=threshold, size=size[:, None])
            )
        variables = {n: (("year", "place"), np.hstack([p[n] for p in parts]).T) for n in parts[0]}
        return xr.Dataset(variables, {"year": years, "x": ("place", x), "y": ("place", y)})


_OPTIONS = TypeAdapter(Options)
