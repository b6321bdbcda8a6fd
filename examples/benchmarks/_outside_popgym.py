"""Problems from POPGym, where part of the state is hidden. Policies see only what is logged."""

from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from _outside_problem import NoisyRule, Problem, TablePolicy, noisy

import ope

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


def _after_the_pole(obs: np.ndarray) -> list[np.ndarray]:
    """Pushes the way that the pole leans or, where only velocities are seen, the way it turns."""
    return [np.where(obs[:, 1] > 0, 1, 0)]


class RepeatTheLastCard:
    """Names the suit that it saw a step ago, but with probability `epsilon` any suit."""

    has_memory = True

    def __init__(self, epsilon: float) -> None:
        self.epsilon = epsilon
        self._last_suits: dict[int, int] = {}  # by episode

    def distribution(self, batch: ope.Batch) -> list[np.ndarray]:
        remembered = []
        for episode, suit in zip(batch.episodes.tolist(), batch.obs.tolist(), strict=True):
            remembered.append(self._last_suits.get(episode, 0))
            self._last_suits[episode] = suit
        return [noisy(np.where(batch.steps > 0, remembered, batch.obs), N_SUITS, self.epsilon)]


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
    make_behavior=lambda: NoisyRule(_after_the_pole, (2,), 0.6),
    make_target=lambda: NoisyRule(_after_the_pole, (2,), 0.1),
    n_episodes=500,
    n_rollouts=10_000,
)

REPEAT_PREVIOUS = Problem(
    "repeat-previous",
    "popgym",
    make_env=lambda: _make("repeat_previous", "RepeatPrevious", k=2),
    make_behavior=lambda: RepeatTheLastCard(0.4),
    make_target=lambda: RepeatTheLastCard(0.1),
    n_episodes=1000,
    n_rollouts=2000,
    # Each of the 50 answers that count is worth 1 / 50, and a random one is wrong 3 times in 4.
    exact_value=lambda policy: 1 - 2 * policy.epsilon * (N_SUITS - 1) / N_SUITS,
)

POLE_VELOCITIES = Problem(
    "pole-velocities",
    "popgym",
    make_env=lambda: _make("velocity_only_cartpole", "VelocityOnlyCartPoleEasy"),
    make_behavior=lambda: NoisyRule(_after_the_pole, (2,), 0.8),
    make_target=lambda: NoisyRule(_after_the_pole, (2,), 0.6),
    n_episodes=500,
    n_rollouts=7500,
)
