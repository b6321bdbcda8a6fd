"""The per-step sums that every weighted estimator is a function of.

A weight is kept as `exp(shift) * w`, with the largest `w` of each step 1, so that no horizon
underflows. Sums over different episodes add up, whether they come from blocks, files or machines.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ope.spaces import Array

# The shift of a step whose weights are all zero: unlike -inf, it can be subtracted from itself.
NO_WEIGHT = -1e300
# The logarithm of the least normal float. Below it, `exp` is seven times as slow.
_UNDERFLOW = np.log(np.finfo(float).tiny)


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
        shared, later = slice(len(short.w)), slice(len(short.w), None)
        shift = np.maximum(long.shift, short.shift[-1])
        shift[shared] = np.maximum(long.shift[shared], short.shift)

        # The horizon may be most of the log, so the long side's arrays are made only once.
        scale = rescaling(long.shift, shift)
        w, wr, rr = scale * long.w, scale * long.wr, long.rr.copy()
        ww = np.square(scale, out=scale)
        ww *= long.ww

        scale = rescaling(short.shift, shift[shared])
        w[shared] += scale * short.w
        ww[shared] += scale**2 * short.ww
        wr[:, shared] += scale * short.wr
        rr[shared] += short.rr

        scale = rescaling(short.shift[-1], shift[later])
        w[later] += scale * short.w[-1]
        ww[later] += scale**2 * short.ww[-1]
        return Sums(self.n + other.n, shift, w, ww, wr, rr)

    @property
    def divisor(self) -> Array:
        """(T,) Σ w, or 1 where no episode has weight. Elsewhere Σ w is at least 1 already."""
        return np.maximum(self.w, 1)

    # Neither the row nor the ESS is cached: with a very long episode they are as large as the log.
    @property
    def row(self) -> Row:
        divisor = self.divisor
        log_mean_weight = self.shift + np.log(divisor / self.n)
        mean_rewards = self.wr / divisor
        return Row(log_mean_weight[None], list(mean_rewards[:, None]))

    def ess(self, steps: int | slice = slice(None)) -> Array:
        """The effective sample size (Σw)² / Σw² at these steps; 0 where no episode has weight."""
        ess = np.square(self.w[steps])
        ess /= np.maximum(self.ww[steps], 1)
        return np.asarray(ess)


def rescaling(own_shift: Array, shift: Array) -> Array:
    """(T,) what brings weights from their own shift to another."""
    gap = own_shift - shift
    # On a long horizon these exponentials are much of the work, and most are 1 or underflow.
    is_one, is_zero = gap == 0, gap < _UNDERFLOW
    np.exp(gap, out=gap, where=~(is_one | is_zero))
    gap[is_one] = 1
    gap[is_zero] = 0
    return np.asarray(gap)
