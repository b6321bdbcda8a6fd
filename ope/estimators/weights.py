"""A component's cumulative importance weights, a block of episodes at a time."""

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Literal, NamedTuple

import numpy as np

from ope.estimators.blocks import BLOCK_STEPS, Block, room_for, sum_over_episodes, sum_over_steps
from ope.estimators.gradients import Gradient
from ope.estimators.scopes import Component
from ope.estimators.sums import NO_WEIGHT, Sums, rescaling
from ope.estimators.tails import top
from ope.logs.rewards import total
from ope.logs.sampling import Sampling
from ope.spaces import Array


class _Scaled(NamedTuple):
    """The weights `exp(shift) * w` of a block."""

    w: Array  # (T, n)
    shift: Array  # (T,)


class _WeightedBlock(NamedTuple):
    episodes: Array | slice  # (n,) their positions in the log
    w: Array  # (T, n)
    shift: Array  # (T,) the weights are `exp(shift) * w`
    r: Array  # (T, n)


@dataclass(frozen=True, eq=False)
class WeightedRewards:
    """All that the two passes need of a component."""

    blocks: list[_WeightedBlock]
    sums: Sums  # over those
    sampling: Sampling

    def add_influences(
        self, gradients: Sequence[Gradient], shift: Array, influences: Sequence[Array]
    ) -> None:
        """Add each episode's influence under each gradient to the matching (N,) array.

        `shift` (T,) is that of the sums behind the gradients. They may cover more episodes.
        """
        is_weighted = self.sampling.weights is not None
        lengths = {len(block.w) for block in self.blocks}
        after_end = {length: _AfterEnd.of(gradients, shift, length) for length in lengths}
        for block in self.blocks:
            later = after_end[len(block.w)]
            last_w = block.w[-1] * np.exp(block.shift[-1] - later.shift)
            counts = self.sampling.relative_weights[block.episodes] if is_weighted else 1
            during = _influences_during(block, gradients, shift)
            for k, gradient in enumerate(gradients):
                if gradient.by_w is None:
                    during[k] -= gradient.center * counts
                else:
                    during[k] += later.by_w[k] * last_w
                influences[k][block.episodes] += during[k]

    def mean_noise(self, step: int) -> float | None:
        """The relative standard error of a step's mean weight. None if the sums alone tell it."""
        if self.sampling.is_plain:
            return None
        shares = np.empty(self.sampling.n_episodes)
        for episodes, w, own_shift, _ in self.blocks:
            t = min(step, len(w) - 1)
            shares[episodes] = w[t] * np.exp(own_shift[t] - self.sums.shift[step])
        shares /= self.sums.divisor[step]
        return self.sampling.stderr(shares - self.sampling.relative_weights / len(shares))

    def largest(self, step: int, shift: float, count: int) -> Array:
        """The `count` largest weights at a step, over `exp(shift)`, in no order."""
        candidates = []
        for _, w, own_shift, _ in self.blocks:
            t = min(step, len(w) - 1)
            candidates.append(top(w[t], count) * np.exp(own_shift[t] - shift))
        return top(np.concatenate(candidates), count)

    def compact(self, max_bytes: float) -> "WeightedRewards | None":
        """A copy that holds nothing of the log, or None if it would take more than so much."""
        if sum(block.w.nbytes for block in self.blocks) > max_bytes:
            return None
        blocks = [
            _WeightedBlock(episodes, _lasting_copy(w), shift, _lasting_copy(_narrowed(r)))
            for episodes, w, shift, r in self.blocks
        ]
        copied = WeightedRewards(blocks, self.sums, self.sampling)
        return copied if copied.n_bytes <= max_bytes else None

    @property
    def n_bytes(self) -> int:
        arrays = list(vars(self.sums).values())
        for block in self.blocks:
            arrays += block
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


