"""The `source:` block of the catalog."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from haarcast.observation.families import FamilyName, family_named
from haarcast.observation.transforms import Transform, TransformName, transform_named
from stages.columns import LAST_YEAR, ORIGINAL_ERROR, SIZE, STANDARD_ERROR, censored_column
from stages.contract import Settings
from stages.readers.boundary import BoundaryFile
from stages.readers.header import YEAR
from stages.readers.map_covariates import CovariateFiles
from stages.readers.reading import Reading, SiteFile

if TYPE_CHECKING:
    from haarcast.observation.families.base import Family

UNCHOSEN = "<choose>"
"""What `haarcast init` writes for a column that it is unsure of."""
ANY_VALUE = "*"
"""Under `where`, this keeps every row, and says that they belong together."""

# A covariate keeps its name in `readings`, in `points` and beside the predictions.
_OUR_COLUMNS = frozenset(
    {"site", "year", "x", "y", "value", "original", "east", "north", "file", "line"}
    | {"target_row", "mean", "sd", "lower", "upper"}
)

_MLIT_COLUMNS = {"x": "lon", "y": "lat", "value": "price", "year": "year", "site": "site"}

Year = Annotated[int, Field(ge=0, le=LAST_YEAR)]


def is_reserved(covariate: str) -> bool:
    return covariate in _OUR_COLUMNS or covariate.startswith("_")


def _as_cell(value: Any) -> Any:
    """A value under `where` as text. Null stands for an empty cell."""
    return "" if value is None else str(value) if isinstance(value, int | float) else value


class Columns(Settings):
    """The source's name for the column in each role."""

    x: str = "x"
    """The longitude or easting."""
    y: str = "y"
    """The latitude or northing."""
    value: str
    """What is measured. With `{year}` in the name, a column for each year."""
    year: str | None = None
    """A year or a date. Without it, each file is one period."""
    site: str | None = None
    """An id that follows a site over the years."""
    standard_error: str | None = None
    """Each row's own measurement error, in the value's units. It may have `{year}` in its name if
    `value` does."""
    exposure: str | None = None
    """Under a `family`, the effort behind a count or an amount, such as the area swept. By default
    1. It may have `{year}` in its name if `value` does."""
    trials: str | None = None
    """Under the `binomial` family, the number tested. By default 1, for presence and absence. It
    may have `{year}` in its name if `value` does."""

    @property
    def size(self) -> str | None:
        """The column of the exposure or the trials."""
        return self.exposure or self.trials

    @property
    def by_role(self) -> dict[str, str]:
        return self.model_dump(exclude_none=True)

    @property
    def is_wide(self) -> bool:
        """Whether `value` names one column for each year."""
        return YEAR in self.value

    @property
    def measured(self) -> dict[str, str]:
        """The names of the value and of the numbers that go with each value, by role."""
        roles = "value", "standard_error", "exposure", "trials"
        return {role: name for role in roles if (name := getattr(self, role))}

    def in_year(self, digits: str) -> Self:
        """Name the columns that a wide table has for the year with these digits."""
        names = {role: name.replace(YEAR, digits) for role, name in self.measured.items()}
        return self.model_copy(update=names)

    @property
    def quantity(self) -> str:
        """What is measured, for labels."""
        if not self.is_wide:
            is_position = self.value.isdigit() and len(self.value) < 4
            return f"column {self.value}" if is_position else self.value
        return (
            " ".join(filter(None, (part.strip(" _-.") for part in self.value.split(YEAR))))
            or "value"
        )

    @field_validator("*")
    @classmethod
    def _is_chosen(cls, name: str | None) -> str | None:
        if name == UNCHOSEN:
            raise ValueError(f"replace {UNCHOSEN} with a column. The comment there lists some")
        return name

    @model_validator(mode="after")
    def _year_has_one_place(self) -> Self:
        if self.value.count(YEAR) + (self.year is not None) > 1:
            raise ValueError(f"give the year once: as {YEAR} in value, or as the column year")
        return self

    @model_validator(mode="after")
    def _errors_and_sizes_have_their_own_columns(self) -> Self:
        for role, name in self.measured.items():
            if role == "value":
                continue
            if name in (self.x, self.y, self.value, self.year, self.site):
                raise ValueError(f"{role} names '{name}', which has another role")
            if name.count(YEAR) > self.is_wide:
                raise ValueError(f"{role} can hold {YEAR} only once, and only if value does")
        return self

    @model_validator(mode="after")
    def _axes_differ(self) -> Self:
        if self.x == self.y:
            raise ValueError(f"x and y both name the column '{self.x}'")
        return self


