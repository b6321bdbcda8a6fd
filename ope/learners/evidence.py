"""How a fitted value rests on the logged rows: its error, and where the rows run out.

Axes: N episodes, R rows that a table was fitted to.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ope.logs.sampling import Sampling
from ope.spaces import Array

# If the residuals show less than this share of the variance, they cannot stand in for the rest.
_MIN_SHOWN = 1e-9
_MAX_LEVERAGE = 0.9


class RowInfluence(NamedTuple):
    """What R rows contribute to a value through one fitted table."""

    episodes: Array  # (R,) the position of each row's episode
    influence: Array  # (R,) the row's share of the error, to first order
    weights: Array  # (R,) the target's discounted visits that the row stands in for
    leverage: Array  # (R,) the row's share in its own prediction

    @property
    def ess(self) -> float:
        """The effective number of rows."""
        sum_of_squares = self.weights @ self.weights
        return float(self.weights.sum() ** 2 / sum_of_squares) if sum_of_squares > 0 else np.inf

    @property
    def self_pull(self) -> Array:
        """(R,) what leaving a row out adds to its influence, as it no longer pulls its own fit."""
        # A row that is alone in its cell has no residual to scale. One of two has a half.
        leverage = np.minimum(self.leverage, _MAX_LEVERAGE)
        leverage /= 1 - leverage
        return np.asarray(np.multiply(self.influence, leverage, out=leverage))

    @property
    def hidden_variance(self) -> float:
        """What residuals cannot show, as each row pulls the fit toward itself.

        A cell of one row has no residual at all. The other cells' variance stands in.
        """
        hidden = np.einsum("r,r,r", self.weights, self.weights, np.minimum(self.leverage, 1))
        shown = self.weights @ self.weights - hidden
        if shown > _MIN_SHOWN * hidden:
            return float(self.influence @ self.influence * hidden / shown)
        return 0.0


@dataclass(frozen=True, eq=False)
class FitEvidence:
    """A fitted value's sampling error, and how far the target goes beyond the log."""

    influence: Array  # (N,) each episode's share of the error
    extra_variance: float  # error that the influences do not show
    ess: float  # the effective sample size of the table that limits the value
    unseen: float  # the target's discounted steps, per episode, on what the log never shows
    outliving: float  # the discounted chance that the target reaches the longest episode's end
    # Steps on pairs that only chance left out, for which pooled effects stand in. Not in `unseen`.
    pooled: float = 0.0
    bias: float = 0.0  # how far pooling may have moved the value
    self_pull: Array | float = 0.0  # (N,) with `influence`, what leaving an episode out takes away
    by_row: Array | None = None  # (S,) each logged row's share of the error, through the tables

    @classmethod
    def of(
        cls,
        sampling: Sampling,
        start_values: Array,
        tables: Sequence[RowInfluence],
        unseen: float,
        outliving: float,
    ) -> "FitEvidence":
        """Add each table's error to that of the (N,) values of the episodes' first states."""
        n_episodes = len(start_values)
        influence = sampling.influence(start_values)
        self_pull = np.zeros(n_episodes)
        for table in tables:
            influence += np.bincount(table.episodes, table.influence, n_episodes)
            self_pull += np.bincount(table.episodes, table.self_pull, n_episodes)
        return cls(
            influence=influence,
            extra_variance=sum(table.hidden_variance for table in tables),
            ess=min([sampling.ess, *(table.ess for table in tables)]),
            unseen=unseen,
            outliving=outliving,
            self_pull=self_pull,
            by_row=_by_row(tables, n_episodes),
        )

    @property
    def stderr(self) -> float:
        return float(np.sqrt(self.influence @ self.influence + self.extra_variance))

    def __add__(self, other: "FitEvidence") -> "FitEvidence":
        """For the sum of two values on the same log."""
        return FitEvidence(
            influence=self.influence + other.influence,
            extra_variance=self.extra_variance + other.extra_variance,
            ess=min(self.ess, other.ess),
            unseen=self.unseen + other.unseen,
            outliving=max(self.outliving, other.outliving),
            by_row=_added(self.by_row, other.by_row),
            pooled=self.pooled + other.pooled,
            bias=self.bias + other.bias,
            self_pull=self.self_pull + other.self_pull,
        )


def _by_row(tables: Sequence[RowInfluence], n_episodes: int) -> Array | None:
    """(S,) the reward's table has every row, and any other has the first rows of each episode."""
    if not tables:
        return None
    every = max((table.episodes for table in tables), key=len)
    total = np.zeros(len(every))
    lengths = np.bincount(every, minlength=n_episodes)
    for table in tables:
        if len(table.episodes) == len(every):
            total += table.influence
        else:
            left_out = lengths - np.bincount(table.episodes, minlength=n_episodes)
            shifts = (np.cumsum(left_out) - left_out)[table.episodes]
            total[np.arange(len(shifts)) + shifts] += table.influence
    return total


def _added(first: Array | None, second: Array | None) -> Array | None:
    return None if first is None or second is None else first + second
