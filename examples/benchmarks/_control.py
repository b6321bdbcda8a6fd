"""Tasks with continuous states: their policies, logs and true values, each made once and kept.

They need `pip install "gymnasium[box2d,mujoco]"`. What is slow to make is kept in the folder that
OPE_CACHE names, by default ~/.cache/factored-ope.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from _cache import cached
from _problems import Truth
from scipy import stats
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise

import ope

GAMMA = 0.99
N_CHECKPOINTS = 6
TRUTH_SEED = 2**31


@dataclass(frozen=True)
class Task:
    """The policies are given as functions, so that no model is trained before it is needed."""

    env_id: str
    behavior: Callable[[], Any]
    target: Callable[[], Any]
    n_episodes: int = 500
    env_options: dict[str, Any] = field(default_factory=dict)
    variant: str = ""  # tells apart, in the cache, the tasks of one environment

    def log(self, seed: int) -> ope.Episodes:
        path = cached(f"{self.env_id}{self.variant}-log-{self.n_episodes}-{seed}.parquet")
        if not path.exists():
            self.run(self.behavior(), self.n_episodes, seed).save(path)
        return ope.load(path)

    def truth(self, policy: Any = None, name: str = "target", times: int = 10) -> Truth:
        """From `times` as many episodes as a log has."""
        n_episodes = times * self.n_episodes
        path = cached(f"{self.env_id}{self.variant}-returns-{name}-{n_episodes}.npy")
        if not path.exists():
            log = self.run(policy or self.target(), n_episodes, TRUTH_SEED)
            np.save(path, np.bincount(log.row_episodes, log.rewards * GAMMA**log.row_steps))
        returns = np.load(path)
        return Truth(float(returns.mean()), float(returns.var()))

    def run(self, policy: Any, n_episodes: int, seed: int) -> ope.Episodes:
        mode = "vector_entry_point" if self.env_id.startswith("Factored") else "sync"
        envs = gym.make_vec(self.env_id, min(n_episodes, 50), mode, **self.env_options)
        return ope.collect(envs, policy, n_episodes, seed=seed)


def checkpoints(env_id: str, steps_apart: int, algorithm: type = PPO) -> list[Path]:
    """The zips of one training run, the earliest first."""
    stem = f"{env_id}-{algorithm.__name__}-{steps_apart}"
    paths = [cached(f"{stem}-{i}.zip") for i in range(N_CHECKPOINTS)]
    if not paths[-1].exists():
        model = _new_td3(env_id) if algorithm is TD3 else _new_ppo(env_id)
        for path in paths:
            model.learn(steps_apart, reset_num_timesteps=False).save(path)
    return paths


def _new_ppo(env_id: str) -> PPO:
    envs = make_vec_env(lambda: gym.make(env_id), 8, seed=0)
    return PPO("MlpPolicy", envs, n_steps=256, batch_size=128, seed=0, device="cpu")


def _new_td3(env_id: str) -> TD3:
    noise = NormalActionNoise(np.zeros(1), np.full(1, 0.1))
    layers = {"net_arch": [64, 64]}
    return TD3("MlpPolicy", env_id, action_noise=noise, policy_kwargs=layers, seed=0, device="cpu")


@dataclass(frozen=True)
class EpsilonRule:
    """Follows a rule, but with probability `epsilon` acts at random."""

    rule: Callable[[np.ndarray], np.ndarray]  # from (B, K) observations to (B,) actions
    n_actions: int
    epsilon: float

    def distribution(self, batch: ope.Batch) -> list[np.ndarray]:
        chosen = np.eye(self.n_actions)[self.rule(batch.obs)]
        return [(1 - self.epsilon) * chosen + self.epsilon / self.n_actions]


@dataclass(frozen=True)
class NoisyPush:
    """Pushes the continuous mountain car the way that it is going."""

    force: float
    noise: float

    def distribution(self, batch: ope.Batch) -> list[Any]:
        return [stats.norm(self.force * np.tanh(200.0 * batch.obs[:, 1]), self.noise)]


def with_the_motion(obs: np.ndarray) -> np.ndarray:
    return np.where(obs[:, 1] > 0, 2, 0)


def with_the_elbow(obs: np.ndarray) -> np.ndarray:
    return np.where(obs[:, 5] > 0, 2, 0)


def toward_the_lean(obs: np.ndarray) -> np.ndarray:
    return np.where(obs[:, 1] > 0, 1, 0)


def without_speeds(env: gym.Env) -> gym.Env:
    """CartPole, seen only by its position and its angle."""
    space = gym.spaces.Box(-np.inf, np.inf, (2,))
    return gym.wrappers.TransformObservation(env, lambda obs: obs[[0, 2]], space)


def landing(obs: np.ndarray) -> np.ndarray:
    """Gymnasium's own controller."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    lander = gym.Env()
    lander.continuous = False
    return np.array([heuristic(lander, state) for state in obs.tolist()])


