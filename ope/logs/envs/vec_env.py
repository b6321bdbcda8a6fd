"""A Stable-Baselines3 `VecEnv`. Importing this loads torch."""

from collections.abc import Sequence
from itertools import compress
from operator import itemgetter

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize

from ope.errors import InputError
from ope.logs.envs.base import Info, Outcome, SubEnvs, Unchecked, View
from ope.logs.envs.batches import copy_obs, info_array, missing_from_info, pad_rows, stack_obs
from ope.policies.protocol import Policy
from ope.policies.sb3.wrappers import peel
from ope.spaces import Array, Tree, map_tree


class VecSubEnvs(SubEnvs):
    """With raw observations and rewards: what wraps the environment for a network is off."""

    def __init__(self, wrapped: VecEnv) -> None:
        env = peel(wrapped).env
        super().__init__(env, env.num_envs, env.action_space, env.observation_space)
        self._env = env
        self._has_masks = env.has_attr("action_masks")
        self.resets_early = True
        if isinstance(env.unwrapped, DummyVecEnv):
            self.local_envs = env.unwrapped.envs

    def reset(self, seed: int) -> View:
        self._env.seed(seed)
        return first_view(self._env, self._env.reset())

    def step(self, actions: Tree) -> Outcome:
        if not isinstance(actions, np.ndarray):  # a `VecEnv` indexes them by sub-environment
            actions = [map_tree(itemgetter(i), actions) for i in range(self.size)]
        return outcome_of(self._env, *self._env.step(actions))

    def published(self, name: str) -> Unchecked:
        return self._env.get_attr(name, 0)[0] if self._env.has_attr(name) else None

    def action_masks(self) -> Unchecked:
        return self._env.env_method("action_masks") if self._has_masks else None


def check_wrappers(wrapped: VecEnv, policy: Policy) -> None:
    """Refuse a model that would see raw observations where the user expects prepared ones."""
    inputs = getattr(policy, "inputs", None)
    peeled = peel(wrapped)
    if peeled.find(VecNormalize) and not getattr(inputs, "normalized", True):
        raise _unknown_wrapper("VecNormalize", "vec_normalize=env")
    if peeled.find(VecFrameStack) and getattr(inputs, "n_stack", None) == 1:
        raise _unknown_wrapper("VecFrameStack", "n_stack=...")


def first_view(env: VecEnv, obs: Tree) -> View:
    """What the sub-environments show after a reset that returned `obs`."""
    abstractions = _entry(env.unwrapped.reset_infos, "state_abstractions")
    return View(copy_obs(env.observation_space, obs), abstractions)


def outcome_of(
    env: VecEnv, obs: Tree, rewards: Array, dones: Array, infos: Sequence[Info]
) -> Outcome:
    """From what `env.step` returned. A last step has the reset's `obs`, but its own `info`."""
    space = env.observation_space
    ended = np.array(dones, bool)
    reached = view = View(copy_obs(space, obs), _entry(infos, "state_abstractions"))
    if ended.any():
        final_obs = [info["terminal_observation"] for info in compress(infos, ended)]
        reached = View(pad_rows(stack_obs(space, final_obs), ended), view.abstractions)
        reset_infos = env.unwrapped.reset_infos
        next_infos = [reset_infos[i] if ended[i] else info for i, info in enumerate(infos)]
        view = View(view.obs, _entry(next_infos, "state_abstractions"))

    sub_rewards = _entry(infos, "sub_rewards")
    exact_rewards = np.array(rewards, np.float64)
    if sub_rewards is not None and sub_rewards.ndim == 2:
        # Rewards rounded to float32 would show a remainder where there is none.
        totals = sub_rewards.sum(axis=1)
        exact_rewards = np.where(totals.astype(np.float32) == rewards, totals, exact_rewards)
    truncated = ended & [bool(info.get("TimeLimit.truncated")) for info in infos]
    return Outcome(exact_rewards, sub_rewards, ended & ~truncated, truncated, reached, view)


def _entry(infos: Sequence[Info], key: str) -> Array | None:
    """(B, ...) one key of the infos, if it is there."""
    present = [key in info for info in infos]
    if not any(present):
        return None
    if not all(present):
        raise missing_from_info(key, present.index(False))
    return info_array([info[key] for info in infos], key)


def _unknown_wrapper(wrapper: str, option: str) -> InputError:
    return InputError(
        f"The environment has a {wrapper}, but the model does not know of it. If it was trained "
        f"under one, pass ope.SB3Policy(model, {option}); if not, take the wrapper off."
    )
