"""The returns that an episode could have, as far as the logged rewards tell.

Rewards add up over steps and over factors, so a target may beat every logged return. A reward that
only an episode's last step pays comes once. Axes: P parts of the reward.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ope.diagnostics import thresholds
from ope.estimators.tails import top
from ope.logs.episodes import Episodes
from ope.logs.rewards import unowned
from ope.spaces import Array


class Range(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class RewardLimit:
    """How large a log's rewards get, or their negatives. Those of several blocks add up."""

    before_last: float  # the greatest reward of a step that ends no episode; -inf if none does
    last: Array  # the greatest few rewards of last steps
    by_part: Array  # (P,) the greatest of each factor's, and of the remainder; or of the total

    @classmethod
    def of(cls, log: Episodes, sign: int) -> "RewardLimit":
        """Of the rewards times `sign`."""
        row = log.rewards.argmax() if sign > 0 else log.rewards.argmin()
        last_rows = log.last_rows
        before_last = sign * log.rewards[row]
        by_part = [before_last]
        if row in last_rows:
            before_last = _greatest(np.delete(log.rewards, last_rows), sign)
        if log.sub_rewards is not None:
            remainder = unowned(log)
            by_part = [_greatest(part, sign) for part in log.sub_rewards.T]
            by_part.append(0.0 if remainder is None else _greatest(remainder, sign))
        last = top(sign * log.rewards[last_rows], thresholds.MIN_FINAL_REWARDS).copy()
        return cls(float(before_last), last, np.array(by_part))

    def __add__(self, other: "RewardLimit") -> "RewardLimit":
        return RewardLimit(
            max(self.before_last, other.before_last),
            top(np.concatenate([self.last, other.last]), thresholds.MIN_FINAL_REWARDS),
            np.maximum(self.by_part, other.by_part),
        )

    def greatest_return(self, discounts: Array, lengths_vary: bool, is_steady: bool) -> float:
        """Over the (T,) discounts' steps, or fewer if the lengths vary.

        `is_steady` says that all the steps before the last pay the same.
        """
        at_the_end = float(self.by_part.sum())
        has_no_parts = len(self.by_part) == 1
        only_at_the_end = is_steady or (has_no_parts and self.last.min() > self.before_last)
        each_step = self.before_last if only_at_the_end else at_the_end
        longest = each_step * discounts[:-1].sum() + at_the_end * discounts[-1]
        # The return is monotonic in the length, and the target may end sooner than the log does.
        return float(max(longest, at_the_end) if lengths_vary else longest)


def possible_returns(
    gains: RewardLimit, losses: RewardLimit, discounts: Array, lengths_vary: bool
) -> Range:
    """From the limits of the rewards and of their negatives, and the (T,) discounts."""
    if len(discounts) == 1:
        return Range(0.0 - float(losses.by_part.sum()), float(gains.by_part.sum()))
    is_steady = gains.before_last == -losses.before_last
    return Range(
        0.0 - losses.greatest_return(discounts, lengths_vary, is_steady),  # never -0.0
        gains.greatest_return(discounts, lengths_vary, is_steady),
    )


def _greatest(values: Array, sign: int) -> float:
    """Of the values times `sign`, without a copy of them."""
    return float(values.max(initial=-np.inf) if sign > 0 else -values.min(initial=np.inf))
