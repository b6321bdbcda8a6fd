"""Environments whose every logged value can be checked against the others in its row."""

from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

LAYOUTS = [
    "single",
    *(f"{kind}-{mode.name}" for kind in ("sync", "async") for mode in AutoresetMode),
    "DummyVecEnv",
    "SubprocVecEnv",
]


def arrange(layout, make, n_envs=3):
    """The environment that `make` builds, alone or as one kind of vector environment."""
    if layout == "single":
        return make()
    if layout.endswith("VecEnv"):
        from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

        forked = partial(SubprocVecEnv, start_method="fork")
        return (DummyVecEnv if layout == "DummyVecEnv" else forked)([make] * n_envs)
    kind, mode = layout.split("-")
    vector = SyncVectorEnv if kind == "sync" else partial(AsyncVectorEnv, shared_memory=False)
    return vector([make] * n_envs, autoreset_mode=AutoresetMode[mode])


class Countdown(gym.Env):
    """Shows [steps taken, the episode's length]. It lasts 1 or 4 steps, with equal probability.

    A short episode terminates and a long one is truncated. At step t, the sub-rewards are
    (t + 1 + action) / 10, and the second factor may not choose t % 3.
    """

    factor_names = ("near", "far")

    def __init__(self, reuse=False):
        self.action_space = spaces.MultiDiscrete([2, 3])
        self.observation_space = spaces.Box(0, 4, (2,))
        self.reuse = reuse
        self.obs = np.zeros(2, np.float32)
        self.info = {"state_abstractions": np.zeros(2, int), "sub_rewards": np.zeros(2)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.length = 0, int(self.np_random.choice([1, 4]))
        return self.show(0)

    def step(self, action):
        assert self.t < self.length
        self.t += 1
        obs, info = self.show((self.t + action) / 10)
        over = self.t == self.length
        return obs, info["sub_rewards"].sum(), over and self.t == 1, over and self.t == 4, info

    def show(self, sub_rewards):
        self.obs[:] = self.t, self.length
        self.info["state_abstractions"][:] = self.t, 10 * self.t
        self.info["sub_rewards"][:] = sub_rewards
        if self.reuse:
            return self.obs, self.info
        return self.obs.copy(), {key: value.copy() for key, value in self.info.items()}


class MaskedCountdown(Countdown):
    def action_masks(self):
        return np.r_[True, True, np.arange(3) != self.t % 3] & (self.t < self.length)


def check_countdown(log):
    """Assert that every value of a log of `Countdown` is in its place."""
    t, length = log.row_steps, log.lengths[log.row_episodes]
    assert set(log.lengths) == {1, 4}
    assert log.factors == ("near", "far")
    np.testing.assert_array_equal(log.obs, np.c_[t, length])
    np.testing.assert_array_equal(log.abstractions, [t, 10 * t])
    np.testing.assert_array_equal(log.sub_rewards, (t[:, None] + 1 + log.actions) / 10)
    np.testing.assert_array_equal(log.rewards, log.sub_rewards.sum(axis=1))
    np.testing.assert_array_equal(log.final_obs, np.c_[log.lengths, log.lengths])
    np.testing.assert_array_equal(log.final_abstractions, [log.lengths, 10 * log.lengths])
    np.testing.assert_array_equal(log.terminated, log.lengths == 1)
    np.testing.assert_array_equal(log.truncated, log.lengths == 4)


class Sampler(gym.Env):
    """Shows random observations of any space, and pays the sum of the action's entries."""

    def __init__(self, action_space=None, observation_space=None, length=3):
        self.action_space = action_space or spaces.MultiDiscrete([2, 3])
        self.observation_space = observation_space or spaces.Box(-1, 3, (3,))
        self.length = length
        self.shown = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
            self.shown.clear()
        self.t = 0
        return self.show(), {}

    def step(self, action):
        self.t += 1
        return self.show(), float(np.sum(action)), self.t == self.length, False, {}

    def show(self):
        self.shown.append(self.observation_space.sample())
        return self.shown[-1]
