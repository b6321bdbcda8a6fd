"""Split a log's reward among factors and groups."""

from collections.abc import Sequence

import numpy as np

from ope.errors import MissingData
from ope.logs.arrays import Group
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array

# The names of the parts that belong to no factor.
TOTAL = "total"
REMAINDER = "remainder"
# Sub-rewards that add up to the reward within float32 rounding leave no remainder.
_ROUNDING = 1e-6
_CACHED_ROWS = 1 << 15  # fit the processor's cache


def group_reward(log: Episodes, group: Group) -> Array:
    """(S,) the rewards that belong to these factors alone."""
    if len(group) == len(log.factors):
        return log.rewards
    if log.sub_rewards is None:
        raise MissingData(f"The log needs the column 'reward_{log.factors[group[0]]}'.")
    shared = [rewards for owners, rewards in log.group_rewards.items() if set(owners) <= set(group)]
    return total([log.sub_rewards[:, d] for d in group] + shared)


@cached
def remainder_of(log: Episodes, groups: Sequence[Group]) -> Array | None:
    """(S,) the reward that belongs to no group, or None if there is none beyond rounding."""
    if log.sub_rewards is None:
        return None
    owned = [group_reward(log, group) for group in groups]
    if _add_up_exactly(owned, log.rewards):
        return None
    remainder = log.rewards - total(owned)
    size = total([np.abs(rewards) for rewards in owned])
    beyond_rounding = np.abs(remainder) > _ROUNDING * (size + size.mean())
    return remainder if beyond_rounding.any() else None


def _add_up_exactly(parts: list[Array], whole: Array) -> bool:
    """For (S,) arrays. They usually do, and a few rows at a time that is quick to see."""
    for start in range(0, len(whole), _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        if not np.array_equal(total([part[rows] for part in parts]), whole[rows]):
            return False
    return True


@cached
def unowned(log: Episodes) -> Array | None:
    """(S,) the reward that belongs to no single factor, if there is any."""
    if len(log.factors) > 1:
        return remainder_of(log, tuple((d,) for d in range(len(log.factors))))
    # A lone factor is a group of all, which has no remainder; but its part may not be all.
    if log.sub_rewards is None or np.allclose(log.rewards, log.sub_rewards[:, 0], atol=0):
        return None
    return np.asarray(log.rewards - log.sub_rewards[:, 0])


def group_name(group: Group, factors: tuple[str, ...]) -> str:
    """A name such as `dose+fluid`."""
    return "+".join(factors[d] for d in group)


def unused(name: str, log: Episodes) -> str:
    """`name`, in brackets if a factor goes by it."""
    return unused(f"({name})", log) if name in log.factors else name


def total(columns: Sequence[Array]) -> Array:
    """The sum of (S,) arrays. A lone one is returned as it is."""
    if len(columns) == 1:
        return columns[0]
    result = columns[0] + columns[1]
    for column in columns[2:]:
        result += column
    return result
