"""Does a model get the spread and the tails of the returns right, and not only their mean?

The logging policy, run in the model, must give the logged returns. The target, run in it, must give
what the weights do, wherever those have enough episodes to say. Axes: B returns in a sample.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.estimators.distribution import ModelSamples, ReturnSample
from ope.spaces import Array

# From a sample and a return, to (B,) values whose mean is compared.
Measure: TypeAlias = Callable[[ReturnSample, float], Array]

_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


class Gap(NamedTuple):
    """A mean in the model, beside the same in a reference."""

    what: str  # for a sentence
    modeled: float
    observed: float
    noise: float  # the standard error of their difference

    @property
    def errors(self) -> float:
        size = abs(self.modeled - self.observed)
        return size / self.noise if self.noise else 0.0

    @property
    def relative(self) -> float:
        return abs(self.modeled - self.observed) / max(self.modeled, self.observed)

    @property
    def excess_variance(self) -> float:
        """The part of its square that noise does not explain."""
        return max((self.modeled - self.observed) ** 2 - self.noise**2, 0.0)


@dataclass(frozen=True, eq=False)
class SpreadCheck:
    model: ModelSamples
    logged: ReturnSample
    weighted: ReturnSample | None  # None if the weights are unreliable
    weights_are_sound: bool

    def concerns(self, *more_levels: float) -> list[Concern]:
        """From the worst gap of each kind, at quantiles across the range and at these."""
        levels = (*_LEVELS, *more_levels)
        return [*self._against_the_log(levels), *self._against_the_weights(levels)]

    def misfit_of_share(self, level: float) -> float:
        """The model's squared error for the logging policy near this level, over p (1 - p)."""
        x = self.logged.quantile(level)
        gap = _gap("", self.model.behavior, self.logged, ReturnSample.at_most, x)
        share = (gap.modeled + gap.observed) / 2
        return gap.excess_variance / (share * (1 - share)) if 0 < share < 1 else 0.0

    def misfit_of_cvar(self, level: float) -> float:
        """The model's squared error in the logging policy's CVaR."""
        x = self.logged.quantile(level)
        gap = _gap("", self.model.behavior, self.logged, ReturnSample.shortfall, x)
        return gap.excess_variance / level**2

    def _against_the_log(self, levels: tuple[float, ...]) -> Iterator[Concern]:
        """A small misfit only widens the intervals, as a large log shows one in any model."""
        gaps = _clear_gaps(self.model.behavior, self.logged, levels)
        worst = max(gaps, key=lambda gap: gap.relative, default=None)
        limits = thresholds.SPREAD_MISFIT
        if worst is not None and worst.relative > limits.caution:
            yield Concern(
                Level.UNRELIABLE if worst.relative > limits.unreliable else Level.CAUTION,
                f"The model misses the spread of the returns: for the logging policy, {worst.what} "
                f"is {worst.modeled:.3g} in the model and {worst.observed:.3g} in the log. Log "
                "whatever makes some episodes better than others throughout, or log a policy "
                "closer to the target.",
            )

    def _against_the_weights(self, levels: tuple[float, ...]) -> Iterator[Concern]:
        if self.weighted is None:
            return
        gaps = _clear_gaps(self.model.target, self.weighted, levels)
        worst = max(gaps, key=lambda gap: gap.errors, default=None)
        if worst is not None:
            yield Concern(
                Level.UNRELIABLE if self.weights_are_sound else Level.CAUTION,
                f"The model and the weights disagree by more than chance explains: {worst.what} is "
                f"{worst.modeled:.3g} in the model and {worst.observed:.3g} by the weights, which "
                "assume less. Log a policy closer to the target.",
            )


def _clear_gaps(
    model: ReturnSample, reference: ReturnSample, levels: tuple[float, ...]
) -> Iterator[Gap]:
    """At those of the reference's quantiles that have enough of its episodes beyond them."""
    for level in levels:
        if min(level, 1 - level) * reference.ess < thresholds.TAIL_TO_COMPARE:
            continue
        x = reference.quantile(level)
        measures: dict[str, Measure] = {}
        if level <= 0.5:
            measures[f"the chance of a return below {x:.4g}"] = ReturnSample.below
            measures[f"the chance of a return of {x:.4g} or less"] = ReturnSample.at_most
            measures[f"the mean shortfall from {x:.4g}"] = ReturnSample.shortfall
        if level >= 0.5:
            measures[f"the chance of a return above {x:.4g}"] = _above
            measures[f"the chance of a return of {x:.4g} or more"] = _at_least
            measures[f"the mean surplus over {x:.4g}"] = ReturnSample.surplus
        for what, measure in measures.items():
            gap = _gap(what, model, reference, measure, x)
            if gap.errors > thresholds.SPREAD_ERRORS:
                yield gap


def _gap(
    what: str, model: ReturnSample, reference: ReturnSample, measure: Measure, x: float
) -> Gap:
    """A reference that lacks a tail by chance shows no noise there, so the model's counts too."""
    values = measure(model, x)
    modeled, observed = model.average(values), reference.average(measure(reference, x))
    if_model_is_right = float(model.shares @ (values - modeled.value) ** 2) / reference.ess
    variance = max(observed.moments.variance, if_model_is_right) + modeled.moments.variance
    return Gap(what, modeled.value, observed.value, float(np.sqrt(variance)))


def _above(sample: ReturnSample, x: float) -> Array:
    return ~sample.at_most(x)


def _at_least(sample: ReturnSample, x: float) -> Array:
    return ~sample.below(x)
