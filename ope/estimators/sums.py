"""The per-step sums that every weighted estimator is a function of.

A weight is kept as `exp(shift) * w`, with the largest `w` of each step 1, so that no horizon
underflows. Sums over different episodes add up, whether they come from blocks, files or machines.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ope.spaces import Array

# The shift of a step whose weights are all zero: unlike -inf, it can be subtracted from itself.
NO_WEIGHT = -1e300


class Row(NamedTuple):
    """One episode that stands for many in the functions of `equations.py`."""

    log_w: Array  # (1, T) the logarithm of the mean weight
    r: list[Array]  # (1, T) the weighted mean of each part of the reward


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over n episodes at each of T steps, for a reward in P parts."""

    n: int
    shift: Array  # (T,)
    w: Array  # (T,) Σ w
    ww: Array  # (T,) Σ w²
    wr: Array  # (P, T) Σ w r
    rr: Array  # (T,) Σ r², unweighted

    def __add__(self, other: "Sums") -> "Sums":
        """An episode that has ended keeps its last weight and earns 0."""
        long, short = (self, other) if len(self.w) >= len(other.w) else (other, self)
        horizon, shared = len(long.w), slice(len(short.w))
        short_shift = _held(short.shift, horizon)
        shift = np.maximum(long.shift, short_shift)
        # At each step, the side with the larger shift keeps its scale.
        long_leads = long.shift >= short_shift
        lesser_scale = np.exp(np.minimum(long.shift, short_shift) - shift)
        long_scale = np.maximum(lesser_scale, long_leads)
        short_scale = np.maximum(lesser_scale, ~long_leads)

        w = long_scale * long.w + short_scale * _held(short.w, horizon)
        ww = long_scale**2 * long.ww + short_scale**2 * _held(short.ww, horizon)
        wr, rr = long_scale * long.wr, long.rr.copy()
        wr[:, shared] += short_scale[shared] * short.wr
        rr[shared] += short.rr
        return Sums(self.n + other.n, shift, w, ww, wr, rr)

    @property
    def divisor(self) -> Array:
        """(T,) Σ w, or 1 where no episode has weight. Elsewhere Σ w is at least 1 already."""
        return np.maximum(self.w, 1)

    @cached_property
    def row(self) -> Row:
        divisor = self.divisor
        log_mean_weight = self.shift + np.log(divisor / self.n)
        mean_rewards = self.wr / divisor
        return Row(log_mean_weight[None], list(mean_rewards[:, None]))

    @cached_property
    def ess(self) -> Array:
        """(T,) the effective sample size (Σw)² / Σw², or 0 where no episode has weight."""
        return np.asarray(self.w * self.w / np.maximum(self.ww, 1))


def _held(by_step: Array, horizon: int) -> Array:
    """(horizon,) with the last value repeated."""
    if len(by_step) == horizon:
        return by_step
    held = np.full(horizon, by_step[-1])
    held[: len(by_step)] = by_step
    return held
