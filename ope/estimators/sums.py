"""The per-step sums that every weighted estimator is a function of.

Weights are kept as `exp(shift) * w`, with the largest `w` of each step 1, so that no horizon
underflows. Sums over different episodes merge, whether from blocks, files or machines.
"""

from collections.abc import Sequence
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

    @classmethod
    def merged(cls, alike: Sequence["Sums"]) -> "Sums":
        """The total of sums over equally many steps."""
        if len(alike) == 1:
            return alike[0]
        shifts = np.array([sums.shift for sums in alike])
        scales = np.exp(shifts - (shift := shifts.max(axis=0)))

        def total(name: str, by: Array) -> Array:
            return np.einsum("b...t,bt->...t", np.array([getattr(s, name) for s in alike]), by)

        w, ww, wr = total("w", scales), total("ww", scales * scales), total("wr", scales)
        return cls(sum(s.n for s in alike), shift, w, ww, wr, np.sum([s.rr for s in alike], axis=0))

    def __add__(self, other: "Sums") -> "Sums":
        """An episode that has ended keeps its last weight and earns 0."""
        long, short = (self, other) if len(self.w) >= len(other.w) else (other, self)
        both, after = slice(len(short.w)), slice(len(short.w), None)
        y = np.full(len(long.w), short.shift[-1])
        y[both] = short.shift
        shift = np.maximum(long.shift, y)
        x, y = np.exp(long.shift - shift), np.exp(y - shift)
        w, ww, wr, rr = x * long.w, x * x * long.ww, x * long.wr, long.rr.copy()
        w[both] += y[both] * short.w
        w[after] += y[after] * short.w[-1]
        ww[both] += y[both] ** 2 * short.ww
        ww[after] += y[after] ** 2 * short.ww[-1]
        wr[:, both] += y[both] * short.wr
        rr[both] += short.rr
        return Sums(self.n + other.n, shift, w, ww, wr, rr)

    @cached_property
    def ess(self) -> Array:
        """(T,) the effective sample size (Σw)² / Σw², or 0 where no episode has weight."""
        return np.asarray(self.w * self.w / np.maximum(self.ww, 1))
