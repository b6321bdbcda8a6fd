"""Problems from mpe2, in which each agent is a factor."""

from importlib import import_module

import gymnasium as gym
import numpy as np
from _outside_problem import NoisyRule, Problem

from factored_envs import from_pettingzoo

STAY, LEFT, RIGHT, DOWN, UP = range(5)
N_MOVES = 5
N_LANDMARKS = 3
LOOK_AHEAD = 0.3  # seconds of coasting that an agent allows for
NEAR_ENOUGH = 0.05


def _make(name: str, team_reward: bool) -> gym.Env:
    game = import_module(f"mpe2.{name}.{name}").parallel_env()
    return from_pettingzoo(game, team_reward=team_reward)


def _steer(offset: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """(B,) moves toward a point at a (B, 2) offset, along the axis with the farthest to go."""
    x, y = (offset - LOOK_AHEAD * velocity).T
    moves = np.where(abs(x) > abs(y), np.where(x > 0, RIGHT, LEFT), np.where(y > 0, UP, DOWN))
    return np.where(np.hypot(x, y) < NEAR_ENOUGH, STAY, moves)


def _each_to_its_landmark(obs: dict[str, np.ndarray]) -> list[np.ndarray]:
    """An agent observes its velocity, its position, and then its offset to each landmark."""
    moves = []
    for i in range(N_LANDMARKS):
        own = obs[f"agent_{i}"]
        moves.append(_steer(own[:, 4 + 2 * i : 6 + 2 * i], velocity=own[:, :2]))
    return moves


def _name_the_goal_and_go(obs: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The speaker sees the goal's color; the listener its velocity, the offsets and the word."""
    listener = obs["listener_0"]
    offsets = listener[:, 2:8].reshape(-1, N_LANDMARKS, 2)
    heard = listener[:, 8:]
    moves = _steer(offsets[np.arange(len(heard)), heard.argmax(axis=1)], listener[:, :2])
    return [obs["speaker_0"].argmax(axis=1), np.where(heard.any(axis=1), moves, STAY)]


SPREAD = Problem(
    "spread",
    "mpe2",
    make_env=lambda: _make("simple_spread", team_reward=False),
    make_behavior=lambda: NoisyRule(_each_to_its_landmark, (N_MOVES,) * N_LANDMARKS, 0.5),
    make_target=lambda: NoisyRule(_each_to_its_landmark, (N_MOVES,) * N_LANDMARKS, 0.2),
    n_episodes=500,
    n_rollouts=4000,
)

SPEAKER_LISTENER = Problem(
    "speaker-listener",
    "mpe2",
    make_env=lambda: _make("simple_speaker_listener", team_reward=True),
    make_behavior=lambda: NoisyRule(_name_the_goal_and_go, (N_LANDMARKS, N_MOVES), 0.5),
    make_target=lambda: NoisyRule(_name_the_goal_and_go, (N_LANDMARKS, N_MOVES), 0.2),
    n_episodes=500,
    n_rollouts=5000,
)