@dataclass(frozen=True, eq=False)
class Weights(WeightedRewards):
    """Those of a log that is at hand, from which further weights can be made."""

    component: Component
    layout: Sequence[Block]  # where the log holds each of the blocks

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
        weighted, sums = [], []
        room = None if product else room_for(blocks)  # a product needs some only on underflow
        for index, block in enumerate(blocks):
            scaled = product.scaled(index) if product else None
            if scaled is None:
                out = room[index] if room else np.empty(block.n_steps * block.n_episodes)
                log_w = block.accumulate(component.log_ratios, out)
                if sampling.weights is not None:
                    log_w += np.log(sampling.relative_weights[block.episodes])
                scaled = _exponentiate(log_w)
            parts = [block.read(part) for part in component.parts.values()]
            r = parts[0] if len(parts) == 1 else block.read(component.rewards)
            weighted.append(_WeightedBlock(block.episodes, scaled.w, scaled.shift, r))
            sums.append(_sums_over(weighted[-1], parts))
        return cls(weighted, reduce(add, sums), sampling, component, blocks)

    def whole_episodes(self, discounts: Array) -> WeightedRewards:
        """Each episode as one step: its discounted return, at its last weight."""
        weighted, sums = [], []
        for block, (episodes, w, shift, _) in zip(self.layout, self.blocks, strict=True):
            returns = [block.discounted(part, discounts) for part in self.component.parts.values()]
            parts = [part[None] for part in returns]  # (1, n) each
            last_w = np.ascontiguousarray(w[-1:])
            weighted.append(_WeightedBlock(episodes, last_w, shift[-1:].copy(), total(parts)))
            sums.append(_sums_over(weighted[-1], parts))
        return WeightedRewards(weighted, reduce(add, sums), self.sampling)


class Product:
    """The joint weights as the product of the groups'. It costs far less than an exponential."""

    def __init__(self) -> None:
        self.blocks: list[_Scaled] = []

    def include(self, used: Weights) -> None:
        """Multiply by a group's weights, which this may overwrite."""
        if not self.blocks:
            self.blocks = [_Scaled(block.w, block.shift) for block in used.blocks]
            return
        self.blocks = [
            _Scaled(np.multiply(w, block.w, out=w), shift + block.shift)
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
            return cls([0] * len(gradients), np.inf)
        least = shift[length:].min(initial=np.inf)
        rescale = rescaling(least, shift[length:])
        by_w = [0.0 if g.by_w is None else float(g.by_w[length:] @ rescale) for g in gradients]
        return cls(by_w, least)


def _influences_during(block: _WeightedBlock, gradients: Sequence[Gradient], shift: Array) -> Array:
    """(G, n) Σ_t w[t] (by_wr[t] r[t] + by_w[t]) over the block's own steps, for G gradients."""
    n_steps, n_episodes = block.w.shape
    influences = np.zeros((len(gradients), n_episodes))
    # One very long episode can exceed a block's size, and then goes in pieces.
    for start in range(0, n_steps, BLOCK_STEPS):
        steps = slice(start, min(start + BLOCK_STEPS, n_steps))
        rescale = rescaling(block.shift[steps], shift[steps])
        w = block.w[steps]
        wr = w * block.r[steps]
        for influence, gradient in zip(influences, gradients, strict=True):
            influence += sum_over_steps(gradient.by_wr[steps] * rescale, wr)
            if gradient.by_w is not None:
                influence += sum_over_steps(gradient.by_w[steps] * rescale, w)
    return influences


def _exponentiate(log_w: Array) -> _Scaled:
    """Overwrite (T, n) log-weights with weights whose largest at each step is 1."""
    if log_w.shape[1] == 1:  # a very long episode, whose weight is the largest at every step
        shift = np.maximum(log_w[:, 0], NO_WEIGHT)
        return _Scaled(np.equal(log_w, shift[:, None], out=log_w), shift)
    shift = log_w.max(axis=1, initial=NO_WEIGHT)
    log_w -= shift[:, None]
    return _Scaled(np.exp(log_w, out=log_w), shift)


def _sums_over(block: _WeightedBlock, parts: Sequence[Array]) -> Sums:
    """`parts` are (T, n) each, and add up to the block's rewards."""
    w = block.w
    n_episodes = w.shape[1]
    if n_episodes == 1:  # then each weight is 1 or 0, and there is nothing to add up
        sum_w = sum_ww = w[:, 0].copy()
    else:
        sum_w, sum_ww = w.sum(axis=1), sum_over_episodes(w, w)
    return Sums(
        n=n_episodes,
        shift=block.shift,
        w=sum_w,
        ww=sum_ww,
        wr=np.array([sum_over_episodes(w, part) for part in parts]),
        rr=sum_over_episodes(block.r, block.r),
    )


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
