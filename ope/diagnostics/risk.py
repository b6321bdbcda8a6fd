"""Intervals and verdicts for a quantile, a CVaR or a probability of the return.

Each starts from the verdict on the same method's mean, which holds all that is wrong with the log.
It adds the checks of a model's spread, and whether the log has enough episodes in that tail.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, ndtri

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level, worst_first, worst_level
from ope.diagnostics.intervals import Margins, t_margins
from ope.diagnostics.spread import SpreadCheck
from ope.diagnostics.verdicts import VERDICTS, Estimate
from ope.estimators.distribution import ReturnSample
from ope.estimators.moments import Moments
from ope.spaces import Array

_UNBOUNDED = Concern(
    Level.CAUTION,
    "The log does not bound so extreme a quantile. Ask about a less extreme one, or log more.",
)


@dataclass(frozen=True, eq=False)
class RiskEstimator:
    """One method's sample of returns, and all that judges it."""

    sample: ReturnSample
    mean: Estimate  # by the same method, as `evaluate` gives it
    logged: ReturnSample
    confidence: float
    check: SpreadCheck | None = None  # if the sample is a model's

    @cached_property
    def level(self) -> Level:
        """Of the distribution as a whole."""
        return worst_level(self._concerns())

    @property
    def ess(self) -> float:
        """A model's rollouts are many, but it knows only what the logged episodes show."""
        return self.sample.ess if self.check is None else min(self.mean.ess, self.logged.ess)

    def probability_below(self, x: float) -> Estimate:
        name = f"P(return < {x:g})"
        if not len(self.sample.returns):
            return self._unknown(name, (0.0, 1.0))
        is_below = self.sample.below(x)
        share = self.sample.average(is_below).value
        # The interval still bounds a chance that is too small to measure.
        found = self._thin_tail(min(share, 1 - share), is_lower=share <= 0.5)
        thin = [concern._replace(level=Level.CAUTION) for concern in found]
        n = self._effective_size(is_below, share)
        interval = self._share_interval(share, min(n, self.ess) if thin else n)
        stderr = np.sqrt(share * (1 - share) / n) if n else np.inf
        return self._estimate(name, share, stderr, interval, [*self._concerns(share), *thin])

    def quantile(self, level: float) -> Estimate:
        name = f"quantile({level:g})"
        if not len(self.sample.returns):
            return self._unknown(name, (-np.inf, np.inf))
        low, high = self._quantile_interval(level)
        stderr = (high - low) / (2 * self._z)
        concerns = self._concerns(level)
        concerns += self._thin_tail(min(level, 1 - level), is_lower=level <= 0.5)
        if np.isinf(stderr) and not concerns:
            concerns.append(_UNBOUNDED)
        return self._estimate(name, self.sample.quantile(level), stderr, (low, high), concerns)

    def cvar(self, level: float) -> Estimate:
        """The greatest x - E[max(x - return, 0)] / level (Rockafellar and Uryasev, 2000).

        The quantile attains it, which counts just enough of an atom there. Where the true quantile
        may be another atom, the bounds at that one count too.
        """
        name = f"CVaR({level:g})"
        sample = self.sample
        if not len(sample.returns):
            return self._unknown(name, (-np.inf, np.inf))
        misfit = self.check.misfit_of_cvar(level) if self.check else 0.0
        ends = np.clip(self._quantile_interval(level), sample.returns[0], sample.returns[-1])
        candidates = [sample.quantile(level), *ends]
        averages = [sample.average(x - sample.shortfall(x) / level) for x in candidates]
        bounds = [self._margins(one.moments, misfit).around(one.value) for one in averages]
        low, high = np.max(bounds, axis=0)

        value, moments = averages[0]
        # A return that no episode showed may still have a small chance: the rule of three.
        unseen = min(-np.log((1 - self.confidence) / 2) / max(level * self._independent, 1), 1)
        if not moments.second:
            low = min(low, value - unseen * np.ptp(self.logged.returns))
        concerns = [*self._concerns(level), *self._thin_tail(level, is_lower=True)]
        if not worst_level(concerns):
            concerns += self._few_extremes(moments)
        stderr = np.sqrt(self._inflation**2 * moments.variance + misfit)
        interval = low - sample.tolerance, high + sample.tolerance
        return self._estimate(name, value, stderr, interval, concerns)

    def _quantile_interval(self, level: float) -> tuple[float, float]:
        """The returns at the ends of the share's own interval (Woodruff, 1952)."""
        sample = self.sample
        x = sample.quantile(level)
        sides = [side for side in (sample.below(x), sample.at_most(x)) if 0 < side.mean() < 1]
        n = min((self._effective_size(side, level) for side in sides), default=self._independent)
        if min(level, 1 - level) * self.ess < thresholds.TAIL_CAUTION:
            n = min(n, self.ess)
        low, high = self._share_interval(level, n)
        # A log may well have no return at all beyond so extreme a quantile.
        miss = (1 - self.confidence) / 2
        return (
            sample.quantile(low) if (1 - level) ** n <= miss else -np.inf,
            sample.quantile(high) if level**n <= miss else np.inf,
        )

    def _effective_size(self, event: Array, level: float) -> float:
        """How many on-policy episodes would tell the (B,) event's chance as well."""
        share, moments = self.sample.average(event)
        if not 0 < share < 1 or not moments.second:
            return self._independent
        variance = (min(self._margins(moments, 0.0)) / self._z) ** 2
        n = share * (1 - share) / variance if variance else self._independent
        if self.check is None:  # light episodes in a tail do not show that it has no heavy ones
            return min(n, self.ess)
        return n / (1 + n * self.check.misfit_of_share(level))

    def _share_interval(self, share: float, n: float) -> tuple[float, float]:
        """Clopper and Pearson's, at an effective size (Korn and Graubard, 1998)."""
        miss = (1 - self.confidence) / 2
        hits, others = share * n, (1 - share) * n
        low = betaincinv(hits, others + 1, miss) if hits > 0 else 0.0
        high = betaincinv(hits + 1, others, 1 - miss) if others > 0 else 1.0
        return float(low), float(high)

    def _margins(self, moments: Moments, misfit: float) -> Margins:
        inflation = self._inflation
        margins = t_margins(moments, misfit / inflation**2, self.confidence)
        return Margins(inflation * margins.below, inflation * margins.above)

    @cached_property
    def _inflation(self) -> float:
        """The mean's interval allows for errors that resampling does not show. So do these."""
        value, moments = self.sample.average(self.sample.returns)
        own = sum(t_margins(moments, 0.0, self.confidence)) / 2
        low, high = self.mean.interval
        needed = np.hypot((high - low) / 2, self._z * (value - self.mean.value))
        if not (self.mean.stderr and self.sample.tolerance < own < np.inf and needed < np.inf):
            return 1.0
        return max(float(needed / own), 1.0)

    @property
    def _independent(self) -> float:
        """At worst, a rare return comes in all of a subject's episodes or in none."""
        return self.ess * min(self.logged.n_units / len(self.logged.returns), 1)

    @property
    def _z(self) -> float:
        return float(ndtri((1 + self.confidence) / 2))

    def _concerns(self, *levels: float) -> list[Concern]:
        inherited = Level(VERDICTS.index(self.mean.verdict))
        concerns = [Concern(inherited, reason) for reason in self.mean.reasons]
        return concerns + self.spread_concerns(*levels)

    def spread_concerns(self, *levels: float) -> list[Concern]:
        """Against a model's rollouts: across the range, and at these shares of the returns."""
        if self.check is None:
            return []
        concerns = self.check.concerns(*levels)
        value, moments = self.sample.average(self.sample.returns)
        low, high = self.mean.interval
        slack = np.sqrt(moments.variance) + self.sample.tolerance
        if not low - slack <= value <= high + slack:
            reason = (
                f"The returns drawn in the model average {value:.4g}, where the estimate of their "
                f"mean is {self.mean.value:.4g}. The rewards are fitted poorly: log more."
            )
            concerns.append(Concern(Level.CAUTION, reason))
        return concerns

    def _thin_tail(self, share: float, is_lower: bool) -> Iterator[Concern]:
        """A model's tail is checked against the log's, so that one must have the episodes."""
        episodes = self.sample if self.check is None else self.logged
        if is_lower:
            in_tail = episodes.at_most(episodes.quantile(share))
        else:
            in_tail = ~episodes.below(episodes.quantile(1 - share))
        count = min(share * self.ess, episodes.effective_units(in_tail))
        count = round(count)
        if count >= thresholds.TAIL_CAUTION:
            return
        what = "episodes" if self.logged.n_units == len(self.logged.returns) else "subjects"
        yield Concern(
            Level.CAUTION if count >= thresholds.TAIL_UNRELIABLE else Level.UNRELIABLE,
            f"In effect, only {count} logged {what} show this tail, and it takes about "
            f"{thresholds.TAIL_CAUTION}. Ask about a less extreme one, or log more {what}.",
        )

    def _few_extremes(self, moments: Moments) -> Iterator[Concern]:
        """A few very bad returns may decide a CVaR, however many episodes its tail has."""
        count = moments.effective_episodes
        if self.check is None and count < thresholds.MIN_EFFECTIVE_EPISODES:
            yield Concern(
                Level.CAUTION,
                f"The standard error rests on about {count:.0f} unusually bad returns, so it is "
                "itself uncertain. A log with several times as many would settle it.",
            )

    def _estimate(
        self,
        name: str,
        value: float,
        stderr: float,
        interval: tuple[float, float],
        concerns: list[Concern],
    ) -> Estimate:
        return Estimate(
            name=name,
            value=float(value),
            stderr=float(stderr),
            interval=(float(interval[0]), float(interval[1])),
            by_factor={"total": float(value)},
            ess=float(self.ess),
            verdict=VERDICTS[min(worst_level(concerns), Level.UNRELIABLE)],
            reasons=tuple(concern.reason for concern in worst_first(concerns)),
        )

    def _unknown(self, name: str, interval: tuple[float, float]) -> Estimate:
        """Where no episode has any weight."""
        reasons = [Concern(Level.UNRELIABLE, reason) for reason in self.mean.reasons]
        return self._estimate(name, np.nan, np.inf, interval, reasons)
