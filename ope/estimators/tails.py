"""The steps at which weights limit an estimate, and the shape of their tail there."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ope.estimators.sums import Sums
from ope.spaces import Array

# While the last step keeps this much of its worth, no step is discounted away.
_UNFADED = 0.1
# Values closer than this, relatively, are ties. A tail needs so many values and distinct gaps.
_TIE, _MIN_VALUES, _MIN_GAPS = 1e-4, 10, 8


class KeySteps(NamedTuple):
    last: int  # the last step that matters
    limiting: int  # the one up to it with the least effective sample size


@dataclass(frozen=True, eq=False)
class Tails:
    """A component's largest weights at its key steps. Those of different episodes add up."""

    steps: KeySteps
    size: int  # how many are kept
    largest: dict[int, Array]  # by step
    mean_noise: float | None = None  # `Weights.mean_noise` at the last step that matters

    def __add__(self, other: "Tails") -> "Tails":
        largest = {
            step: top(np.concatenate([weights, other.largest[step]]), self.size)
            for step, weights in self.largest.items()
        }
        return replace(self, largest=largest)


def steps_that_matter(sums: Sums, discounts: Array) -> KeySteps:
    """Steps stop mattering once all the reward still to come is under half the noise so far.

    That is judged with the logged rewards, and also with equal ones, since the target's may differ.
    """
    ess = sums.ess()
    if discounts[-1] > _UNFADED:
        last = len(discounts) - 1
    else:
        logged_stakes = np.sqrt(sums.rr)
        logged_stakes *= discounts
        last = max(_last_step(logged_stakes, ess), _last_step(discounts, ess))
    return KeySteps(last, int(ess[: last + 1].argmin()))


def _last_step(stakes: Array, ess: Array) -> int:
    """From the (T,) size of each step's discounted reward, and its effective sample size."""
    # The noise only grows, so the first step's rules out most of a long horizon at once.
    first_noise = stakes[0] / np.sqrt(max(ess[0], 1))
    is_visible = stakes > first_noise * np.finfo(float).eps / len(stakes)
    end = len(stakes) - is_visible[::-1].argmax()  # the rest add up to a rounding error
    to_come = np.cumsum(stakes[1:end][::-1])[::-1]  # after each step
    early = slice(np.count_nonzero(to_come > first_noise / 2))
    noise = np.sqrt(np.cumsum(stakes[early] ** 2 / np.maximum(ess[early], 1)))
    return int(np.count_nonzero(to_come[early] > noise / 2))


def tail_size(n: int) -> int:
    """How many of n values make up the tail (Vehtari et al., 2024), and one for its threshold."""
    return int(min(n / 5, 3 * np.sqrt(n))) + 1


def top(values: Array, count: int) -> Array:
    """The `count` largest, in no order."""
    return values if len(values) <= count else np.partition(values, -count)[-count:]


def tail_index(largest: Array) -> float:
    """The shape of a generalized Pareto distribution fitted to the excess over the least value.

    It is the estimator of Zhang and Stephens (2009): the posterior mean over a grid of rates. NaN
    where too few values differ to tell.
    """
    excess = np.sort(largest) - largest.min()
    excess = excess[excess > _TIE * largest.min()]
    n = len(excess)
    if n < _MIN_VALUES or np.count_nonzero(np.diff(excess) > _TIE * excess[1:]) < _MIN_GAPS:
        return np.nan
    quartile = excess[int(n / 4 + 0.5) - 1]
    n_rates = 30 + int(np.sqrt(n))
    rates = 1 / excess[-1] + (1 - np.sqrt(n_rates / (np.arange(n_rates) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    log_likelihoods = n * (np.log(-rates / shapes) - shapes - 1)
    rate = rates @ softmax(log_likelihoods)
    return float(np.log1p(-rate * excess).mean())


def index_stderr(index: float, size: int) -> float:
    """The standard error of a `tail_index` from so many values."""
    return float((1 + max(index, 0)) / np.sqrt(size))
