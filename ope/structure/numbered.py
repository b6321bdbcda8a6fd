"""Tell states that were merely numbered, such as clusters, from a count or a measurement.

A fit that took such numbers for a quantity would blend states that have nothing in common.
Axes: S rows, L distinct states.
"""

import numpy as np
from gymnasium.spaces import Box, Discrete
from scipy import sparse

from ope.logs.episodes import Episodes
from ope.logs.sampling import sampling_of
from ope.spaces import Array
from ope.structure.variables import Coding

# Two moves from one state must be alike so many times as often as two from neighboring states.
_MORE_ALIKE = 3
# And so many pairs of them must be alike, or chance could explain it.
_MIN_ALIKE = 60
# Rewards must be alike by so many standard errors. The actions of so many factors are compared.
_MIN_ERRORS, _MAX_FACTORS = 4, 2
_ROUNDING = 1e-12
# So many rows are enough to tell, and keep a log of many columns quick.
_MAX_ROWS = 100_000


def state_coding(values: Array, log: Episodes) -> Coding:
    """For a state's column, whose first S values are the rows'. Labels need not recur often."""
    coding = Coding.of(values)
    if not coding.discrete and is_numbered(values[: log.n_steps], log):
        return Coding(discrete=True, points=np.unique(values))
    return coding


def is_numbered(values: Array, log: Episodes) -> bool:
    """Whether a state's (S,) column holds labels: by its space, or by what its values lead to."""
    if values.dtype.kind not in "iuf" or not (values == np.floor(values)).all():
        return False
    if isinstance(log.observation_space, Box) or not np.isfinite(values).all():
        return False
    if isinstance(log.observation_space, Discrete) and np.array_equal(values, np.ravel(log.obs)):
        return True
    codes = np.unique(values[:_MAX_ROWS], return_inverse=True)[1]
    moved = np.flatnonzero((log.row_steps[1 : len(codes)] > 0) & (codes[1:] != codes[:-1]))
    if len(moved) > 0 and _moves_ignore_order(codes[moved], codes[moved + 1]):
        return True
    return log.kinds[0] == "discrete" and _rewards_ignore_order(codes, log)


def _rewards_ignore_order(codes: Array, log: Episodes) -> bool:
    """Whether the first rows earn alike where they share a code, and not where theirs are adjacent.

    This finds labels whose moves tell nothing, such as a store's number.
    """
    rows = slice(len(codes))
    subjects = sampling_of(log).row_subjects(log.row_episodes[rows])
    # One subject's rows are alike anyway, so those with one code count as a single visit.
    ids, visits = np.unique(subjects * np.int64(len(codes)) + codes, return_inverse=True)
    visit_codes = ids % len(codes)
    counts = np.bincount(visit_codes).astype(float)  # (L,)
    n_own, n_adjacent = counts @ (counts - 1), counts[1:] @ counts[:-1]
    if n_own < _MIN_ALIKE or n_adjacent == 0:
        return False

    # Sums of products of the rewards for one action, over pairs of visits.
    own, adjacent = np.zeros(len(counts)), np.zeros(len(counts) - 1)
    rewards = log.rewards[rows]
    for column in log.actions[rows].T[:_MAX_FACTORS]:
        actions = np.unique(column, return_inverse=True)[1]
        errors = rewards - (np.bincount(actions, rewards) / np.bincount(actions))[actions]
        by_visit = sparse.csr_array((errors, (visits, actions)))
        by_code = sparse.csr_array((errors, (codes, actions)))
        own += by_code.multiply(by_code).sum(axis=1)
        own -= np.bincount(visit_codes, by_visit.multiply(by_visit).sum(axis=1))
        adjacent += by_code[1:].multiply(by_code[:-1]).sum(axis=1)
    alike, near = own.sum() / n_own, max(adjacent.sum() / n_adjacent, 0)
    stderr = np.hypot(np.linalg.norm(own) / n_own, np.linalg.norm(adjacent) / n_adjacent)
    is_real = alike > _ROUNDING * np.mean(rewards**2)
    return bool(is_real and alike > max(_MORE_ALIKE * near, near + _MIN_ERRORS * stderr))


def _moves_ignore_order(before: Array, after: Array) -> bool:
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
