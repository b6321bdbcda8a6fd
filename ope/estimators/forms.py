"""The forms: each turns one component's sums into its value.

A form also gives its derivatives in those sums. By the delta method, an episode's influence on
the estimate is then Σ_t w(t) [by_wr(t) r(t) + by_w(t)] - center.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ope.estimators.sums import Sums
from ope.spaces import Array


class Linearized(NamedTuple):
    parts: Array  # (P,) the value of each part of the reward
    by_wr: Array  # (T,)
    by_w: Array | None  # (T,); None stands for zeros
    center: float = 0.0  # only where `by_w` is None: dividing by the weights centers the rest


def ordinary(sums: Sums, discounts: Array) -> Linearized:
    """Σ_t γ^t Σ_n w r / N (Precup, Sutton and Singh, 2000)."""
    by_wr = discounts * np.exp(sums.shift) / sums.n
    parts = sums.wr @ by_wr
    return Linearized(parts, by_wr, None, parts.sum() / sums.n)


def self_normalized(sums: Sums, discounts: Array) -> Linearized:
    """Σ_t γ^t Σ_n w r / Σ_n w (Thomas, 2015). A step with no weight adds nothing."""
    total = np.maximum(sums.w, 1)  # the largest weight is 1, unless all are 0
    by_wr = discounts / total
    return Linearized(sums.wr @ by_wr, by_wr, -by_wr * sums.wr.sum(axis=0) / total)


def pooled(sums: Sums, discounts: Array) -> Linearized:
    """Σ_t γ^t Σ_n w r / Σ_t γ^t Σ_n w, as printed by Rebello et al. (2023)."""
    return _pooled(sums, discounts, discounts)


def pooled_undiscounted(sums: Sums, discounts: Array) -> Linearized:
    """Σ_t γ^t Σ_n w r / Σ_t Σ_n w, as computed and plotted by Rebello et al. (2023)."""
    return _pooled(sums, discounts, np.ones_like(discounts))


def _pooled(sums: Sums, above: Array, below: Array) -> Linearized:
    scale = np.exp(sums.shift - sums.shift.max())
    scale /= (below * scale) @ sums.w or 1
    parts = sums.wr @ (above * scale)
    return Linearized(parts, above * scale, -parts.sum() * below * scale)


class Form(NamedTuple):
    linearize: Callable[[Sums, Array], Linearized]
    # If False, an episode counts as one step: its return, at its last weight.
    per_decision: bool = True
    # If False, it converges to something other than the value once episodes exceed one step.
    consistent: bool = True

    @property
    def for_one_step(self) -> "Form":
        """There a whole episode is a step, and all the self-normalized forms are one."""
        return Form(ordinary if self.linearize is ordinary else self_normalized)


FORMS = {
    "IS": Form(ordinary, per_decision=False),
    "WIS": Form(self_normalized, per_decision=False),
    "PDIS": Form(ordinary),
    "PDWIS": Form(self_normalized),
    "PDWIS-pooled": Form(pooled, consistent=False),
    "PDWIS-pooled-undiscounted": Form(pooled_undiscounted, consistent=False),
}
