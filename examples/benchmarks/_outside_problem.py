"""A problem in someone else's environment: its logs and its true value, each made once and kept."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from _cache import cached
from _problems import Truth

import ope

TRUTH_SEED = 2**31
N_ENVS = 50


@dataclass(frozen=True)
class Problem:
    """Everything is given as a function, so that no package is imported before it is needed."""

    key: str  # names its files in the cache
    package: str  # the module that has the environment
    make_env: Callable[[], gym.Env]
    make_behavior: Callable[[], Any]
    make_target: Callable[[], Any]
    n_episodes: int
    gamma: float = 1.0
    # The truth from the environment's tables, given the target and gamma.
    solve: Callable[[Any, float], Truth] | None = None
    # Without tables, how many on-policy episodes. With an `exact_value`, they give the variance.
    n_rollouts: int = 0
    exact_value: Callable[[Any], float] | None = None
    # Another form of the same log, such as one with flat actions.
    recast: Callable[[ope.Episodes], ope.Episodes] | None = None

    @cached_property
    def target(self) -> Any:
        return self.make_target()

    def log(self, seed: int) -> ope.Episodes:
        path = cached(f"outside-{self.key}-log-{self.n_episodes}-{seed}.parquet")
        if not path.exists():
            self.run(self.make_behavior(), self.n_episodes, seed).save(path)
        log = ope.load(path)
        return self.recast(log) if self.recast else log

    def log_without_probabilities(self, seed: int) -> ope.Episodes:
        return replace(self.log(seed), behavior=None)

    @cached_property
    def truth(self) -> Truth:
        """The target's `value`, and the `variance` of one on-policy episode's return."""
        path = cached(f"outside-{self.key}-truth-{self.n_rollouts}.json")
        if not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_text(json.dumps(self._find_truth()))
            partial.replace(path)
        return Truth(*json.loads(path.read_text()))

    @property
    def standard_deviation(self) -> float:
        """Of one on-policy episode's return."""
        return float(np.sqrt(self.truth.variance))

    def ratio(self, estimate: float) -> float:
        """The squared error, over that expected of the mean of as many on-policy episodes."""
        return (estimate - self.truth.value) ** 2 / (self.truth.variance / self.n_episodes)

    def run(self, policy: Any, n_episodes: int, seed: int) -> ope.Episodes:
        envs = gym.vector.SyncVectorEnv([self.make_env] * min(n_episodes, N_ENVS))
        return ope.collect(envs, policy, n_episodes, seed=seed)

    def returns(self, log: ope.Episodes) -> np.ndarray:
        """(N,) each episode's discounted return."""
        return np.bincount(log.row_episodes, log.rewards * self.gamma**log.row_steps)

    def _find_truth(self) -> Truth:
        if self.solve:
            return self.solve(self.target, self.gamma)
        returns = self.returns(self.run(self.target, self.n_rollouts, TRUTH_SEED))
        value = self.exact_value(self.target) if self.exact_value else returns.mean()
        return Truth(float(value), float(returns.var(ddof=1)))


@dataclass(frozen=True, eq=False)
class TablePolicy:
    probs: np.ndarray  # (states, actions), or (states, A_1, ..., A_D) for a joint distribution

    def distribution(self, batch: ope.Batch) -> Any:
        rows = self.probs[batch.obs]
        return [rows] if rows.ndim == 2 else rows


@dataclass(frozen=True)
class NoisyRule:
    """Each factor follows a rule, but with probability `epsilon` acts at random."""

    rule: Callable[[Any], list[np.ndarray]]  # from B observations to each factor's (B,) actions
    sizes: tuple[int, ...]
    epsilon: float

    def distribution(self, batch: ope.Batch) -> list[np.ndarray]:
        choices = zip(self.rule(batch.obs), self.sizes, strict=True)
        return [noisy(actions, size, self.epsilon) for actions, size in choices]


def noisy(actions: np.ndarray, n_actions: int, epsilon: float) -> np.ndarray:
    """(B, A) epsilon-greedy probabilities around (B,) actions."""
    return (1 - epsilon) * np.eye(n_actions)[actions] + epsilon / n_actions