class Source(Reading):
    """Where the measurements are and how to read them."""

    path: str | Annotated[tuple[str, ...], Field(min_length=1)]
    """A file, folder or pattern, or a list of them."""
    format: Literal["mlit"] | None = None
    """For Japan's official land prices, which need no `columns`."""
    columns: Columns
    """The column in each role."""
    sites: SiteFile | None = None
    """A table of sites, for rows that have an id and no coordinates: a path or a block."""
    crs: str | None = None
    """Any system that PROJ knows. By default the files' own, or else plain planar numbers."""
    transform: TransformName = "none"
    """`log_return` is 100 times a site's yearly change in log value."""
    family: FamilyName = "gaussian"
    """The law of the values: `poisson` or `negative_binomial` for counts, `binomial` for positives
    out of some trials, and `tweedie` for amounts with zeros. These four take no `transform`."""
    years: tuple[Year, Year] | None = None
    """The first and last year to keep, after the transform."""
    where: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)
    """For each of some columns, the value or list of values of the rows to keep. `"*"` is any."""
    bounds: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = None
    """The west, south, east and north of the places to keep, in the source's coordinates."""
    covariates: tuple[str, ...] = ()
    """Columns that help to predict the value."""
    categorical: tuple[str, ...] = ()
    """Those covariates whose numbers are codes."""
    # These two are no part of what `ingest` is built from. The catalog hands them to their stages.
    boundary: BoundaryFile | None = Field(default=None, exclude=True)
    """Polygons that maps fill and stop at, and the default area: a vector file in any system."""
    map_covariates: CovariateFiles | None = Field(default=None, exclude=True)
    """The covariates on maps: a raster or table, or a block with one for each covariate."""
    missing: tuple[FiniteFloat | str, ...] = ()
    """Numbers or words that mean no data in a coordinate, value, error, size or covariate."""
    max_rejected: float = Field(default=0.2, ge=0, le=1)
    """The share of faulty rows beyond which the run stops."""

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path,) if isinstance(self.path, str) else self.path

    @property
    def law(self) -> "Family | None":
        """The family that the key `family` names, or None for Gaussian values."""
        return None if self.family == "gaussian" else family_named(self.family)

    @property
    def transformation(self) -> Transform:
        """What lies between the source's units and the model's: a transform, or a family's link."""
        if law := self.law:
            from haarcast.observation.families.transform import FamilyLink

            return FamilyLink(law)
        return transform_named(self.transform)

    @property
    def column_names(self) -> list[str]:
        """Every column to read, once."""
        return list(dict.fromkeys([*self.columns.by_role.values(), *self.covariates, *self.where]))

    @property
    def number_names(self) -> list[str]:
        """The columns that show the decimal mark. Ids, codes and dates only look like numbers."""
        covariates = (name for name in self.covariates if name not in self.categorical)
        return [self.columns.x, self.columns.y, *self.columns.measured.values(), *covariates]

    @property
    def censored_column(self) -> str:
        return censored_column(self.covariates)

    @property
    def error_columns(self) -> tuple[str, ...]:
        """The columns of `points` that hold the rows' own errors, if the source states any."""
        return (STANDARD_ERROR, ORIGINAL_ERROR) if self.columns.standard_error else ()

    @property
    def size_columns(self) -> tuple[str, ...]:
        """The column of `points` that holds the exposure or trials, if there is a family."""
        return (SIZE,) if self.law else ()

    @property
    def years_read(self) -> tuple[int, int]:
        """The first and last year needed. A return also needs the year before it."""
        first, last = self.years or (0, LAST_YEAR)
        return first - self.transformation.lag, last

    @model_validator(mode="before")
    @classmethod
    def _format_gives_columns(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("format") and not keys.get("columns"):
            return keys | {"columns": _MLIT_COLUMNS}
        return keys

    @model_validator(mode="before")
    @classmethod
    def _positions_are_names(cls, keys: Any) -> Any:
        """A number names a column only without a header, where it cannot be matched with data."""
        if not isinstance(keys, dict):
            return keys
        sites = keys.get("sites")
        blocks = (keys, sites) if isinstance(sites, dict) else (keys,)
        lacks_header = any(block.get("header") is False for block in blocks)

        def named(name: Any) -> Any:
            if type(name) is int and not lacks_header:
                raise ValueError(
                    f"to name a column by its position, such as {name}, set header to false. "
                    "If that is its name, put it in quotes"
                )
            return str(name) if type(name) is int else name

        keys = dict(keys)
        if isinstance(columns := keys.get("columns"), dict):
            keys["columns"] = {role: named(name) for role, name in columns.items()}
        for key in ("covariates", "categorical"):
            if isinstance(keys.get(key), list | tuple):
                keys[key] = [named(name) for name in keys[key]]
        return keys

    @field_validator("where", mode="before")
    @classmethod
    def _values_are_text(cls, where: Any) -> Any:
        if not isinstance(where, dict):
            return {} if where is None else where
        return {
            str(name): [
                _as_cell(each) for each in (kept if isinstance(kept, list | tuple) else [kept])
            ]
            for name, kept in where.items()
        }

    @field_validator("bounds")
    @classmethod
    def _bounds_are_in_order(cls, bounds: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if bounds and (bounds[1] >= bounds[3] or bounds[0] == bounds[2]):
            raise ValueError("give [west, south, east, north], with the south below the north")
        return bounds

    @model_validator(mode="after")
    def _columns_can_be_told_apart(self) -> Self:
        columns = self.columns
        if columns.is_wide and not self.header:
            raise ValueError(f"{YEAR} is found in a header, so header cannot be false")
        shared = {columns.x, columns.y} & {columns.value, columns.year, columns.site}
        if self.sites and shared:
            raise ValueError(
                f"'{shared.pop()}' names both a coordinate in sites and a column of the rows. "
                "Give one of the files a header that sets them apart"
            )
        return self

    @model_validator(mode="after")
    def _family_suits_the_other_keys(self) -> Self:
        law, columns = self.law, self.columns
        for role in sorted({"exposure", "trials"} & columns.measured.keys()):
            if law is None:
                choice = "binomial" if role == "trials" else "poisson, negative_binomial or tweedie"
                raise ValueError(f"columns.{role} needs a family, so set family to {choice}")
            if role != law.size_role:
                raise ValueError(
                    f"the {law.name} family takes columns.{law.size_role}, not columns.{role}"
                )
        if law and self.transform != "none":
            raise ValueError(
                f"the {law.name} family has its own {law.link_name} link, and takes the values as "
                f"they are. Remove `transform: {self.transform}`, or remove family"
            )
        if law and any(code in (0, "0") for code in self.missing):
            raise ValueError(
                f"under the {law.name} family a zero is a value, and the rates would be too high "
                "without them. Take 0 out of missing"
            )
        if law and columns.standard_error:
            raise ValueError(
                f"the {law.name} family works out each row's error itself. Remove "
                "columns.standard_error, or remove family"
            )
        return self

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.transformation.is_change and self.columns.site is None:
            raise ValueError(
                f"{self.transform} follows each site over the years, so set columns.site"
            )
        if self.sites and self.columns.site is None:
            raise ValueError("sites is matched with the rows by their ids, so set columns.site")
        if self.years and self.years[0] > self.years[1]:
            raise ValueError("years must be [first, last], with the earlier year first")
        for name in self.categorical:
            if name not in self.covariates:
                raise ValueError(f"'{name}' is under categorical, so list it under covariates too")
        return self

    @model_validator(mode="after")
    def _maps_have_the_same_covariates(self) -> Self:
        if self.map_covariates and not self.covariates:
            raise ValueError("map_covariates gives the covariates on maps, so set covariates")
        for name in self.map_covariates if isinstance(self.map_covariates, dict) else ():
            if name not in self.covariates:
                raise ValueError(f"'{name}' is under map_covariates, but is not one of covariates")
        return self

    @model_validator(mode="after")
    def _covariates_are_their_own(self) -> Self:
        for name in self.covariates:
            if is_reserved(name) or name in self.error_columns:
                raise ValueError(f"the covariate name '{name}' is reserved; rename that column")
            if name in (*self.columns.measured.values(), self.columns.year, self.columns.site):
                raise ValueError(f"'{name}' has a role under columns, so it cannot be a covariate")
            if self.covariates.count(name) > 1:
                raise ValueError(f"the covariate '{name}' is listed twice")
        return self
