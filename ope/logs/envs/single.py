"""A plain Gymnasium environment as one sub-environment.

Gymnasium's `SyncVectorEnv` of one would do the same, but takes about a quarter longer.
"""

from operator import itemgetter

import numpy as np

from ope.logs.envs.base import Env, Info, Outcome, SubEnvs, Unchecked, View
from ope.logs.envs.batches import info_array, reward_array, stack_obs
from ope.spaces import Array, Tree, map_tree


class SingleEnv(SubEnvs):
    def __init__(self, env: Env) -> None:
        super().__init__(env, 1, env.action_space, env.observation_space)
        self._env = env
        self._action_masks = self.published("action_masks")

    def reset(self, seed: int) -> View:
        return self._view(*self._env.reset(seed=seed))

    def step(self, actions: Tree) -> Outcome:
        action = actions[0] if isinstance(actions, np.ndarray) else map_tree(itemgetter(0), actions)
        obs, reward, terminated, truncated, info = self._env.step(action)
        # Copy before any reset, which may overwrite these arrays.
        reached = self._view(obs, info)
        sub_rewards = _entry(info, "sub_rewards")
        flags = np.array([[terminated], [truncated]], bool)
        view = self._view(*self._env.reset()) if terminated or truncated else reached
        return Outcome(reward_array(reward, 1), sub_rewards, flags[0], flags[1], reached, view)

    def published(self, name: str) -> Unchecked:
        return self._env.get_wrapper_attr(name) if self._env.has_wrapper_attr(name) else None

    def action_masks(self) -> Unchecked:
        return [self._action_masks()] if callable(self._action_masks) else None

    def _view(self, obs: Unchecked, info: Info) -> View:
        return View(stack_obs(self.observation_space, [obs]), _entry(info, "state_abstractions"))


def _entry(info: Info, key: str) -> Array | None:
    """(1, ...) one key of the `info`, if it is there."""
    return info_array([info[key]], key) if key in info else None
