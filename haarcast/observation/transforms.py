"""The transforms between the source's units and the scale that the model works on.

Every command checks its catalog with these classes, so NumPy is imported only where it is used.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, Self

if TYPE_CHECKING:
    from haarcast.arrays import Bools, Floats, Ints
    from haarcast.observation.evidence import Evidence, SourceValues
    from haarcast.prediction import ErrorLaw, Prediction

TransformName = Literal["none", "log", "log_return"]


@dataclass(frozen=True)
class Transform(ABC):
    """Maps measurements to the model's scale, and the model's results back."""

    name: ClassVar[TransformName]
    is_log: ClassVar[bool] = False
    """Whether differences on the model's scale are ratios in the source's units."""
    is_change: ClassVar[bool] = False
    """Whether the model's value is the change in a site's level since the step before."""
    has_expected_values: ClassVar[bool] = True
    """Whether a prediction alone gives a new measurement's mean in the source's units."""
    has_stand_ins: ClassVar[bool] = False
    """Whether every row needs a Gaussian stand-in, as a count does."""
    is_rate: ClassVar[bool] = False
    """Whether the model's value is the link of a rate. Predictions are then in the source's units,
    for some exposure or trials, and an index compares totals."""
    requirement: ClassVar[str] = "finite"
    """What `accepts` asks of a measurement, as a word for messages."""

    @property
    def lag(self) -> int:
        """How many earlier steps a value needs."""
        return int(self.is_change)

    @property
    def stored(self) -> str | dict[str, object]:
        """What the lock file keeps of it."""
        return self.name

    @property
    def parameters(self) -> dict[str, float]:
        """Those that are fitted, by name."""
        return {}

    def evidence(self, rows: SourceValues) -> Evidence:
        """Say what some rows show of their values on the model's scale."""
        from haarcast.observation.limits import Limits

        return Limits.of(rows.value, rows.censored, rows.floor)

    def starting_for(self, rows: SourceValues) -> Self:
        """Give any parameters their values to start a fit from."""
        return self

    def fitted_as(self, evidence: Evidence) -> Self:
        """Take any parameters from some evidence that has been fitted."""
        return self

    def columns(
        self,
        prediction: Prediction,
        law: ErrorLaw,
        coverage: float,
        *,
        threshold: float | None = None,
        size: Floats | float = 1.0,
        level: tuple[Floats, Floats] | None = None,
    ) -> dict[str, Floats]:
        """Turn a prediction of any shape into the columns that users get.

        `threshold` is in the source's units, and must pass `accepts`. `size` is the exposure or
        the trials, which only a family uses. Under `is_change`, figures in the source's units need
        `level`: the mean and sd of the level that the changes lead to.
        """
        import numpy as np

        figures = prediction.describe(law.reach(coverage))
        level = level if self.is_change else (prediction.mean, figures["sd"])
        if level is not None:
            original = self.original_figures(*level, law, coverage)
            figures |= {f"original_{name}": each for name, each in original.items()}
        if threshold is not None:
            mean, sd = level or (np.full(prediction.mean.shape, np.nan), figures["sd"])
            figures["chance_above"] = law.chance_above(self.level(np.array([threshold])), mean, sd)
        return figures

    @abstractmethod
    def units(self, quantity: str) -> str:
        """Name the units of the model's scale, given the name of what is measured."""

    @abstractmethod
    def accepts(self, original: Floats) -> Bools:
        """Tell which measurements can be transformed."""

    @abstractmethod
    def level(self, original: Floats) -> Floats:
        """Put measurements on the model's scale. Under `is_change`, values are steps of this."""

    @abstractmethod
    def level_error(self, original: Floats, standard_error: Floats) -> Floats:
        """Put measurements' standard errors on the model's scale, to first order."""

    @abstractmethod
    def without_excess(
        self, original: Floats, excess: Floats, size: Floats | float = 1.0
    ) -> Floats:
        """Lower measurements by amounts on the model's scale. Only a family uses their `size`."""

    @abstractmethod
    def to_original(self, level: Floats) -> Floats:
        """Turn levels back into the source's units. This undoes `level`."""

    def original_figures(
        self, level: Floats, sd: Floats, law: ErrorLaw, coverage: float
    ) -> dict[str, Floats]:
        """Describe a new measurement in the source's units, given the mean and sd of its level.

        The result is empty where `columns` has those units already.
        """
        return {}

    @abstractmethod
    def expected_value(self, prediction: Prediction, law: ErrorLaw) -> tuple[Floats, Floats]:
        """Give a new measurement's mean in the source's units, and its slope in the latent mean."""

    @abstractmethod
    def mean_interval(self, mean: Floats, sd: Floats, reach: float) -> tuple[Floats, Floats]:
        """Give the ends of an interval for an average of expected values.

        `sd` is that of its error to first order, and `reach` is a quantile of the normal law.
        """

    def index_weights(self, steps: Ints, base_step: int) -> Floats:
        """Give a row for each step, which turns the steps' means into the log of its index."""
        import numpy as np

        return np.asarray(np.eye(len(steps)) - (steps == base_step))


