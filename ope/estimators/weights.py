"""A component's cumulative importance weights, a block of episodes at a time."""

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Literal, NamedTuple

import numpy as np

from ope.estimators.blocks import Block, cut, discounted, sum_over_episodes, sum_over_steps
from ope.estimators.gradients import Gradient
from ope.estimators.scopes import Component
from ope.estimators.sums import NO_WEIGHT, Sums, rescaling
from ope.estimators.tails import top
from ope.logs.sampling import Sampling
from ope.spaces import Array


class _Scaled(NamedTuple):
    """The weights `exp(shift) * w` of a block."""

    w: Array  # (T, n)
    shift: Array  # (T,)


class _WeightedBlock(NamedTuple):
    episodes: Array | slice  # (n,) their positions in the log
    w: Array  # (T, n) scaled by `sums.shift`
    r: Array  # (T, n)
    sums: Sums


@dataclass(frozen=True, eq=False)
class WeightedRewards:
    """All that the two passes need of a component."""

    blocks: list[_WeightedBlock]
    sampling: Sampling

    @cached_property
    def sums(self) -> Sums:
        return reduce(add, (block.sums for block in self.blocks))

    def add_influences(
        self, gradients: Sequence[Gradient], shift: Array, influences: Sequence[Array]
    ) -> None:
        """Add each episode's influence under each gradient to the matching (N,) array.

        `shift` (T,) is that of the sums behind the gradients. They may cover more episodes.
        """
        lengths = {len(block.w) for block in self.blocks}
        after_end = {length: _AfterEnd.of(gradients, shift, length) for length in lengths}
        for episodes, w, r, sums in self.blocks:
            steps = slice(len(w))
            rescale = rescaling(sums.shift, shift[steps])
            later = after_end[len(w)]
            wr = w * r
            counts = (
                1 if self.sampling.weights is None else self.sampling.relative_weights[episodes]
            )
            for gradient, later_by_w, total in zip(gradients, later.by_w, influences, strict=True):
                influence = sum_over_steps(gradient.by_wr[steps] * rescale, wr)
                if gradient.by_w is None:
                    influence -= gradient.center * counts
                else:
                    by_w = gradient.by_w[steps] * rescale
                    by_w[-1] += later_by_w * np.exp(sums.shift[-1] - later.shift)
                    influence += sum_over_steps(by_w, w)
                total[episodes] += influence

    def mean_noise(self, step: int) -> float | None:
        """The relative standard error of a step's mean weight. None if the sums alone tell it."""
        if self.sampling.is_plain:
            return None
        shares = np.empty(self.sampling.n_episodes)
        for episodes, w, _, sums in self.blocks:
            t = min(step, len(w) - 1)
            shares[episodes] = w[t] * np.exp(sums.shift[t] - self.sums.shift[step])
        shares /= self.sums.divisor[step]
        return self.sampling.stderr(shares - self.sampling.relative_weights / len(shares))

    def largest(self, step: int, shift: float, count: int) -> Array:
        """The `count` largest weights at a step, over `exp(shift)`, in no order."""
        candidates = []
        for _, w, _, sums in self.blocks:
            t = min(step, len(w) - 1)
            candidates.append(top(w[t], count) * np.exp(sums.shift[t] - shift))
        return top(np.concatenate(candidates), count)

    def compact(self, max_bytes: float) -> "WeightedRewards | None":
        """A copy that holds nothing of the log, or None if it would take more than so much."""
        if sum(block.w.nbytes for block in self.blocks) > max_bytes:
            return None
        blocks = [
            _WeightedBlock(episodes, _lasting_copy(w), _lasting_copy(_narrowed(r)), sums)
            for episodes, w, r, sums in self.blocks
        ]
        copied = WeightedRewards(blocks, self.sampling)
        return copied if copied.n_bytes <= max_bytes else None

    @property
    def n_bytes(self) -> int:
        arrays = []
        for episodes, w, r, sums in self.blocks:
            arrays += [episodes, w, r, *vars(sums).values()]
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


@dataclass(frozen=True, eq=False)
class Weights(WeightedRewards):
    """Those of a log that is at hand, from which further weights can be made."""

    component: Component
    layout: Sequence[Block]  # where the log holds each of the blocks
    last_log_weights: Array  # (N,) at each episode's end, without its sample weight

    @classmethod
    def of(
        cls,
        component: Component,
        blocks: Sequence[Block],
        sampling: Sampling,
        product: "Product | None" = None,
    ) -> "Weights":
        """An episode's sample weight multiplies its importance weight at every step.

        `product`, if given, holds the component's weights already, but for their scale.
        """
        last_log_weights = product.last_log_weights if product else np.empty(sampling.n_episodes)
        weighted = []
        for index, block in enumerate(blocks):
            scaled = product.scaled(index) if product else None
            if scaled is None:
                log_w = block.accumulate(component.log_ratios)
                last_log_weights[block.episodes] = log_w[-1]
                if sampling.weights is not None:
                    log_w += np.log(sampling.relative_weights[block.episodes])
                scaled = _exponentiate(log_w)
            weighted.append(_with_rewards(block, scaled, component))
        return cls(weighted, sampling, component, blocks, last_log_weights)

    def whole_episodes(self, discounts: Array) -> "Weights":
        """Each episode as one step: its discounted return, at its last weight."""
        returns = {
            name: discounted(rewards, self.layout, discounts)
            for name, rewards in self.component.parts.items()
        }
        component = Component(self.component.name, [self.last_log_weights], returns)
        one_step_each = np.ones(len(self.last_log_weights), np.int8)
        return Weights.of(component, cut(one_step_each), self.sampling)


