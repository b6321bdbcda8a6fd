"""Random MDPs with hundreds of unnamed states, whose tables a log fills only thinly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium import spaces

import ope
from ope.logs.arrays import LogProbs

N_BRANCHES = 3


@dataclass(frozen=True)
class Sparse:
    """Both policies favor each state's best-paid action, and the target does so more."""

    n_states: int = 300
    sizes: tuple[int, ...] = (3, 3)
    horizon: int = 8
    noise: float = 1.0
    interaction: float = 0.5  # the spread of what each pair of state and action adds

    @cached_property
    def _tables(self):
        rng = np.random.default_rng(self.n_states)
        shape = self.n_states, int(np.prod(self.sizes))
        rewards = rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1])
        rewards += self.interaction * rng.normal(size=shape)
        return rewards, rng.integers(self.n_states, size=(*shape, N_BRANCHES))

    def probs(self, epsilon):
        """(states, joint actions)"""
        rewards, _ = self._tables
        n_actions = rewards.shape[1]
        return (1 - epsilon) * np.eye(n_actions)[rewards.argmax(axis=1)] + epsilon / n_actions

    def value(self, probs):
        rewards, moves = self._tables
        values = np.zeros(self.n_states)
        for _ in range(self.horizon):
            values = (probs * (rewards + values[moves].mean(axis=2))).sum(axis=1)
        return values.mean()

    def log(self, probs, n_episodes, seed, flat=True):
        rng = np.random.default_rng(seed)
        rewards, moves = self._tables
        states = np.empty((n_episodes, self.horizon + 1), int)
        actions = np.empty((n_episodes, self.horizon), int)
        states[:, 0] = rng.integers(self.n_states, size=n_episodes)
        for t in range(self.horizon):
            edges = probs[states[:, t]].cumsum(axis=1)[:, :-1]
            actions[:, t] = (rng.random((n_episodes, 1)) > edges).sum(axis=1)
            branches = rng.integers(N_BRANCHES, size=n_episodes)
            states[:, t + 1] = moves[states[:, t], actions[:, t], branches]
        obs, actions = states[:, :-1].ravel(), actions.ravel()
        sizes = (probs.shape[1],) if flat else self.sizes
        return ope.Episodes(
            factors=tuple("ab"[: len(sizes)]),
            kinds=("discrete",) * len(sizes),
            lengths=np.full(n_episodes, self.horizon),
            actions=np.column_stack(np.unravel_index(actions, sizes)),
            rewards=rewards[obs, actions] + self.noise * rng.normal(size=len(obs)),
            behavior=LogProbs(joint=np.log(probs[obs, actions])),
            obs=obs,
            final_obs=states[:, -1],
            action_space=spaces.MultiDiscrete(sizes),
            observation_space=spaces.Discrete(self.n_states),
        )


@dataclass(frozen=True, eq=False)
class ByTable:
    probs: np.ndarray  # (states, actions), or (states, A_1, A_2) for a joint distribution

    def distribution(self, batch):
        rows = self.probs[batch.obs]
        return [rows] if rows.ndim == 2 else rows
