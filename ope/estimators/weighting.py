"""The two passes over a component's steps: one for its sums, one for each episode's influence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby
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
    def of(
        cls, component: Component, blocks: Sequence[Block], product: "Product | None" = None
    ) -> "Weighted":
        """`product` holds the component's weights already, but for their scale."""
        last = product.last if product else np.empty(sum(block.shape[1] for block in blocks))
        weighted = []
        for i, block in enumerate(blocks):
            if product and (scaled := product.scaled(i)):
                w, shift = scaled
            else:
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
        runs = groupby((block.sums for block in self.blocks), lambda sums: len(sums.w))
        return reduce(add, (Sums.merged(list(run)) for _, run in runs))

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
                influence = _over_steps(form.by_wr[steps] * rescale, wr)
                if form.by_w is None:
                    influence -= form.center
                else:
                    by_w = form.by_w[steps] * rescale
                    by_w[-1] += tail * np.exp(sums.shift[-1] - floor)
                    influence += _over_steps(by_w, w)
                total[block.episodes] += influence

    def largest(self, step: int, shift: float, count: int) -> Array:
        """The `count` largest weights at a step, over `exp(shift)`, in no order."""
        rows = [(block, min(step, len(block.w) - 1)) for block in self.blocks]
        weights = [top(b.w[t], count) * np.exp(b.sums.shift[t] - shift) for b, t in rows]
        return top(np.concatenate(weights), count)


class Product:
    """The product of some components' weights. It is far cheaper than their exponential."""

    def __init__(self) -> None:
        self.blocks: list[tuple[Array, Array]] = []  # (T, n) weights and their (T,) shift
        self.last: Array = np.zeros(1)

    def include(self, used: Weighted) -> None:
        """This may overwrite the weights of `used`."""
        self.last = self.last + used.last_log_weights
        pairs = [(block.w, block.sums.shift) for block in used.blocks]
        self.blocks = [
            (np.multiply(w, more, out=w), shift + further)
            for (w, shift), (more, further) in zip(self.blocks, pairs, strict=False)
        ] or pairs

    def scaled(self, i: int) -> tuple[Array, Array] | None:
        """A block whose largest weight at each step is 1, or None if they came near underflow."""
        w, shift = self.blocks[i]
        if (largest := w.max(axis=1)).min() < 1e-100:
            return None
        return np.divide(w, largest[:, None], out=w), shift + np.log(largest)


def discounted(rewards: Array, blocks: Sequence[Block], discounts: Array) -> Array:
    """(N,) each episode's discounted sum of the (S,) rewards."""
    returns = np.empty(sum(block.shape[1] for block in blocks))
    for block in blocks:
        returns[block.episodes] = _over_steps(discounts[: block.shape[0]], block.read(rewards))
    return returns


def top(values: Array, count: int) -> Array:
    return values if len(values) <= count else np.partition(values, -count)[-count:]


# BLAS would wake its threads for each block, which costs more than the sum.
def _dot(a: Array, b: Array) -> Array:
    """(T,) from two (T, n) arrays."""
    return np.asarray(np.einsum("tn,tn->t", a, b))


def _over_steps(by_step: Array, cells: Array) -> Array:
    """(n,) from (T,) and (T, n)."""
    return np.asarray(np.einsum("t,tn->n", by_step, cells))


def _tails(forms: Sequence[Linearized], shift: Array, length: int) -> tuple[list[float], float]:
    """What each form multiplies an ended episode's last weight by over the later steps.

    Also the shift of those numbers.
    """
    floor = shift[length:].min(initial=np.inf)
    rescale = np.exp(floor - shift[length:])
    return [0 if form.by_w is None else form.by_w[length:] @ rescale for form in forms], floor
