"""What the logged returns say about every estimate, whatever the target."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.ranges import Range, RewardLimit, possible_returns
from ope.estimators.problem import discounts_up_to, logged_returns
from ope.estimators.tails import index_stderr, tail_index, tail_size
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.sampling import sampling_of
from ope.spaces import Array


@dataclass(frozen=True, eq=False)
class Returns:
    """The discounted returns of n logged episodes, in summary. Those of several blocks add up."""

    gamma: float
    n: int
    n_steps: int
    mean: float
    squares: float  # their sum of squares about the mean
    extremes: Array  # the lowest and the highest, in order
    gains: RewardLimit  # of the rewards
    losses: RewardLimit  # of their negatives
    shortest: int  # episode
    longest: int
    # The mean's standard error, in a log with subjects or sample weights. Those come in no blocks.
    own_stderr: float | None = None
    n_subjects: int | None = None

    def __add__(self, other: "Returns") -> "Returns":
        n, gap = self.n + other.n, other.mean - self.mean
        return Returns(
            gamma=self.gamma,
            n=n,
            n_steps=self.n_steps + other.n_steps,
            mean=self.mean + gap * other.n / n,
            squares=self.squares + other.squares + gap * gap * self.n * other.n / n,
            extremes=_extremes(np.concatenate([self.extremes, other.extremes])),
            gains=self.gains + other.gains,
            losses=self.losses + other.losses,
            shortest=min(self.shortest, other.shortest),
            longest=max(self.longest, other.longest),
        )

    @property
    def std(self) -> float:
        return np.sqrt(self.squares / self.n)

    @property
    def stderr(self) -> float:
        """Of their mean; NaN for a single episode."""
        if self.own_stderr is not None:
            return self.own_stderr
        return float(self.std / np.sqrt(self.n - 1)) if self.n > 1 else np.nan

    @cached_property
    def possible(self) -> Range:
        """The returns that the logged rewards allow a policy, whatever it does."""
        discounts = discounts_up_to(self.longest, self.gamma)
        return possible_returns(self.gains, self.losses, discounts, self.shortest < self.longest)

    @property
    def least_reward(self) -> float:
        return -max(self.losses.before_last, float(self.losses.last.max()))

    @property
    def greatest_reward(self) -> float:
        return max(self.gains.before_last, float(self.gains.last.max()))

    @property
    def low(self) -> float:
        """The least logged reward, at every step of an episode as long as a logged one."""
        return float((self.least_reward * self._discounted_lengths).min())

    @property
    def high(self) -> float:
        """Likewise, the greatest."""
        return float((self.greatest_reward * self._discounted_lengths).max())

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)

    @property
    def are_all_alike(self) -> bool:
        """Whether every reward is the same, and no episode collects more of them than another."""
        lengths_matter = self.shortest < self.longest and self.greatest_reward != 0
        return self.least_reward == self.greatest_reward and not lengths_matter

    @cached_property
    def _discounted_lengths(self) -> Array:
        """(2,) Σ γ^t over the shortest episode, and over the longest."""
        discounts = discounts_up_to(self.longest, self.gamma)
        return np.array([discounts[: self.shortest].sum(), discounts.sum()])


@cached
def summarize_returns(log: Episodes, gamma: float) -> Returns:
    returns, sampling = logged_returns(log, gamma), sampling_of(log)
    return Returns(
        gamma=gamma,
        n=len(log),
        n_steps=log.n_steps,
        mean=sampling.mean(returns),
        squares=sampling.variance(returns) * len(log),
        extremes=_extremes(returns),
        gains=RewardLimit.of(log, 1),
        losses=RewardLimit.of(log, -1),
        shortest=int(log.lengths.min()),
        longest=int(log.lengths.max()),
        own_stderr=None if sampling.is_plain else sampling.stderr(sampling.influence(returns)),
        n_subjects=None if log.subjects is None else sampling.n_subjects,
    )


def tail_concerns(returns: Returns) -> Iterator[Concern]:
    """Whether either tail is too heavy for a standard error.

    A log that lacks its share of a heavy tail has a small error bar and is far off, so the spread
    alone cannot warn of it. The tail's shape can, though in just such a log it looks too light: so
    the index must stay under the limit by its standard error.
    """
    if not 0 < returns.std < np.inf:
        return
    size = min(tail_size(returns.n), thresholds.RETURN_TAIL_SIZE)
    standardized = (returns.extremes - returns.mean) / returns.std
    for side, tail in (("highest", standardized[-size:]), ("lowest", -standardized[:size])):
        # A jackpot has a heavy tail's shape too, but does no harm once many episodes have won it.
        few_carry_the_variance = returns.n**2 < thresholds.ESS_UNRELIABLE * np.sum(tail**4)
        if not few_carry_the_variance:
            continue
        # Where most returns are the same, as when few are paid at all, the tail starts past them.
        untied = tail[tail > tail.min()] if np.count_nonzero(tail == tail.min()) > 1 else tail
        if not len(untied):
            continue
        index = tail_index(1 + untied - untied.min())  # it judges ties relative to the least value
        if index + index_stderr(index, len(untied)) > thresholds.RETURN_TAIL_LIMIT:
            limit = "over" if index > thresholds.RETURN_TAIL_LIMIT else "too near"
            yield Concern(
                Level.CAUTION,
                f"The {side} returns have a heavy tail (Pareto index {index:.2f}, {limit} "
                f"{thresholds.RETURN_TAIL_LIMIT}), so the log may lack its share of the extreme "
                "ones. Log more episodes, or cap the reward if a capped value answers your "
                "question.",
            )


def range_concerns(
    value: float, stderr: float, returns: Returns, is_fitted: bool = False
) -> Iterator[Concern]:
    """Whether the logged rewards could add up to this value, and could show its range at all.

    An unbiased estimate may overshoot by its noise. A fit that does so has gone wrong.
    """
    low, high = returns.possible
    overshoot = max(low - value, value - high)
    share = thresholds.MODEL_PRECISION if is_fitted else thresholds.OVERSHOOT_SHARE
    size = max(-low, high)
    noise = min(share * size, thresholds.OVERSHOOT_ERRORS * stderr)
    if not (np.isfinite(value) and overshoot <= noise + thresholds.COARSE_ROUNDING * size):
        yield Concern(
            Level.UNRELIABLE,
            f"The estimate, {value:.4g}, lies outside any return that the logged rewards allow "
            f"({low:.4g} to {high:.4g}).",
            bias=overshoot if np.isfinite(overshoot) else 0.0,
        )
    if returns.are_all_alike:
        yield Concern(
            Level.CAUTION,
            "Every logged reward is the same, so the log cannot show how large a rare different "
            "one would be.",
        )


def _extremes(values: Array) -> Array:
    """The lowest and the highest, in order. Those of a log's blocks hold those of the whole."""
    ordered, kept = np.sort(values), thresholds.RETURN_TAIL_SIZE
    if len(values) <= 2 * kept:
        return ordered
    return np.concatenate([ordered[:kept], ordered[-kept:]])
