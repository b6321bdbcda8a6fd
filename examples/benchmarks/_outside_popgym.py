"""Problems from POPGym, where part of the state is hidden. Policies see only what is logged."""

from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from _outside_problem import NoisyRule, Problem, TablePolicy, noisy

N_RANKS, N_SUITS = 13, 4


def _make(module: str, name: str, **options: Any) -> gym.Env:
    return getattr(import_module(f"popgym.envs.{module}"), name)(**options)


def _guess_by_rank(epsilon: float) -> TablePolicy:
    """Action 0 says that the next card is higher."""
    is_high = np.arange(N_RANKS) > N_RANKS // 2
    return TablePolicy(noisy(is_high.astype(int), 2, epsilon))


def _value_of_guesses(policy: TablePolicy) -> float:
    """Exact, as any two neighbors in a shuffled deck are a uniform pair of different cards."""
    ranks = np.arange(N_RANKS)
    higher_minus_lower = N_SUITS * (ranks[::-1] - ranks)  # of the other cards
    leaning = policy.probs[:, 0] - policy.probs[:, 1]
    # Each of the 51 guesses meets one of 51 other cards, and is worth 1 / 52.
    return float(np.mean(leaning * higher_minus_lower) / (N_RANKS * N_SUITS))


def _toward_the_lean(obs: np.ndarray) -> list[np.ndarray]:
    return [np.where(obs[:, 1] > 0, 1, 0)]


HIGHER_LOWER = Problem(
    "higher-lower",
    "popgym",
    make_env=lambda: _make("higher_lower", "HigherLowerEasy"),
    make_behavior=lambda: _guess_by_rank(0.5),
    make_target=lambda: _guess_by_rank(0.1),
    n_episodes=1000,
    n_rollouts=2000,
    exact_value=_value_of_guesses,
)

POLE = Problem(
    "pole",
    "popgym",
    make_env=lambda: _make("position_only_cartpole", "PositionOnlyCartPoleEasy"),
    make_behavior=lambda: NoisyRule(_toward_the_lean, (2,), 0.6),
    make_target=lambda: NoisyRule(_toward_the_lean, (2,), 0.1),
    n_episodes=500,
    n_rollouts=10_000,
)
