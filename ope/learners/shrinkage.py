"""Chances of each action, from counts that are shrunk toward a coarser prediction.

Axes: S logged rows, A actions, C cells of a table, K folds.
"""

from dataclasses import dataclass

import numpy as np

from ope.spaces import Array
from ope.structure.tables import Table

# The coarser prediction counts as so many rows: the logarithm's bounds, and its precision.
_LOG_STRENGTHS = (np.log(0.01), np.log(1e5))
_TOLERANCE = 0.05
# Where a row counts toward its own probability, the prior has this share of that strength. With all
# of it the ratios tend to average over 1, and with none they lack the actions that a cell missed.
_WHOLE_SHARE = 0.5
# A finer prediction must gain so many standard errors of held-out likelihood.
_GAIN_ERRORS = 1


@dataclass(frozen=True, eq=False)
class Choices:
    """One factor's logged actions."""

    taken: Array  # (S,) from 0 to A - 1
    allowed: Array  # (S, A) bool
    weights: Array  # (S,) how often each row counts
    folds: Array  # (S,) from 0 to K - 1

    def of_taken(self, by_action: Array) -> Array:
        """(S,) from (S, A)."""
        return np.asarray(by_action[np.arange(len(self.taken)), self.taken])


@dataclass(frozen=True, eq=False)
class Prediction:
    held_out: Array  # (S, A) probabilities, by the rows of the other folds
    whole: Array  # (S, A) where counts give them, by all the rows

    @classmethod
    def uniform(cls, choices: Choices) -> "Prediction":
        probs = choices.allowed / choices.allowed.sum(axis=1, keepdims=True)
        return cls(probs, probs)


def shrunk(table: Table, coarser: Prediction, choices: Choices) -> Prediction:
    """Each cell's frequencies under a Dirichlet prior, of the strength that predicts best."""
    from scipy.optimize import minimize_scalar

    n_folds, n_actions = choices.folds.max() + 1, choices.allowed.shape[1]
    entries = (choices.folds * table.n_cells + table.cells) * n_actions + choices.taken
    by_fold = np.bincount(entries, choices.weights, n_folds * table.n_cells * n_actions)
    by_fold = by_fold.reshape(n_folds, table.n_cells, n_actions)
    by_cell = by_fold.sum(axis=0)
    counts = by_cell[table.cells] * choices.allowed
    held_out = (by_cell - by_fold)[choices.folds, table.cells] * choices.allowed

    hits, totals = choices.of_taken(held_out), held_out.sum(axis=1)
    prior = choices.of_taken(coarser.held_out)

    def loss(log_strength: float) -> float:
        strength = np.exp(log_strength)
        return float(-choices.weights @ np.log((hits + strength * prior) / (totals + strength)))

    best = minimize_scalar(loss, bounds=_LOG_STRENGTHS, options={"xatol": _TOLERANCE})
    strength = np.exp(best.x)
    return Prediction(
        _normalized(held_out + strength * coarser.held_out),
        _normalized(counts + _WHOLE_SHARE * strength * coarser.whole),
    )


def predicts_better(finer: Array, coarser: Array, weights: Array) -> bool:
    """Beyond chance, by their (S,) held-out log-probabilities of the taken actions."""
    gains = weights * (finer - coarser)
    return bool(gains.sum() > _GAIN_ERRORS * np.sqrt(gains @ gains))


def _normalized(amounts: Array) -> Array:
    return np.asarray(amounts / amounts.sum(axis=1, keepdims=True))
