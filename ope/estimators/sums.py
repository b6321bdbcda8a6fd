"""The per-step sums that every weighted estimator is a function of.

Weights are kept as `exp(shift) * w`, with the largest `w` of each step 1, so that no horizon
underflows. Sums over different episodes merge, whether from blocks, files or machines.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope.spaces import Array

# The shift of a step whose weights are all zero: unlike -inf, it can be subtracted from itself.
NO_WEIGHT = -1e300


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
        horizon = max(len(self.w), len(other.w))
        a, b = self.extended(horizon), other.extended(horizon)
        shift = np.maximum(a.shift, b.shift)
        x, y = np.exp(a.shift - shift), np.exp(b.shift - shift)
        w, ww, wr = x * a.w + y * b.w, x * x * a.ww + y * y * b.ww, x * a.wr + y * b.wr
        return Sums(a.n + b.n, shift, w, ww, wr, a.rr + b.rr)

    def extended(self, horizon: int) -> "Sums":
        """An episode that has ended keeps its last weight and earns 0."""
        extra = horizon - len(self.w)
        if not extra:
            return self
        shift, w, ww = (np.append(x, np.full(extra, x[-1])) for x in (self.shift, self.w, self.ww))
        wr = np.hstack([self.wr, np.zeros((len(self.wr), extra))])
        return Sums(self.n, shift, w, ww, wr, np.append(self.rr, np.zeros(extra)))

    @cached_property
    def ess(self) -> Array:
        """(T,) the effective sample size (Σw)² / Σw², or 0 where no episode has weight."""
        return np.asarray(self.w * self.w / np.maximum(self.ww, 1))
