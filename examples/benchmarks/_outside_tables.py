"""Problems whose environments publish their tables: ICU-Sepsis and Gymnasium's text games.

Axes: Z states, A actions, K outcomes of all state-action pairs together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from _outside_problem import Problem, TablePolicy, noisy
from _problems import Truth
from scipy import sparse

import ope
from ope.logs.arrays import LogProbs

ICU_LEVELS = (5, 5)  # of fluids and of vasopressors
ICU_FIRST_TERMINAL = 713
ICU_HORIZON = 500


@dataclass(frozen=True, eq=False)
class Tables:
    """A finite MDP, as the list of everything that can follow a state and an action."""

    initial: np.ndarray  # (Z,)
    n_actions: int
    horizon: int
    pairs: np.ndarray  # (K,) state * A + action, in rising order
    probs: np.ndarray  # (K,)
    next_states: np.ndarray  # (K,)
    rewards: np.ndarray  # (K,)
    ends: np.ndarray  # (K,) bool

    def optimal_q(self, gamma: float) -> np.ndarray:
        """(Z, A) with the whole horizon ahead."""
        rewards, moves = self._mean(self.rewards), self._moves(1.0)
        values = np.zeros(len(self.initial))
        for _ in range(self.horizon):
            q = (rewards + gamma * (moves @ values)).reshape(-1, self.n_actions)
            values = q.max(axis=1)
        return q

    def solve(self, policy: TablePolicy, gamma: float) -> Truth:
        """The return's exact mean and variance, by backward induction on its first two moments."""
        n_states = len(self.initial)
        pairs = np.arange(policy.probs.size)
        choice = sparse.csr_array((policy.probs.ravel(), (pairs // self.n_actions, pairs)))
        rewards = choice @ self._mean(self.rewards)
        squared_rewards = choice @ self._mean(self.rewards**2)
        moves = choice @ self._moves(1.0)
        paid_moves = choice @ self._moves(self.rewards)
        values, squares = np.zeros(n_states), np.zeros(n_states)
        for _ in range(self.horizon):
            cross_terms = 2 * gamma * (paid_moves @ values)
            squares = squared_rewards + cross_terms + gamma**2 * (moves @ squares)
            values = rewards + gamma * (moves @ values)
        value = float(self.initial @ values)
        return Truth(value, float(self.initial @ squares) - value**2)

    def _mean(self, amounts: np.ndarray) -> np.ndarray:
        """(Z A,) each pair's expectation of (K,) amounts."""
        return np.bincount(self.pairs, self.probs * amounts, len(self.initial) * self.n_actions)

    def _moves(self, amounts: np.ndarray | float) -> sparse.csr_array:
        """(Z A, Z) the chance of going on from each next state, times an amount."""
        shape = (len(self.initial) * self.n_actions, len(self.initial))
        entries = self.probs * ~self.ends * amounts
        return sparse.csr_array((entries, (self.pairs, self.next_states)), shape)


def text_game(
    key: str,
    make_game: Callable[[], Any],
    *,
    horizon: int,
    gamma: float,
    behavior_epsilon: float,
    target_epsilon: float,
    n_episodes: int,
) -> Problem:
    """Both policies are the optimal one, with more and with less noise."""

    def policy(epsilon: float) -> TablePolicy:
        tables = _game_tables(make_game(), horizon)
        # Rounded, so that ties are broken alike on every machine.
        best = tables.optimal_q(gamma).round(9).argmax(axis=1)
        return TablePolicy(noisy(best, tables.n_actions, epsilon))

    return Problem(
        key,
        "gymnasium",
        make_env=lambda: gym.wrappers.TimeLimit(make_game(), horizon),
        make_behavior=partial(policy, behavior_epsilon),
        make_target=partial(policy, target_epsilon),
        n_episodes=n_episodes,
        gamma=gamma,
        solve=lambda target, gamma: _game_tables(make_game(), horizon).solve(target, gamma),
    )


def _game_tables(game: Any, horizon: int) -> Tables:
    n_actions = int(game.action_space.n)
    rows = []
    for state, action in np.ndindex(game.observation_space.n, n_actions):
        rows += [(state * n_actions + action, *outcome) for outcome in game.P[state][action]]
    pairs, probs, next_states, rewards, ends = map(np.array, zip(*rows, strict=True))
    initial = game.initial_state_distrib
    return Tables(initial, n_actions, horizon, pairs, probs, next_states, rewards, ends)


@cache
def _icu_file() -> Any:
    """Read without importing the package, which needs the retired `gym`."""
    return np.load(Path(find_spec("icu_sepsis").origin).parent / "envs/assets/dynamics.npz")


@cache
def _icu_tables() -> Tables:
    moves = _icu_file()["tx_mat"]  # (Z, A, Z)
    possible = states, actions, next_states = moves.nonzero()
    return Tables(
        initial=_icu_file()["d_0"],
        n_actions=moves.shape[1],
        horizon=ICU_HORIZON,
        pairs=states * moves.shape[1] + actions,
        probs=moves[possible],
        next_states=next_states,
        rewards=_icu_file()["r_mat"][possible],
        ends=next_states >= ICU_FIRST_TERMINAL,
    )


class IcuSepsis(gym.Env):
    """Draws from the package's tables, as its own environment does by default."""

    def __init__(self) -> None:
        self.tables = _icu_tables()
        self.observation_space = gym.spaces.Discrete(len(self.tables.initial))
        self.action_space = gym.spaces.MultiDiscrete(ICU_LEVELS)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.state = self._draw(self.tables.initial)
        return self.state, {}

    def step(self, action: np.ndarray) -> tuple[int, float, bool, bool, dict]:
        tables = self.tables
        pair = self.state * tables.n_actions + action[0] * ICU_LEVELS[1] + action[1]
        first, stop = tables.pairs.searchsorted([pair, pair + 1])
        outcome = first + self._draw(tables.probs[first:stop])
        self.state = int(tables.next_states[outcome])
        return self.state, float(tables.rewards[outcome]), bool(tables.ends[outcome]), False, {}

    def _draw(self, probs: np.ndarray) -> int:
        edges = probs.cumsum()
        return int(edges.searchsorted(self.np_random.random() * edges[-1], side="right"))


def clinicians() -> np.ndarray:
    """(Z, A) the package's estimate of their policy. Terminal states get a uniform row."""
    probs = _icu_file()["expert_policy"]
    probs[ICU_FIRST_TERMINAL:] = 1 / probs.shape[1]
    return probs


def icu_uniform() -> np.ndarray:
    return np.full_like(clinicians(), 1 / np.prod(ICU_LEVELS))


@cache
def icu_optimal() -> np.ndarray:
    """(Z, A) of equally good actions, it takes the one that the clinicians take most."""
    q = _icu_tables().optimal_q(gamma=1.0)
    is_best = q >= q.max(axis=1, keepdims=True) - 1e-9
    return np.eye(q.shape[1])[np.where(is_best, clinicians(), -1).argmax(axis=1)]


def halfway_to_optimal() -> np.ndarray:
    return (clinicians() + icu_optimal()) / 2


def icu_sepsis(
    key: str, behavior: Callable[[], np.ndarray], target: Callable[[], np.ndarray], *, flat: bool
) -> Problem:
    """The flat and the 5 x 5 form of one `key` have the very same episodes."""
    target_shape = (np.prod(ICU_LEVELS),) if flat else ICU_LEVELS
    return Problem(
        key,
        "icu_sepsis",
        make_env=lambda: gym.wrappers.TimeLimit(IcuSepsis(), ICU_HORIZON),
        make_behavior=lambda: TablePolicy(behavior().reshape(-1, *ICU_LEVELS)),
        make_target=lambda: TablePolicy(target().reshape(-1, *target_shape)),
        n_episodes=5000,
        solve=lambda target, gamma: _icu_tables().solve(target, gamma),
        recast=_with_flat_actions if flat else None,
    )


def _with_flat_actions(log: ope.Episodes) -> ope.Episodes:
    return replace(
        log,
        factors=log.factors[:1],
        kinds=log.kinds[:1],
        actions=np.ravel_multi_index(tuple(log.actions.T), ICU_LEVELS)[:, None],
        behavior=LogProbs(log.behavior.total()[:, None]),
        action_space=gym.spaces.Discrete(np.prod(ICU_LEVELS)),
    )
