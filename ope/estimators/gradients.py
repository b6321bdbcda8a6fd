"""The derivatives of `equations.py`, which give each episode's influence by the delta method.

Every estimate is a function of the sums Σ_n w r and Σ_n w at each step. So, to first order, an
episode's share of its error is Σ_t w[t] (by_wr[t] r[t] + by_w[t]) - center.
"""

from dataclasses import dataclass

import numpy as np

from ope.estimators.sums import Sums
from ope.logs.rewards import total
from ope.spaces import Array


@dataclass(frozen=True, eq=False)
class Gradient:
    """An estimate's derivatives, for weights that are scaled as those of its `Sums` are."""

    by_wr: Array  # (T,) in Σ w r
    by_w: Array | None = None  # (T,) in Σ w; None if the estimate does not divide by the weights
    center: float = 0.0  # what makes the influences add up to 0; `by_w` does that by itself


def ordinary(sums: Sums, discounts: Array) -> Gradient:
    """Of Σ_t γ^t Σ_n w r / N."""
    by_wr = discounts * np.exp(sums.shift) / sums.n
    value = (sums.wr @ by_wr).sum()
    return Gradient(by_wr, center=value / sums.n)


def self_normalized(sums: Sums, discounts: Array) -> Gradient:
    """Of Σ_t γ^t Σ_n w r / Σ_n w."""
    divisor = sums.divisor
    by_wr = discounts / divisor
    by_w = total(list(sums.wr)) * by_wr
    by_w /= divisor
    return Gradient(by_wr, np.negative(by_w, out=by_w))


def pooled(sums: Sums, discounts: Array) -> Gradient:
    """Of Σ_t γ^t Σ_n w r / Σ_t γ^t Σ_n w."""
    return _quotient(sums, above=discounts, below=discounts)


def pooled_undiscounted(sums: Sums, discounts: Array) -> Gradient:
    """Of Σ_t γ^t Σ_n w r / Σ_t Σ_n w."""
    return _quotient(sums, above=discounts, below=np.ones_like(discounts))


def _quotient(sums: Sums, above: Array, below: Array) -> Gradient:
    """Of Σ_t above[t] Σ_n w r / Σ_t below[t] Σ_n w."""
    scale = np.exp(sums.shift - sums.shift.max())
    scale /= (below * scale) @ sums.w or 1
    by_wr = above * scale
    value = (sums.wr @ by_wr).sum()
    return Gradient(by_wr, -value * below * scale)
