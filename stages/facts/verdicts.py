"""How the model compares with the best baseline, as facts and in words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from haarcast.evaluation.scores import NOMINAL_COVERAGE, Scores
from haarcast.methods import METHODS

MODEL = "model"
ROLLING_ORIGINS = "rolling_origins"

_FAIR_COVERAGE = (0.90, 0.98)


@dataclass(frozen=True)
class Verdict:
    """Baselines are ranked over all years, by RMSE or under a family by deviance."""

    rows: int
    rmse: float
    pattern_rmse: float
    coverage: float
    baseline: str
    baseline_rmse: float
    baseline_pattern_rmse: float
    baseline_wins: bool
    intervals: str
    """`fair`, `too narrow` or `too wide`."""
    better_crps: tuple[str, ...]
    """The baselines whose CRPS is below the model's."""
    other_methods: Mapping[str, float]
    """The RMSE that each other value of `stages.fit.method` gives."""
    deviance: float | None = None
    baseline_deviance: float | None = None
    sum_ratio: float | None = None
    """The model's predicted sum over the observed one. Only a family has these three."""

    @classmethod
    def of(cls, scores: Mapping[str, Scores]) -> "Verdict":
        baselines = [name for name in scores if name not in (MODEL, *METHODS)]
        name = min(baselines, key=lambda name: _loss(scores[name]))
        model, best = scores[MODEL], scores[name]
        coverage = model.coverage or 0.0
        return cls(
            rows=model.rows,
            rmse=model.rmse,
            pattern_rmse=model.pattern_rmse,
            coverage=coverage,
            baseline=name,
            baseline_rmse=best.rmse,
            baseline_pattern_rmse=best.pattern_rmse,
            baseline_wins=_is_lower(_loss(best), _loss(model)),
            intervals=_judge_intervals(coverage, model.rows),
            better_crps=tuple(key for key in baselines if _is_lower(scores[key].crps, model.crps)),
            other_methods={key: scores[key].rmse for key in METHODS if key in scores},
            deviance=model.deviance,
            baseline_deviance=best.deviance,
            sum_ratio=model.sum_ratio,
        )

    @property
    def measure(self) -> str:
        """The name of the score that decides."""
        return "RMSE" if self.deviance is None else "deviance"

    @property
    def loss(self) -> float:
        """The model's value of that score."""
        return self.rmse if self.deviance is None else self.deviance

    @property
    def baseline_loss(self) -> float:
        return self.baseline_rmse if self.baseline_deviance is None else self.baseline_deviance

    def in_words(self, scheme: str) -> str:
        sentences = [
            f"{scheme.replace('_', ' ').capitalize()}, {self.rows:,} rows:",
            self._contest(),
        ]
        if self.sum_ratio is not None:
            sentences.append(f"It predicts {self.sum_ratio:.3g} times the observed sum.")
        if scheme == ROLLING_ORIGINS and self.deviance is None:
            sentences.append(
                f"Without each year's mean error, the model has {self.pattern_rmse:.4g} and the "
                f"baseline {self.baseline_pattern_rmse:.4g}."
            )
        if self.better_crps:
            sentences.append(f"On CRPS the model loses to {' and '.join(self.better_crps)}.")
        others = [f"With method: {n}, the RMSE is {e:.4g}." for n, e in self.other_methods.items()]
        return " ".join([*self._warnings(), *sentences, self._coverage(), *others])

    def _warnings(self) -> list[str]:
        troubles = {
            "A BASELINE WINS.": self.baseline_wins,
            "A BASELINE WINS ON CRPS.": self.better_crps and not self.baseline_wins,
            f"INTERVALS ARE {self.intervals.upper()}.": self.intervals != "fair",
        }
        return [warning for warning, holds in troubles.items() if holds]

    def _contest(self) -> str:
        relation = "loses to" if self.baseline_wins else "beats"
        if math.isclose(self.loss, self.baseline_loss):
            relation = "ties with"
        return (
            f"the model {relation} the best baseline, {self.baseline}, with {self.measure} "
            f"{self.loss:.4g} against {self.baseline_loss:.4g}."
        )

    def _coverage(self) -> str:
        how = "" if self.deviance is None else ", by randomised quantile residuals"
        return f"The model's {NOMINAL_COVERAGE:.0%} intervals cover {self.coverage:.1%}{how}."


def _loss(scores: Scores) -> float:
    return scores.rmse if scores.deviance is None else scores.deviance


def _is_lower(loss: float | None, other: float | None) -> bool:
    """By more than rounding."""
    return loss is not None and other is not None and loss < other and not math.isclose(loss, other)


def _judge_intervals(coverage: float, rows: int) -> str:
    """A few rows can stray far from the nominal share by chance alone."""
    chance = 2 * math.sqrt(NOMINAL_COVERAGE * (1 - NOMINAL_COVERAGE) / rows)
    if coverage < min(_FAIR_COVERAGE[0], NOMINAL_COVERAGE - chance):
        return "too narrow"
    return "too wide" if coverage > max(_FAIR_COVERAGE[1], NOMINAL_COVERAGE + chance) else "fair"
