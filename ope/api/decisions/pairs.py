"""Subtract two estimates from the same episodes, so that the noise which they share cancels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ope.api.solving import Solution
from ope.diagnostics import thresholds
from ope.diagnostics.intervals import Margins, t_margins
from ope.diagnostics.verdicts import VERDICTS, Verdict
from ope.estimators.moments import Moments
from ope.results.difference import Difference
from ope.results.words import LOGGED, logged_interval
from ope.spaces import Array

TARGET = "target"


@dataclass(frozen=True, eq=False)
class Side:
    """One policy's value: an estimate, or for the logging policy the mean return."""

    name: str
    value: float
    stderr: float
    interval: tuple[float, float]
    verdict: Verdict
    confidence: float
    influence: Array | None  # of each episode, or of each subject; a log on disk keeps none
    extra_variance: float = 0.0
    estimator: str = ""
    fit_errors: Array | None = None  # (M,)

    @property
    def margins(self) -> Margins:
        return Margins(self.value - self.interval[0], self.interval[1] - self.value)

    @property
    def has_no_spread(self) -> bool:
        """If so, its interval is only for what no episode showed, and pairing cannot narrow it."""
        return self.stderr < thresholds.COARSE_ROUNDING * (self.interval[1] - self.interval[0])

    @cached_property
    def excess(self) -> Margins:
        """How far its interval reaches beyond its noise, as when it allows for a bias."""
        if self.influence is None or self.has_no_spread or self.name == LOGGED:
            return Margins(0.0, 0.0)
        noise = t_margins(Moments.of(self.influence), self.extra_variance, self.confidence)
        below, above = self.margins
        return Margins(max(below - noise.below, 0.0), max(above - noise.above, 0.0))

    def shared_variance(self, other: "Side") -> float:
        """The part of `extra_variance` that is common to both, where the same fits served them."""
        if self.estimator != other.estimator or self.fit_errors is None or other.fit_errors is None:
            return 0.0
        return float(self.fit_errors @ other.fit_errors)


@dataclass(frozen=True, eq=False)
class Pair:
    """`first` minus `second`. Unless both have influences, their intervals' margins add up."""

    first: Side
    second: Side

    @property
    def value(self) -> float:
        return self.first.value - self.second.value

    @cached_property
    def moments(self) -> Moments | None:
        """Of the differences of the influences, or None if the two cannot be paired."""
        a, b = self.first, self.second
        if a.influence is None or b.influence is None or not np.isfinite(a.stderr + b.stderr):
            return None
        return Moments.of(a.influence - b.influence)

    @property
    def extra_variance(self) -> float:
        a, b = self.first, self.second
        return max(a.extra_variance + b.extra_variance - 2 * a.shared_variance(b), 0)

    @property
    def stderr(self) -> float:
        if self.moments is None:
            return self.first.stderr + self.second.stderr
        return float(np.sqrt(self.moments.variance + self.extra_variance))

    @property
    def excess(self) -> Margins:
        """What pairing cannot narrow, nor can more episodes be counted on to."""
        if self.moments is None:
            return Margins(0.0, 0.0)
        a, b = self.first.excess, self.second.excess
        return Margins(a.below + b.above, a.above + b.below)

    def margins(self, level: float) -> Margins:
        """At a confidence level that may be higher than that of the two intervals."""
        a, b = self.first, self.second
        below, above = self.excess
        if self.moments is not None:
            noise = t_margins(self.moments, self.extra_variance, level)
            below, above = below + noise.below, above + noise.above
        stretch = ndtri((1 + level) / 2) / ndtri((1 + a.confidence) / 2)
        if self.moments is None or a.has_no_spread:
            below, above = below + stretch * a.margins.below, above + stretch * a.margins.above
        if self.moments is None or b.has_no_spread:
            below, above = below + stretch * b.margins.above, above + stretch * b.margins.below
        # Two ways to the same number differ in the last digits, and that is no difference.
        rounding = thresholds.NEGLIGIBLE * np.fmax(abs(a.value), abs(b.value))
        return Margins(below + rounding, above + rounding)

    @property
    def difference(self) -> Difference:
        a, b = self.first, self.second
        interval = self.margins(a.confidence).around(self.value)
        verdict = max(a.verdict, b.verdict, key=VERDICTS.index)
        return Difference(a.name, b.name, self.value, self.stderr, interval, verdict)


def target_side(name: str, solution: Solution, estimator: str | None = None) -> Side:
    """By the recommended estimator, unless another is named."""
    result = solution.result
    estimate = result.recommended if estimator is None else result[estimator]
    point = solution.points.get(estimate.name)
    return Side(
        name,
        estimate.value,
        estimate.stderr,
        estimate.interval,
        estimate.verdict,
        result.confidence,
        influence=None if point is None else np.asarray(point.influence),
        extra_variance=0.0 if point is None else point.extra_variance,
        estimator=estimate.name,
        fit_errors=None if point is None else point.fit_errors,
    )


def logged_side(solution: Solution) -> Side:
    result = solution.result
    return Side(
        LOGGED,
        result.logged_value,
        result.logged_stderr,
        logged_interval(result),
        "ok",
        result.confidence,
        solution.logged_influence,
    )


def gain_of(solution: Solution, estimator: str | None = None) -> Difference:
    """The target's value less the logged one."""
    return Pair(target_side(TARGET, solution, estimator), logged_side(solution)).difference
