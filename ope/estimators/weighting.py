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
        lengths = {len(weighted.w) for weighted in self.blocks}
        tails = {length: _tails(forms, shift, length) for length in lengths}
        for block, w, r, sums in self.blocks:
            steps, wr = slice(len(w)), w * r
            rescale = np.exp(sums.shift - shift[steps])
            later, floor = tails[len(w)]
            for total, form, tail in zip(out, forms, later, strict=True):
                influence = np.dot(form.by_wr[steps] * rescale, wr)
                if form.by_w is None:
                    influence -= form.center
                else:
                    by_w = form.by_w[steps] * rescale
                    by_w[-1] += tail * np.exp(sums.shift[-1] - floor)
                    influence += np.dot(by_w, w)
                total[block.episodes] += influence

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
    """(T,) from two (T, n) arrays. BLAS is faster, but only along rows that are contiguous."""
    if a.flags.c_contiguous and a.shape[1] > 16:
        return np.asarray(np.vecdot(a, b))
    return np.asarray(np.einsum("tn,tn->t", a, b))


def _tails(forms: Sequence[Linearized], shift: Array, length: int) -> tuple[list[float], float]:
    """What each form multiplies an ended episode's last weight by over the later steps.

    Also the shift of those numbers.
    """
    floor = shift[length:].min(initial=np.inf)
    rescale = np.exp(floor - shift[length:])
    return [0 if form.by_w is None else form.by_w[length:] @ rescale for form in forms], floor
