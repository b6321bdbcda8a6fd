"""The scopes: each splits the reward into components, and says which ratios weight each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from ope.errors import MissingData
from ope.estimators.blocks import Block, cut
from ope.logs.arrays import Group, LogArrays, LogProbs
from ope.logs.memo import per_log
from ope.spaces import Array

# The names of the parts that belong to no factor.
TOTAL, REMAINDER = "total", "remainder"
# Sub-rewards that add up to the reward within float32 rounding leave no remainder.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Component:
    """A reward, and the ratios whose running product weights it."""

    name: str
    log_ratios: Array  # (S,)
    parts: dict[str, Array]  # (S,) each; they add up to the reward
    total: Array | None = None  # (S,) their sum, where it is at hand
    blocks: list[Block] | None = None  # if its episodes have more rows than the log's

    @cached_property
    def rewards(self) -> Array:
        return total(list(self.parts.values())) if self.total is None else self.total


@dataclass(frozen=True, eq=False)
class Ratios:
    """The target's probabilities over the behavior's, in logarithms."""

    factors: tuple[str, ...]
    target: LogProbs
    behavior: LogProbs

    def of(self, group: Group) -> Array:
        """(S,) for the sub-actions of a group of factors."""
        both = (self.target, self.behavior)
        # A group's own probability counts even where it is the product to within rounding.
        if len(group) > 1 and any(p.joint is not None or group in p.groups for p in both):
            return self._divide(group)
        if any(p.factors is None for p in both):
            return self._divide(group)
        return total([self.by_factor[d] for d in group])

    def _divide(self, group: Group) -> Array:
        above = total(self.target.terms(group, self.factors, "target"))
        return np.asarray(above - total(self.behavior.terms(group, self.factors, "behavior")))

    @cached_property
    def by_factor(self) -> list[Array]:
        return [self._divide((d,)) for d in range(len(self.factors))]

    @cached_property
    def joint(self) -> Array:
        return self.of(tuple(range(len(self.factors))))

    @property
    def multiply(self) -> bool:
        """Whether every group's ratio is taken to be the product of its factors'."""
        return all(p.joint is None and not p.groups for p in (self.target, self.behavior))

    @cached_property
    def independent(self) -> bool:
        """Whether both policies draw their sub-actions independently, given the state."""
        return self.target.is_product and self.behavior.is_product


def standard(log: LogArrays, ratios: Ratios, remainder: Array | None) -> Iterator[Component]:
    """The whole reward, at the weight of all sub-actions."""
    parts = {TOTAL: log.rewards}
    if log.sub_rewards is not None:
        parts = dict(zip(log.factors, log.sub_rewards.T, strict=True))
        parts |= {} if remainder is None else {unused(REMAINDER, log): remainder}
    yield Component(TOTAL, ratios.joint, parts, log.rewards)


def decomposed(log: LogArrays, ratios: Ratios, groups: Sequence[Group]) -> Iterator[Component]:
    """Each group's reward, at the weight of its own sub-actions (Rebello et al., 2023)."""
    for group in groups:
        name = group_name(group, log.factors)
        yield Component(name, ratios.of(group), {name: group_reward(log, group)})


def graph(
    log: LogArrays, ratios: Ratios, remainder: Array | None, lags: Array, horizon: int
) -> Iterator[Component]:
    """Reward k at step t, at the weight of each factor j's sub-actions up to t - lags[k, j].

    An episode that ends before the horizon goes on, earning 0, until its last ratios are due.
    Without them the weights of the later steps would not average 1, as PDWIS needs.
    """
    wait = int(lags[lags < horizon].max(initial=0))
    lengths = np.minimum(log.lengths + wait, horizon)
    steps, blocks = log.row_steps, None
    padded: Callable[[Array], Array] = np.asarray
    if lengths.sum() > log.n_steps:
        steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        blocks, padded = cut(lengths), partial(_spread, steps < np.repeat(log.lengths, lengths))
    for k, name in enumerate(log.factors):
        log_ratios = np.zeros(len(steps))
        for lag in np.unique(lags[k][lags[k] < horizon]).astype(int):
            due = padded(total([ratios.by_factor[j] for j in np.flatnonzero(lags[k] == lag)]))
            log_ratios[lag:] += np.where(steps[lag:] >= lag, due[: len(due) - lag], 0)
        yield Component(name, log_ratios, {name: padded(group_reward(log, (k,)))}, blocks=blocks)
    if remainder is not None:
        name = unused(REMAINDER, log)
        yield Component(name, ratios.joint, {name: remainder})


def pseudoinverse(log: LogArrays, ratios: Ratios) -> Iterator[Component]:
    """The whole reward, at the weight Σ_d w_d - D + 1 (Swaminathan et al., 2017)."""
    for name, log_ratios in zip(log.factors, ratios.by_factor, strict=True):
        yield Component(name, log_ratios, {name: log.rewards})
    name = unused("logged", log)
    yield Component(name, np.zeros(log.n_steps), {name: (1 - len(log.factors)) * log.rewards})


def group_reward(log: LogArrays, group: Group) -> Array:
    """(S,) the rewards that belong to these factors alone."""
    if len(group) == len(log.factors):
        return log.rewards
    if log.sub_rewards is None:
        raise MissingData(f"The log needs the column 'reward_{log.factors[group[0]]}'.")
    shared = [rewards for owners, rewards in log.group_rewards.items() if set(owners) <= set(group)]
    return total([log.sub_rewards[:, d] for d in group] + shared)


@per_log
def remainder_of(log: LogArrays, groups: Sequence[Group]) -> Array | None:
    """(S,) the reward that belongs to no group, or None if there is none beyond rounding."""
    if log.sub_rewards is None:
        return None
    owned = [group_reward(log, group) for group in groups]
    remainder = log.rewards - total(owned)
    if not remainder.any():
        return None
    size = total([np.abs(rewards) for rewards in owned])
    return remainder if (np.abs(remainder) > _ROUNDING * (size + size.mean())).any() else None


@per_log
def unowned(log: LogArrays) -> Array | None:
    """(S,) the reward that belongs to no single factor, if there is any."""
    if len(log.factors) > 1:
        return remainder_of(log, tuple((d,) for d in range(len(log.factors))))
    # A lone factor is a group of all, which has no remainder; but its part may not be all.
    if log.sub_rewards is None or np.allclose(log.rewards, log.sub_rewards[:, 0], atol=0):
        return None
    return np.asarray(log.rewards - log.sub_rewards[:, 0])


def group_name(group: Group, factors: tuple[str, ...]) -> str:
    return "+".join(factors[d] for d in group)


def unused(name: str, log: LogArrays) -> str:
    """`name`, in brackets if a factor goes by it."""
    return unused(f"({name})", log) if name in log.factors else name


def total(columns: Sequence[Array]) -> Array:
    """The sum of (S,) arrays. A lone one is returned as it is."""
    if len(columns) == 1:
        return columns[0]
    return reduce(lambda a, b: np.add(a, b, out=a), columns[2:], columns[0] + columns[1])


def _spread(logged: Array, column: Array) -> Array:
    """A column's values in the rows that are `logged`, and 0 in the others."""
    spread = np.zeros(len(logged))
    spread[logged] = column
    return spread
