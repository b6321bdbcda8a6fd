"""The two passes over a component's steps: one for its sums, one for each episode's influence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ope.estimators.blocks import Block, cut
from ope.estimators.forms import Linearized
from ope.estimators.scopes import Component
from ope.estimators.sums import NO_WEIGHT, Sums
from ope.spaces import Array


class _WeightedBlock(NamedTuple):
    block: Block
    w: Array  # (T, n) scaled by the block's own shift
    r: Array  # (T, n)
    sums: Sums


@dataclass(frozen=True, eq=False)
class Weighted:
    """A component's cumulative weights, kept in blocks between the passes."""

    component: Component
    blocks: list[_WeightedBlock]
    last_log_weights: Array  # (N,)

    @classmethod
    def of(cls, component: Component, blocks: Sequence[Block]) -> "Weighted":
        last = np.empty(sum(block.shape[1] for block in blocks))
        weighted = []
        for block in blocks:
            w = block.accumulate(component.log_ratios)
            last[block.episodes] = w[-1]
            shift = w.max(axis=1, initial=NO_WEIGHT)
            np.exp(np.subtract(w, shift[:, None], out=w), out=w)
            parts = [block.read(part) for part in component.parts.values()]
            r = parts[0] if len(parts) == 1 else block.read(component.rewards)
            wr = np.array([_dot(w, part) for part in parts])
            sums = Sums(w.shape[1], shift, w.sum(axis=1), _dot(w, w), wr, _dot(r, r))
            weighted.append(_WeightedBlock(block, w, r, sums))
        return cls(component, weighted, last)

    @cached_property
    def sums(self) -> Sums:
        return reduce(add, (block.sums for block in self.blocks))

    def whole_episodes(self, discounts: Array) -> "Weighted":
        """Each episode as one step: its discounted return, at its last weight."""
        blocks = [weighted.block for weighted in self.blocks]
        returns = {
            k: discounted(part, blocks, discounts) for k, part in self.component.parts.items()
        }
        whole = Component(self.component.name, self.last_log_weights, returns)
        return Weighted.of(whole, cut(np.ones(len(self.last_log_weights), np.int8)))

    def add_influence(self, forms: Sequence[Linearized], shift: Array, out: list[Array]) -> None:
        """Add each episode's influence under each of F forms to F arrays (N,).

        `shift` (T,) is that of the sums which the forms were given. They may cover more episodes.
        """
        by_wr = np.array([form.by_wr for form in forms])  # (F, T)
        by_w = np.array([form.by_w for form in forms])
        tails = {n: _tail(by_w, shift, n) for n in {len(weighted.w) for weighted in self.blocks}}
        for block, w, r, sums in self.blocks:
            length = len(w)
            rescale = np.exp(sums.shift - shift[:length])
            on_wr, on_w = by_wr[:, :length] * rescale, by_w[:, :length] * rescale
            tail, floor = tails[length]
            on_w[:, -1] += tail * np.exp(sums.shift[-1] - floor)
            influence = np.dot(on_wr, w * r) + np.dot(on_w, w)
            for total, row, form in zip(out, influence, forms, strict=True):
                total[block.episodes] += row - form.center

    def largest(self, step: int, shift: float, count: int) -> Array:
        """The `count` largest weights at a step, over `exp(shift)`, in no order."""
        rows = [(block, min(step, len(block.w) - 1)) for block in self.blocks]
        weights = [top(b.w[t], count) * np.exp(b.sums.shift[t] - shift) for b, t in rows]
        return top(np.concatenate(weights), count)


def discounted(rewards: Array, blocks: Sequence[Block], discounts: Array) -> Array:
    """(N,) each episode's discounted sum of the (S,) rewards."""
    returns = np.empty(sum(block.shape[1] for block in blocks))
    for block in blocks:
        returns[block.episodes] = np.dot(discounts[: block.shape[0]], block.read(rewards))
    return returns


def top(values: Array, count: int) -> Array:
    return values if len(values) <= count else np.partition(values, -count)[-count:]


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("tn,tn->t", a, b))


def _tail(by_w: Array, shift: Array, length: int) -> tuple[Array | float, float]:
    """What an ended episode's last weight is multiplied by over the later steps, and its shift."""
    if length == len(shift):
        return 0.0, np.inf
    floor = shift[length:].min()
    return by_w[:, length:] @ np.exp(floor - shift[length:]), floor
