"""PDWIS without each episode in turn, for episodes that have at most half of a step's weight.

Without episode n, a step's weighted mean m moves by w[n] (m - r[n]) / (Σw - w[n]). While the
weights are at hand, that costs a fraction of making them again, as `leave_out.py` must. Axes: N
episodes, T steps, n episodes of a block.
"""

import numpy as np

from ope.estimators.blocks import sum_over_steps
from ope.estimators.weights import WeightedRewards
from ope.spaces import Array

# With this effective sample size, no episode has over half of a step's weight.
SAFE_ESS = 4
# With this one, none has over 2%, and its influence is near enough to its shift.
EVEN_ESS = 2500


@np.errstate(over="ignore", divide="ignore")  # a block's weights may be as nothing beside the total
def light_shifts(weights: WeightedRewards, discounts: Array) -> Array:
    """(N,) a component's estimate without each episode, less the estimate. It needs `SAFE_ESS`."""
    whole = weights.sums
    stakes = discounts * whole.wr.sum(axis=0) / whole.w
    log_total = whole.shift + np.log(whole.w)
    positions = np.arange(weights.sampling.n_episodes)
    nobody = np.full(len(stakes), -1)
    shifts = np.empty(len(positions))
    for episodes, w, shift, r in weights.blocks:
        steps, later = slice(len(w)), slice(len(w), None)
        total = whole.w[steps] * np.exp(whole.shift[steps] - shift)  # on the block's scale
        odds = total[:, None] - w
        np.divide(w, odds, out=odds)
        shifts[episodes] = sum_over_steps(stakes[steps], odds)
        odds *= r
        shifts[episodes] -= sum_over_steps(discounts[steps], odds)
        if len(w) < len(stakes):
            log_w = np.log(w[-1]) + shift[-1]
            shifts[episodes] += shifts_after_the_end(
                positions[episodes], log_w, nobody[later], log_total[later], stakes[later]
            )
    return shifts


def shifts_after_the_end(
    episodes: Array, log_w: Array, heaviest: Array, log_total: Array, stakes: Array
) -> Array:
    """(n,) Σ_t stakes[t] s / (1 - s) for ended episodes' shares s, but where one is the heaviest.

    `episodes` and their last `log_w` are (n,), and the others (later steps,).

    All steps times all episodes could be far more than the log's rows. So the series s + s² + ...
    serves the light episodes, whose powers factor into one part by step and one by episode.
    """
    light_share, n_terms = 0.01, 6
    has_weight = np.isfinite(log_total)
    if not has_weight.any():
        return np.zeros(len(episodes))
    least = log_total[has_weight].min()
    by_step = np.where(has_weight, np.exp(least - log_total), 0)
    by_episode = np.exp(log_w - least)  # each one's largest share at any later step
    shifts = np.zeros(len(by_episode))
    for k in range(1, n_terms + 1):
        shifts += by_episode**k * (stakes @ by_step**k)
    could_be_heaviest = np.isin(episodes, heaviest)
    for n in np.flatnonzero((by_episode > light_share) | could_be_heaviest):
        shares = np.where(heaviest == episodes[n], 0, by_episode[n] * by_step)
        shifts[n] = stakes @ (shares / (1 - shares))
    return np.asarray(shifts)