def between_checkpoints(env_id: str, steps_apart: int, first: int, later: int) -> Task:
    """The log is from one PPO checkpoint, and the target is a later one."""
    return Task(
        env_id,
        behavior=lambda: checkpoints(env_id, steps_apart)[first],
        target=lambda: checkpoints(env_id, steps_apart)[later],
    )


def irrigation_policy(name: str) -> ope.FactoredPolicy:
    return ope.FactoredPolicy(getattr(gym.make("FactoredIrrigation-v0").unwrapped, name))


def cartpole_checkpoints() -> list[Path]:
    return checkpoints("CartPole-v1", 4096)


def pendulum_checkpoints(steps_apart: int = 2500) -> list[Path]:
    return checkpoints("Pendulum-v1", steps_apart, TD3)


TASKS = {
    "CartPole": between_checkpoints("CartPole-v1", 4096, 2, 4),
    "MountainCar": Task(
        "MountainCar-v0",
        behavior=lambda: EpsilonRule(with_the_motion, 3, 0.4),
        target=lambda: EpsilonRule(with_the_motion, 3, 0.1),
    ),
    "Acrobot": Task(
        "Acrobot-v1",
        behavior=lambda: EpsilonRule(with_the_elbow, 3, 0.5),
        target=lambda: EpsilonRule(with_the_elbow, 3, 0.15),
    ),
    "Pendulum": Task(
        "Pendulum-v1",
        behavior=lambda: ope.SB3Policy(pendulum_checkpoints()[2], noise=0.7),
        target=lambda: pendulum_checkpoints()[5],
    ),
    "LunarLander": Task(
        "LunarLander-v3",
        behavior=lambda: EpsilonRule(landing, 4, 0.25),
        target=lambda: EpsilonRule(landing, 4, 0.1),
        n_episodes=300,
        env_options={"max_episode_steps": 400},
    ),
    "Reacher": between_checkpoints("Reacher-v5", 16_384, 2, 5),
    "Hopper": between_checkpoints("Hopper-v5", 6144, 2, 4),
    "Irrigation": Task(
        "FactoredIrrigation-v0",
        behavior=lambda: irrigation_policy("behavior_policy"),
        target=lambda: irrigation_policy("target_policy"),
        n_episodes=1000,
    ),
    "MountainCarContinuous": Task(
        "MountainCarContinuous-v0",
        behavior=lambda: NoisyPush(0.4, 0.7),
        target=lambda: NoisyPush(0.7, 0.3),
        env_options={"max_episode_steps": 200},
    ),
}

# Logs that never reach what the target does, or that hide part of the state.
TRAPS = {
    "MountainCar, never at the goal": replace(
        TASKS["MountainCar"],
        behavior=lambda: EpsilonRule(with_the_motion, 3, 1.0),
        n_episodes=300,
        variant="-random",
    ),
    "CartPole, never balanced": replace(
        TASKS["CartPole"],
        behavior=lambda: ope.UniformPolicy(gym.spaces.Discrete(2)),
        variant="-random",
    ),
    "LunarLander, hardly ever landed": replace(
        TASKS["LunarLander"], behavior=lambda: EpsilonRule(landing, 4, 0.5), variant="-wild"
    ),
    "CartPole, no speeds": Task(
        "CartPole-v1",
        behavior=lambda: EpsilonRule(toward_the_lean, 2, 0.7),
        target=lambda: EpsilonRule(toward_the_lean, 2, 0.1),
        env_options={"wrappers": [without_speeds]},
        variant="-blind",
    ),
}
