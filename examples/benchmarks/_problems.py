"""Problems with known answers for the benchmarks of coverage and accuracy.

Axes: N episodes, D factors, Z states and A sub-actions of one factor.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
from scipy.special import softmax

import factored_envs  # noqa: F401 (registers the ids)
import ope

FLAWS = ("remainder", "reward", "transition", "termination", "target", "correlated", "hidden")
WEAK, STRONG = 0.1, 0.5
NEAR, FAR = 0.1, 0.6


class Truth(NamedTuple):
    value: float
    variance: float  # of one on-policy episode's return


@dataclass(frozen=True)
class Random:
    """A random factored problem, in which one condition for decomposing may be broken.

    The target takes a preferred sub-action with probability `distance`, and else does as the
    behavior does. With a probability or a weight of `strength`, the flaw is:

    - remainder: a reward is paid when the first two sub-actions are both 0;
    - reward: a factor's reward follows its neighbor's sub-action;
    - transition: a factor's next state is its neighbor's sub-action;
    - termination: the first factor's sub-action 0 ends the episode;
    - target: a factor's preferred sub-action follows its neighbor's state;
    - correlated: the behavior's sub-actions share one draw, and the log has only marginals;
    - hidden: a factor's reward follows a memory of its own sub-actions, which is not logged.
    """

    seed: int
    n_factors: int = 4
    horizon: int = 10
    gamma: float = 0.9
    distance: float = 0.4
    flaw: str | None = None
    strength: float = STRONG
    continuous: bool = False
    total_only: bool = False

    @cached_property
    def _tables(self) -> dict[str, Any]:
        rng = np.random.default_rng([0, self.seed])
        shape = (self.n_factors, int(rng.integers(2, 5)), int(rng.integers(2, 4)))  # (D, Z, A)
        return {
            "moves": rng.dirichlet(np.full(shape[1], 0.7), shape),
            "rewards": rng.normal(size=shape),
            "noise": rng.uniform(0.2, 1),
            "behavior": softmax(0.4 * rng.normal(size=shape), axis=-1),
            # Half of the problems prefer one sub-action, so that small effects add up.
            "preferred": rng.integers(shape[2], size=shape[:2]) * rng.integers(2),
        }

    @property
    def structure(self) -> dict[str, list[str]]:
        """What a user who knows the problem would declare."""
        names = [f"f{d}" for d in range(self.n_factors)]
        child = {"reward": "reward", "transition": "next_abstraction"}.get(self.flaw or "")
        declared = {
            f"{child}_{name}": [f"abstraction_{name}", f"action_{name}", f"action_{names[d - 1]}"]
            for d, name in enumerate(names if child else ())
        }
        return declared | ({"terminated": ["action_f0"]} if self.flaw == "termination" else {})

    @property
    def target(self) -> "Random":
        return self

    def distribution(self, batch: ope.Batch) -> list[np.ndarray]:
        return list(self._target_probs(np.array(batch.abstractions).T).swapaxes(0, 1))

    def log(self, n_episodes: int, seed: int) -> ope.Episodes:
        rng = np.random.default_rng([1, self.seed, seed])
        frames = []
        for step, (episodes, columns, total) in enumerate(self._run(n_episodes, rng, False)):
            noise = self._tables["noise"] * rng.normal(size=columns["reward"].shape)
            table = {"episode": episodes, "step": step, "reward": total + noise.sum(axis=1)}
            columns["reward"] = columns["reward"] + noise
            for role, values in columns.items():
                if not (role == "reward" and self.total_only):
                    table |= {f"{role}_f{d}": x for d, x in enumerate(values.T)}
            frames.append(pd.DataFrame(table))
        space = gym.spaces.MultiDiscrete([self._tables["rewards"].shape[2]] * self.n_factors)
        return ope.Episodes.from_frame(pd.concat(frames, ignore_index=True), action_space=space)

    def truth(self, n_rollouts: int) -> Truth:
        """By rollouts. The rewards' noise is left out of them, and added to the variance."""
        rng, returns, squares = np.random.default_rng([2, self.seed]), [], 0.0
        for _ in range(-(-n_rollouts // 2000)):
            returns.append(np.zeros(2000))
            for step, (episodes, _, total) in enumerate(self._run(2000, rng, True)):
                returns[-1][episodes] += self.gamma**step * total
                squares += self.gamma ** (2 * step) * len(episodes)
        noise = self._tables["noise"] ** 2 * self.n_factors * squares / np.size(returns)
        return Truth(float(np.mean(returns)), float(np.var(returns) + noise))

    def _run(self, n: int, rng: np.random.Generator, on_policy: bool) -> Any:
        """For each step: the episodes that reach it, their (N, D) columns and mean rewards."""
        tables, shape = self._tables, (n, self.n_factors)
        n_states = tables["rewards"].shape[1]
        states = rng.normal(size=shape) if self.continuous else rng.integers(n_states, size=shape)
        episodes, memory = np.arange(n), np.zeros(shape)
        for _ in range(self.horizon):
            probs = self._target_probs(states) if on_policy else self._behavior_probs(states)
            levels = rng.random(states.shape)
            if self.flaw == "correlated" and not on_policy:
                shared = rng.random((len(states), 1)) < self.strength
                levels = np.where(shared, levels[:, :1], levels)
            actions = _draw(probs, levels)
            neighbors = np.roll(actions, 1, axis=1)
            rewards = _pick(self._at("rewards", states), actions)
            rewards += 2 * (self._if("reward") * (neighbors == 0) + self._if("hidden") * memory)
            remainder = 2 * self._if("remainder") * ~actions[:, :2].any(axis=1)
            following = self._move(states, actions, rng)
            if self.flaw == "transition":
                swayed = rng.random(states.shape) < self.strength
                following = np.where(swayed, neighbors % n_states, following)
            columns = {"abstraction": states, "action": actions, "reward": rewards}
            columns |= {"behavior_prob": _pick(probs, actions), "next_abstraction": following}
            yield episodes, columns, rewards.sum(axis=1) + remainder

            memory = 0.7 * memory + (actions == 0) - 0.4
            ends = (rng.random(len(states)) < self._if("termination") / 2) & (actions[:, 0] == 0)
            episodes, states, memory = episodes[~ends], following[~ends], memory[~ends]

    def _if(self, flaw: str) -> float:
        return self.strength * (self.flaw == flaw)

    def _at(self, name: str, states: np.ndarray) -> np.ndarray:
        """(N, D, A) a table's rows. A continuous state blends them smoothly."""
        table = self._tables[name]
        if not self.continuous:
            return _rows(table, states)
        centers = np.linspace(-1.5, 1.5, table.shape[1])
        blend = np.exp(2 * centers[:, None] * states.T[:, None] - centers[:, None] ** 2)
        return (table.mT @ (blend / blend.sum(axis=1, keepdims=True))).transpose(2, 0, 1)

    def _move(self, states: np.ndarray, actions: np.ndarray, rng: Any) -> np.ndarray:
        if self.continuous:
            drift = 0.6 * states + 0.4 * np.sin(2 * states) + 0.6 * (actions - 0.7)
            return drift + 0.5 * rng.normal(size=states.shape)
        moves = self._tables["moves"]
        pairs = (np.arange(self.n_factors) * moves.shape[1] + states) * moves.shape[2] + actions
        return _draw(moves.reshape(-1, moves.shape[1]).take(pairs, axis=0), rng.random(pairs.shape))

    def _behavior_probs(self, states: np.ndarray) -> np.ndarray:
        return self._at("behavior", states)

    def _target_probs(self, states: np.ndarray) -> np.ndarray:
        probs, share = self._behavior_probs(states), self._if("target")
        eye, levels = np.eye(probs.shape[-1]), (states > 0) * 1 if self.continuous else states
        liked = _rows(eye[self._tables["preferred"]], levels)
        if share:
            liked += share * (eye[np.roll(levels, 1, axis=1) % len(eye)] - liked)
        return probs + self.distance * (liked - probs)


@dataclass(frozen=True)
class Registered:
    """One of the registered environments. The policies default to the ones that it publishes."""

    id: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    gamma: float = 0.9
    behavior: Any = None
    policy: Any = None

    @cached_property
    def env(self) -> Any:
        return gym.make(self.id, **self.kwargs).unwrapped

    @property
    def structure(self) -> dict[str, list[str]]:
        return self.env.structure

    @property
    def target(self) -> Any:
        return self.policy or ope.FactoredPolicy(self.env.target_policy)

    def log(self, n_episodes: int, seed: int) -> ope.Episodes:
        """Without the structure that `collect` stores."""
        behavior = self.behavior or ope.FactoredPolicy(self.env.behavior_policy)
        log = self._collect(behavior, n_episodes, seed)
        return replace(log, structure=None)

    def truth(self, n_rollouts: int) -> Truth:
        """The exact value; the variance needs only a few rollouts."""
        log = self._collect(self.target, min(n_rollouts, 4000), 2**31)
        returns = np.add.reduceat(log.rewards * self.gamma**log.row_steps, log.starts)
        return Truth(ope.true_value(self.env, self.target, gamma=self.gamma), returns.var())

    def _collect(self, policy: Any, n_episodes: int, seed: int) -> ope.Episodes:
        envs = gym.make_vec(self.id, num_envs=min(n_episodes, 2000), **self.kwargs)
        return ope.collect(envs, policy, n_episodes, seed=seed)


def coins(chance: float, n_factors: int = 2) -> ope.FactoredPolicy:
    return ope.FactoredPolicy([[1 - chance, chance]] * n_factors)


def _pick(table: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return table.take(np.arange(actions.size).reshape(actions.shape) * table.shape[-1] + actions)


def _rows(table: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(N, D, A) from a (D, Z, A) table."""
    return np.vstack(table).take(np.arange(len(table)) * table.shape[1] + states, axis=0)


def _draw(probs: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return sum(levels > edge for edge in accumulate(np.moveaxis(probs, -1, 0)[:-1]))