class Product:
    """The joint weights as the product of the groups'. It costs far less than an exponential."""

    def __init__(self) -> None:
        self.blocks: list[_Scaled] = []
        self.last_log_weights: Array = np.zeros(1)

    def include(self, used: Weights) -> None:
        """Multiply by a group's weights, which this may overwrite."""
        self.last_log_weights = self.last_log_weights + used.last_log_weights
        if not self.blocks:
            self.blocks = [_Scaled(block.w, block.sums.shift) for block in used.blocks]
            return
        self.blocks = [
            _Scaled(np.multiply(w, block.w, out=w), shift + block.sums.shift)
            for (w, shift), block in zip(self.blocks, used.blocks, strict=True)
        ]

    def scaled(self, index: int) -> _Scaled | None:
        """A block whose largest weight at each step is 1, or None if they came near underflow."""
        w, shift = self.blocks[index]
        if w.shape[1] == 1 and w.min() == 1:
            return _Scaled(w, shift)
        largest = w.max(axis=1)
        if largest.min() < 1e-100:
            return None
        w /= largest[:, None]
        return _Scaled(w, shift + np.log(largest))


class _AfterEnd(NamedTuple):
    """What the later steps multiply the last weight of an episode that has ended by."""

    by_w: list[float]  # for each gradient, the sum of its `by_w` over those steps
    shift: float  # for a weight that is scaled by this

    @classmethod
    def of(cls, gradients: Sequence[Gradient], shift: Array, length: int) -> "_AfterEnd":
        if all(gradient.by_w is None for gradient in gradients):
            return cls([0] * len(gradients), 0)
        least = shift[length:].min(initial=np.inf)
        rescale = rescaling(least, shift[length:])
        by_w = [0.0 if g.by_w is None else float(g.by_w[length:] @ rescale) for g in gradients]
        return cls(by_w, least)


def _exponentiate(log_w: Array) -> _Scaled:
    """Overwrite (T, n) log-weights with weights whose largest at each step is 1."""
    if log_w.shape[1] == 1:  # a very long episode, whose weight is the largest at every step
        shift = np.maximum(log_w[:, 0], NO_WEIGHT)
        return _Scaled(np.equal(log_w, shift[:, None], out=log_w), shift)
    shift = log_w.max(axis=1, initial=NO_WEIGHT)
    log_w -= shift[:, None]
    return _Scaled(np.exp(log_w, out=log_w), shift)


def _with_rewards(block: Block, scaled: _Scaled, component: Component) -> _WeightedBlock:
    w = scaled.w
    parts = [block.read(part) for part in component.parts.values()]
    r = parts[0] if len(parts) == 1 else block.read(component.rewards)
    if block.n_episodes == 1:  # then each weight is 1 or 0, and there is nothing to add up
        sum_w = sum_ww = w[:, 0].copy()
    else:
        sum_w, sum_ww = w.sum(axis=1), sum_over_episodes(w, w)
    sums = Sums(
        n=block.n_episodes,
        shift=scaled.shift,
        w=sum_w,
        ww=sum_ww,
        wr=np.array([sum_over_episodes(w, part) for part in parts]),
        rr=sum_over_episodes(r, r),
    )
    return _WeightedBlock(block.episodes, w, r, sums)


@np.errstate(over="ignore", invalid="ignore")
def _narrowed(rewards: Array) -> Array:
    """In the smallest type that changes none of them. They are often whole, or were float32."""
    for dtype in (np.int8, np.float32):
        narrow = rewards.astype(dtype)
        if np.array_equal(narrow, rewards):
            return narrow
    return rewards


def _lasting_copy(cells: Array) -> Array:
    """In pages of its own. Amid short-lived arrays, it would keep their memory from being freed."""
    pages = mmap.mmap(-1, cells.nbytes, access=mmap.ACCESS_COPY)
    order: Literal["C", "F"] = "F" if cells.flags.f_contiguous else "C"
    copy: Array = np.ndarray(cells.shape, cells.dtype, pages, order=order)
    copy[:] = cells
    return copy
