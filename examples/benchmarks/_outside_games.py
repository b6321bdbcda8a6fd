"""Games that publish no tables, played by rules of thumb: Blackjack and a MiniGrid room."""

import gymnasium as gym
import numpy as np
from _outside_problem import NoisyRule, Problem

ACE = 1
TURN_LEFT, TURN_RIGHT, FORWARD = range(3)
# MiniGrid's codes, and the agent's place in its 7 x 7 view, from which it faces row 0.
EMPTY, GOAL = 1, 8
VIEW_SIZE, OWN_COLUMN, OWN_ROW = 7, 3, 6


def _like_the_dealer(obs: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Action 1 takes a card."""
    return [(obs[0] < 17).astype(int)]


def _basic_strategy(obs: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    total, dealer, has_usable_ace = obs
    hard_stand = np.select([np.isin(dealer, [4, 5, 6]), np.isin(dealer, [2, 3])], [12, 13], 17)
    soft_stand = np.where(np.isin(dealer, [9, 10, ACE]), 19, 18)
    return [(total < np.where(has_usable_ace, soft_stand, hard_stand)).astype(int)]


def _make_room() -> gym.Env:
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gym.make("MiniGrid-Dynamic-Obstacles-Random-6x6-v0"))


def _toward_the_goal(obs: np.ndarray) -> list[np.ndarray]:
    """Walks while the goal is ahead and the way is clear. Else it turns, to the goal if in view."""
    objects = obs[..., 0]  # (B, columns, rows)
    is_goal = (objects == GOAL).reshape(len(obs), -1)
    in_view = is_goal.any(axis=1)
    column, row = np.divmod(is_goal.argmax(axis=1), VIEW_SIZE)
    is_clear = np.isin(objects[:, OWN_COLUMN, OWN_ROW - 1], [EMPTY, GOAL])
    turn = np.where(in_view & (column < OWN_COLUMN), TURN_LEFT, TURN_RIGHT)
    return [np.where(in_view & (row < OWN_ROW) & is_clear, FORWARD, turn)]


BLACKJACK = Problem(
    "blackjack",
    "gymnasium",
    make_env=lambda: gym.make("Blackjack-v1"),
    make_behavior=lambda: NoisyRule(_like_the_dealer, (2,), 0.4),
    make_target=lambda: NoisyRule(_basic_strategy, (2,), 0.0),
    n_episodes=5000,
    n_rollouts=100_000,
)

OBSTACLES = Problem(
    "obstacles",
    "minigrid",
    make_env=_make_room,
    make_behavior=lambda: NoisyRule(_toward_the_goal, (3,), 0.4),
    make_target=lambda: NoisyRule(_toward_the_goal, (3,), 0.1),
    n_episodes=1000,
    n_rollouts=10_000,
)
