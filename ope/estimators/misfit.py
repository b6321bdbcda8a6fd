"""Correct a model's value for the misfit of its rewards where the target goes.

A network that cannot learn the reward errs toward the log's mean, and so hides part of the target's
gain. All the fits share that error. Held-out episodes show it: the errors after actions that the
target favors lean one way. Full weights are too noisy to measure that, so the product of the ratios
is taken to first order, as 1 + Σ (ratio - 1). The pseudoinverse estimator does so over factors.

Axes: B held-out rows, E held-out episodes, T steps, P parts of the reward.
"""

from dataclasses import replace

import numpy as np

from ope.estimators.problem import Problem
from ope.estimators.protocol import PointEstimate
from ope.learners.dynamics.history import RewardErrors
from ope.spaces import Array

# Misfit changes slowly along an episode. Errors that correlate less than this are mostly noise.
_PERSISTENT = 0.3
# The share of a correction that the higher orders may make up.
_HIGHER_ORDERS = 0.25
# Ratios that miss a mean of 1 by so many standard errors come from wrong probabilities.
_MAX_OFF_CENTER = 4


def corrected_for_misfit(
    point: PointEstimate, errors: RewardErrors, problem: Problem
) -> PointEstimate:
    """The correction is shrunk by its own noise, to nothing if that could explain it."""
    if not problem.has_ratios or not _persist(errors, problem):
        return point
    pulls = _pulls(problem)[errors.rows]
    if not abs(pulls.sum()) <= _MAX_OFF_CENTER * np.linalg.norm(pulls):
        return point
    by_episode = np.column_stack([_shifts(part, pulls, errors, problem) for part in errors.parts.T])
    totals = by_episode.sum(axis=1)  # (E,)
    positions = np.zeros(len(totals), np.intp)  # in the log
    positions[errors.episodes] = problem.episodes.row_episodes[errors.rows]
    shift = totals.mean()
    influence = np.bincount(positions, totals - shift, len(problem.episodes)) / len(totals)
    stderr = np.linalg.norm(problem.sampling.by_subject(influence))
    if not abs(shift) > stderr:
        return point
    kept = 1 - (stderr / shift) ** 2
    moves = zip(point.parts.items(), kept * by_episode.mean(axis=0), strict=True)
    parts = {name: value + float(move) for (name, value), move in moves}
    # As influences, its noise cancels between policies that are alike.
    corrected = replace(
        point, parts=parts, influence=np.asarray(point.influence) + kept * influence
    )
    return corrected.widened(kept * _HIGHER_ORDERS * shift)


def _persist(errors: RewardErrors, problem: Problem) -> bool:
    totals = _by_episode(errors.parts.sum(axis=1), errors, problem)
    return bool(np.sum(totals[:, 1:] * totals[:, :-1]) > _PERSISTENT * np.sum(totals**2))


def _pulls(problem: Problem) -> Array:
    """(S,) each step's ratio less 1, summed over the factors if those are independent."""
    ratios = problem.ratios
    by_factor = ratios.has_marginals and ratios.are_independent
    return np.asarray(np.expm1(ratios.by_factor if by_factor else [ratios.joint]).sum(axis=0))


def _shifts(values: Array, pulls: Array, errors: RewardErrors, problem: Problem) -> Array:
    """(E,) whose mean is, to first order, the target's discounted sum of the (B,) errors."""
    table = _by_episode(values, errors, problem)  # (E, T)
    to_come = (table * problem.discounts)[:, ::-1].cumsum(axis=1)[:, ::-1]
    # No action changes the error before it, so what that predicts is only noise here.
    before = np.pad(table[:, :-1], [(0, 0), (1, 0)])
    slopes = np.sum(before * to_come, axis=0) / np.maximum(np.sum(before**2, axis=0), 1e-300)
    surprises = to_come - slopes * before
    return np.asarray(to_come[:, 0] + np.sum(_by_episode(pulls, errors, problem) * surprises, 1))


def _by_episode(values: Array, errors: RewardErrors, problem: Problem) -> Array:
    """(E, T) from (B,) values, with 0 past each episode's end."""
    table = np.zeros((errors.episodes.max() + 1, problem.horizon))
    table[errors.episodes, problem.episodes.row_steps[errors.rows]] = values
    return table
