"""The omitted-variable bias from parents that were each too weak for the search to find.

Many such influences can add up. To first order, a variable that a table ignores moves the value by
how far the target shifts that variable, times its effect. Summing this over all tables and
variables gives one test, aimed at the only direction that matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ope.learners.dynamics.tables import ROW
from ope.learners.evidence import RowInfluence
from ope.logs.sampling import Sampling
from ope.spaces import Array
from ope.structure.tables import Table
from ope.structure.variables import Frame, Key

# Continuous variables are followed in four bins, and discrete ones if they have few levels.
_BITS = 2
_MAX_LEVELS = 32
# A bias counts only if it exceeds so many of its own standard errors.
_MIN_Z = 2


@dataclass(frozen=True, eq=False)
class MarginalOccupancy:
    """The target's discounted visits to each level of each variable."""

    logged: Frame  # the variables to follow, in the log's rows
    row_weights: Array  # (S,)
    visits: dict[Key, Array] = field(default_factory=dict)  # (levels,) each

    def add(self, frame: Frame, occupancy: Array) -> None:
        """Count B visits, with their (B,) occupancy."""
        for key in self.logged:
            binned = frame[key].binned(_BITS)
            if binned.size <= _MAX_LEVELS:
                visits = np.bincount(binned.codes, occupancy, binned.size)
                self.visits[key] = self.visits.get(key, 0) + visits

    def bias(
        self,
        fits: Sequence[Sequence[Table]],
        influences: Sequence[RowInfluence],
        sampling: Sampling,
    ) -> float:
        """The estimated bias, or 0 if chance explains it. Each fit is a sum of tables."""
        # Nearly every variable is omitted from each fit, so its parents are taken off the total.
        total_shifts = np.asarray(sum(self._shifts(key) for key in self.visits))
        n_episodes = sampling.n_episodes
        by_episode = np.zeros(n_episodes)
        for tables, rows in zip(fits, influences, strict=True):
            parents: set[Key] = set().union(*(table.parents for table in tables))
            if parents.issuperset(self.visits):
                continue
            included = [key for key in self.visits if key in parents]
            omitted_shifts = total_shifts - sum(self._shifts(key) for key in included)
            within_cells = tables[0].demeaned(omitted_shifts[tables[0].frame[ROW].codes])
            by_episode += np.bincount(rows.episodes, rows.influence * within_cells, n_episodes)
        bias = float(by_episode.sum())
        by_subject = sampling.by_subject(by_episode)
        variance = by_subject @ by_subject
        return bias if bias**2 > _MIN_Z**2 * variance else 0.0

    def _shifts(self, key: Key) -> Array:
        """(S,) the share of each row's level under the target over that in the log, less 1."""
        binned = self.logged[key].binned(_BITS)
        totals = np.bincount(binned.codes, self.row_weights, binned.size)
        logged_shares = np.where(totals > 0, totals, 1) / totals.sum()
        target_shares = self.visits[key] / self.visits[key].sum()
        return np.take(target_shares / logged_shares - 1, binned.codes)
