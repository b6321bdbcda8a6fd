"""Tell states that were merely numbered, such as clusters, from a count or a measurement.

A fit that took such numbers for a quantity would blend states that have nothing in common.
Axes: S rows, L distinct states.
"""

import numpy as np
from gymnasium.spaces import Discrete
from scipy import sparse

from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure.variables import width

# Two moves from one state must be alike so many times as often as two from neighboring states.
_MORE_ALIKE = 3
# And so many pairs of them must be alike, or chance could explain it.
_MIN_ALIKE = 60


def has_numbered_states(log: Episodes) -> bool:
    """Whether the observation is one label: by its space, or by how the states move."""
    if log.observation_space is not None:
        return isinstance(log.observation_space, Discrete)
    if not isinstance(log.obs, np.ndarray) or width(log.obs) != 1:
        return False
    values = log.obs.ravel()
    if values.dtype.kind not in "iuf" or not (values == np.floor(values)).all():
        return False
    codes = np.unique(values, return_inverse=True)[1]
    moved = np.flatnonzero((log.row_steps[1:] > 0) & (codes[1:] != codes[:-1]))
    return len(moved) > 0 and _order_means_nothing(codes[moved], codes[moved + 1])


def _order_means_nothing(before: Array, after: Array) -> bool:
    """From the two ends of each move. Neighboring values of a quantity would move alike."""
    counts = np.bincount(before).astype(float)  # (L,)
    by_end = _tally(before, after)
    n_alike = by_end.multiply(by_end).sum() - len(before)
    if n_alike < _MIN_ALIKE:
        return False
    by_distance = _tally(before, after - before + before.max())
    of_neighbors = max(tally[1:].multiply(tally[:-1]).sum() for tally in (by_end, by_distance))
    own_share = n_alike / (counts @ (counts - 1))
    return bool(own_share * (counts[1:] @ counts[:-1]) > _MORE_ALIKE * of_neighbors)


def _tally(states: Array, moves: Array) -> sparse.csr_array:
    """(L, moves) how often each state made each move."""
    return sparse.csr_array((np.ones(len(states)), (states, moves)))