class Identity(Transform):
    """Leaves the values as they are."""

    name = "none"

    def units(self, quantity: str) -> str:
        return quantity

    def accepts(self, original: Floats) -> Bools:
        import numpy as np

        return np.isfinite(original)

    def level(self, original: Floats) -> Floats:
        return original

    def level_error(self, original: Floats, standard_error: Floats) -> Floats:
        return standard_error

    def without_excess(
        self, original: Floats, excess: Floats, size: Floats | float = 1.0
    ) -> Floats:
        return original - excess

    def to_original(self, level: Floats) -> Floats:
        return level

    def expected_value(self, prediction: Prediction, law: ErrorLaw) -> tuple[Floats, Floats]:
        import numpy as np

        return prediction.mean, np.ones(prediction.mean.shape)

    def mean_interval(self, mean: Floats, sd: Floats, reach: float) -> tuple[Floats, Floats]:
        return mean - reach * sd, mean + reach * sd

    def index_weights(self, steps: Ints, base_step: int) -> Floats:
        raise ValueError("An index needs values on a log scale.")


class Log(Transform):
    """Takes the natural logarithm.

    >>> import numpy as np
    >>> Log().level_error(np.array([200.0]), np.array([10.0]))
    array([0.05])
    """

    name: ClassVar[TransformName] = "log"
    is_log = True
    requirement = "positive"
    scale: ClassVar[float] = 1.0
    """What the logarithm is multiplied by."""

    def units(self, quantity: str) -> str:
        return f"log({quantity})"

    def accepts(self, original: Floats) -> Bools:
        return original > 0

    def level(self, original: Floats) -> Floats:
        import numpy as np

        return self.scale * np.log(original)

    def level_error(self, original: Floats, standard_error: Floats) -> Floats:
        return self.scale * standard_error / original

    def without_excess(
        self, original: Floats, excess: Floats, size: Floats | float = 1.0
    ) -> Floats:
        return original * self.to_original(-excess)

    def to_original(self, level: Floats) -> Floats:
        import numpy as np

        return np.exp(level / self.scale)

    def original_figures(
        self, level: Floats, sd: Floats, law: ErrorLaw, coverage: float
    ) -> dict[str, Floats]:
        import numpy as np

        log, log_sd = level / self.scale, sd / self.scale
        reach = law.reach(coverage) * log_sd
        logs = {"median": log, "mean": log + law.log_mean_factor(log_sd)}
        logs |= {"lower": log - reach, "upper": log + reach}
        with np.errstate(over="ignore"):
            return {name: np.exp(each) for name, each in logs.items()}

    def expected_value(self, prediction: Prediction, law: ErrorLaw) -> tuple[Floats, Floats]:
        import numpy as np

        log_factor = law.log_mean_factor(prediction.sd / self.scale)
        with np.errstate(over="ignore"):
            value = np.exp(prediction.mean / self.scale + log_factor)
        return value, value / self.scale

    def mean_interval(self, mean: Floats, sd: Floats, reach: float) -> tuple[Floats, Floats]:
        """Take the average to be lognormal, so that its median lies below its mean."""
        import numpy as np

        with np.errstate(all="ignore"):
            log_sd = sd / mean
            median = np.log(mean) - log_sd**2 / 2
            return np.exp(median - reach * log_sd), np.exp(median + reach * log_sd)


class LogReturn(Log):
    """Takes 100 times the change in a site's log value, as `returns.py` works it out.

    >>> import numpy as np
    >>> LogReturn().index_weights(np.arange(2001, 2004), 2002) * 100
    array([[ 0., -1.,  0.],
           [ 0.,  0.,  0.],
           [ 0.,  0.,  1.]])
    """

    name = "log_return"
    is_change = True
    has_expected_values = False
    scale = 100.0

    def units(self, quantity: str) -> str:
        return f"100 x yearly change in log({quantity})"

    def index_weights(self, steps: Ints, base_step: int) -> Floats:
        import numpy as np

        return (np.tri(len(steps)) - (steps <= base_step)) / self.scale


_TRANSFORMS: dict[str, Transform] = {each.name: each for each in (Identity(), Log(), LogReturn())}


def transform_named(name: str) -> Transform:
    """Look up a transform by its name in the catalog.

    >>> transform_named("log").units("price")
    'log(price)'
    """
    return _TRANSFORMS[name]
