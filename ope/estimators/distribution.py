"""The distribution of a policy's return, as a weighted sample: of logged episodes or of rollouts.

Every measure of risk is, or follows from, a mean of some function of the return. Axes: N episodes,
B returns in a sample, M refits, R rollouts in each.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ope.estimators import catalog
from ope.estimators.evidence import TableModelEvidence
from ope.estimators.memory import WithMemory, with_memory
from ope.estimators.model_based import stream
from ope.estimators.moments import Moments
from ope.estimators.neural import _behavior, _ensemble
from ope.estimators.problem import Problem
from ope.estimators.protocol import PointEstimate
from ope.learners.returns.networks import simulate_in_networks
from ope.learners.returns.simulated import SimulatedReturns
from ope.learners.returns.tables import simulate_in_tables
from ope.spaces import Array
from ope.structure.state import state_of

_STREAM = 17  # of the seed, apart from those that the estimators use
# Returns tie if they differ by no more than this share of an episode's summed absolute rewards.
_TIE, _FLOAT32_TIE = 1e-11, 2e-7
# Shares that should add up to a level may fall short of it by so much.
_SHARE_ROUNDING = 1e-10


class Average(NamedTuple):
    value: float
    moments: Moments  # of the independent units' influences on it


@dataclass(frozen=True, eq=False)
class ReturnSample:
    """Returns with their shares, and the independent units whose differences show their error."""

    returns: Array  # (B,) ascending
    shares: Array  # (B,) positive, and adding up to 1
    units: Array  # (B,) each one's episode, subject or refit
    n_units: int
    tolerance: float  # returns that are closer than this tie
    scale: float = 1.0  # of the units' influences

    @classmethod
    def of(
        cls, returns: Array, weights: Array, units: Array, tolerance: float, scale: float = 1.0
    ) -> "ReturnSample":
        """From (B,) arrays. Returns of weight 0 are dropped."""
        kept = np.flatnonzero(weights > 0)
        kept = kept[np.argsort(returns[kept])]
        shares = weights[kept] / weights[kept].sum()
        return cls(returns[kept], shares, units[kept], int(units.max()) + 1, tolerance, scale)

    @cached_property
    def ess(self) -> float:
        return 1 / float(self.shares @ self.shares) if len(self.shares) else 0.0

    @cached_property
    def running_shares(self) -> Array:
        """(B,)"""
        return np.cumsum(self.shares)

    def quantile(self, level: float) -> float:
        """The least return at or below which this share lies."""
        place = int(np.searchsorted(self.running_shares, level * (1 - _SHARE_ROUNDING)))
        return float(self.returns[min(place, len(self.returns) - 1)])

    def below(self, x: float) -> Array:
        """(B,) whether each return is less than x, and no tie with it."""
        return self.returns < x - self.tolerance

    def at_most(self, x: float) -> Array:
        """(B,) whether each return is less than x, or ties with it."""
        return self.returns <= x + self.tolerance

    def shortfall(self, x: float) -> Array:
        """(B,) how far each return lies below x."""
        return np.where(self.below(x), x - self.returns, 0.0)

    def surplus(self, x: float) -> Array:
        """(B,) how far each return lies above x."""
        return np.where(self.at_most(x), 0.0, self.returns - x)

    def average(self, values: Array) -> Average:
        """Of (B,) values, one for each return."""
        if values.min() == values.max():  # exactly, though the shares' sum is rounded
            return Average(float(values[0]), Moments(self.n_units, 0.0, 0.0, 0.0))
        mean = float(self.shares @ values)
        influence = np.bincount(self.units, self.shares * (values - mean), self.n_units)
        return Average(mean, Moments.of(self.scale * influence))

    def effective_units(self, chosen: Array) -> float:
        """(Σw)² / Σw² over the units, with only the (B,) chosen returns."""
        sums = np.bincount(self.units[chosen], self.shares[chosen])
        if not len(sums):
            return 0.0
        scaled = sums / sums.max()
        return float(scaled.sum() ** 2 / (scaled @ scaled))


class ModelSamples(NamedTuple):
    target: ReturnSample
    behavior: ReturnSample  # what the model makes of the logging policy


def logged_sample(problem: Problem) -> ReturnSample:
    return _of_episodes(problem, problem.sample_weights)


def weighted_sample(problem: Problem) -> ReturnSample:
    """Each episode at its whole ratio, self-normalized (Chandak et al., 2021). It may be empty."""
    log_weights = np.add.reduceat(problem.log_ratios(), problem.episodes.starts)
    weights = np.zeros(len(log_weights))
    if np.isfinite(log_weights.max()):
        weights = softmax(log_weights) * problem.sample_weights
    return _of_episodes(problem, weights)


def model_samples(problem: Problem, model: PointEstimate) -> ModelSamples:
    """Rollouts in the very model that gave this estimate of the mean."""
    simulated, tolerance = _simulate(problem, model), tie_tolerance(problem)
    n_refits, n_rollouts = simulated.target.shape
    weights = simulated.target_weights / simulated.target_weights.sum(axis=1, keepdims=True)
    refits = np.repeat(np.arange(n_refits), n_rollouts)
    # The variance between refits is that of one log's, and their mean adds an Mth of it again.
    scale = np.sqrt(n_refits + 1)
    rollouts = np.arange(len(simulated.behavior))
    return ModelSamples(
        ReturnSample.of(simulated.target.ravel(), weights.ravel(), refits, tolerance, scale),
        ReturnSample.of(simulated.behavior, simulated.behavior_weights, rollouts, tolerance),
    )


def tie_tolerance(problem: Problem) -> float:
    """How far rounding can part two returns that should be equal, such as 0.1 + 0.2 and 0.3."""
    log = problem.episodes
    rewards = log.rewards[:, None] if log.sub_rewards is None else log.sub_rewards
    step_sizes = np.maximum(np.abs(rewards).sum(axis=1), np.abs(log.rewards))
    sizes = np.add.reduceat(step_sizes * problem.discounts[log.row_steps], log.starts)
    if not sizes.any():
        return 0.0
    # Whole numbers and short binary fractions are exact in float32 too.
    with np.errstate(over="ignore"):
        is_float32 = (rewards == rewards.astype(np.float32)).all() and (rewards * 1024 % 1).any()
    return float(np.median(sizes[sizes > 0])) * (_FLOAT32_TIE if is_float32 else _TIE)


def _of_episodes(problem: Problem, weights: Array) -> ReturnSample:
    subjects = problem.sampling.row_subjects(np.arange(len(weights)))
    return ReturnSample.of(problem.logged_returns, weights, subjects, tie_tolerance(problem))


def _simulate(problem: Problem, model: PointEstimate) -> SimulatedReturns:
    estimator = catalog.resolve("Model", problem)
    if isinstance(estimator, WithMemory):
        problem = with_memory(problem, estimator.use)
    rng = stream(problem.seed, _STREAM)
    for evidence in model.evidence:
        if isinstance(evidence, TableModelEvidence):
            return simulate_in_tables(evidence.dynamics, problem.target, problem.discounts, rng)
    log, data = problem.episodes, problem.transitions
    models = _ensemble(log, data, problem.seed, problem.device).models
    behavior = _behavior(data, problem.seed, problem.device)
    target = problem.target_policy
    return simulate_in_networks(models, state_of(log), data, target, behavior, problem.gamma, rng)
