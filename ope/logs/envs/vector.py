"""A Gymnasium vector environment, in any of its three ways of starting the next episode.

- `NEXT_STEP`: the step after an episode's last ignores its action, and resets.
- `SAME_STEP`: the last step also resets, and moves its own results to `final_obs` and `final_info`.
- `DISABLED`: nothing resets until we ask.
"""

from functools import partial
from itertools import compress
from typing import TypeAlias

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from ope.errors import InputError
from ope.logs.envs.base import Info, Outcome, SubEnvs, Unchecked, View
from ope.logs.envs.batches import (
    copy_obs,
    info_array,
    mask_array,
    missing_from_info,
    pad_rows,
    reward_array,
    stack_obs,
)
from ope.spaces import Array, Space, Tree, map_tree

AnyVectorEnv: TypeAlias = VectorEnv[Unchecked, Unchecked, Unchecked]


class VectorSubEnvs(SubEnvs):
    def __init__(self, env: AnyVectorEnv) -> None:
        super().__init__(env, env.num_envs, env.single_action_space, env.single_observation_space)
        _check_shared_memory(env.unwrapped)
        self._env = env
        # Some Gymnasium versions share `metadata` between environments; the attribute is safe.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        if self._mode is AutoresetMode.SAME_STEP:
            self.resets_early = isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
            if isinstance(env.unwrapped, SyncVectorEnv):
                self.local_envs = env.unwrapped.envs

        self._all = np.ones(self.size, bool)
        self._has_floats: dict[str, bool] = {}  # by `info` key, as first seen
        # For NEXT_STEP: whose next step is only a reset, and what the policy last saw.
        self._resetting = np.zeros(self.size, bool)
        self._last_view = View(None, None)
        self._last_masks: Array | None = None

        self.reset(0)  # an environment may be unable to give masks before its first reset
        self._has_masks = self.published("action_masks") is not None

    def reset(self, seed: int) -> View:
        obs, info = self._env.reset(seed=seed)
        self._last_view = self._view(obs, info, self._all)
        return self._last_view

    def step(self, actions: Tree) -> Outcome:
        obs, rewards, terminated, truncated, info = self._env.step(actions)
        rewards = reward_array(rewards, self.size)
        terminated = np.array(terminated, bool)
        truncated = np.array(truncated, bool)
        ended = terminated | truncated
        acted = ~self._resetting
        reached = view = self._view(obs, info, self._all)

        if self._mode is AutoresetMode.SAME_STEP and ended.any():
            reached = self._final_view(info, ended)
            final_sub_rewards = self._entry(info["final_info"], "sub_rewards", ended)
            sub_rewards = _where(ended, final_sub_rewards, self._entry(info, "sub_rewards", ~ended))
        else:
            sub_rewards = self._entry(info, "sub_rewards", acted)

        if self._mode is AutoresetMode.NEXT_STEP:
            if ended.any():
                # The next action is ignored, but a policy may not know a final state.
                view = View(*map_tree(partial(_where, ended), self._last_view, reached))
            self._resetting = ended
            self._last_view = view
        elif self._mode is AutoresetMode.DISABLED and ended.any():
            obs, info = self._env.reset(options={"reset_mask": ended.copy()})
            fresh = self._view(obs, info, ended)
            view = View(fresh.obs, _where(ended, fresh.abstractions, reached.abstractions))
        return Outcome(rewards, sub_rewards, terminated, truncated, reached, view, acted)

    def published(self, name: str) -> Unchecked:
        layer: Unchecked = self._env
        while not hasattr(layer, name) and layer is not self._env.unwrapped:
            layer = layer.env
        if hasattr(layer, name):
            return getattr(layer, name)
        # Asking an asynchronous worker for an attribute that it lacks would kill it.
        if hasattr(layer, "call") and all(layer.call("has_wrapper_attr", name)):
            answers = layer.call(name)
            return answers if name == "action_masks" else answers[0]
        return None

    def action_masks(self) -> Array | None:
        if not self._has_masks:
            return None
        found = self.published("action_masks")
        masks: Array | None = mask_array(found() if callable(found) else found, self.size)
        if self._resetting.any():  # to match the view, which is the one before the final state
            masks = _where(self._resetting, self._last_masks, masks)
        self._last_masks = masks
        return masks

    def _view(self, obs: Unchecked, info: Info, needed: Array) -> View:
        return View(
            copy_obs(self.observation_space, obs), self._entry(info, "state_abstractions", needed)
        )

    def _final_view(self, info: Info, ended: Array) -> View:
        """For SAME_STEP: what the sub-environments that `ended` showed before their reset."""
        final_obs = stack_obs(self.observation_space, list(compress(info["final_obs"], ended)))
        abstractions = self._entry(info["final_info"], "state_abstractions", ended)
        return View(pad_rows(final_obs, ended), abstractions)

    def _entry(self, info: Info, key: str, needed: Array) -> Array | None:
        """(B, ...) one key of a vector `info`, if it is there. Only the `needed` rows count."""
        if key not in info or not needed.any():
            return None
        absent = needed & ~info.get(f"_{key}", needed)  # these would read as zeros
        if absent.any():
            raise missing_from_info(key, int(absent.argmax()))
        values = info[key]
        if isinstance(values, np.ndarray) and values.dtype.kind == "O":  # they gave lists
            return pad_rows(info_array(list(values[needed]), key), needed)

        array = info_array(values, key)
        is_float = array.dtype.kind == "f"
        if self.size > 1 and self._has_floats.setdefault(key, is_float) != is_float:
            raise InputError(
                f"info[{key!r}] holds integers at some steps and floats at others, and a "
                "vector environment rounds them all to the first one's type. Always return "
                "float64."
            )
        return array


def _check_shared_memory(env: AnyVectorEnv) -> None:
    """Only arrays are views of the shared memory. Other values are read from it just once."""
    if isinstance(env, AsyncVectorEnv) and env.shared_memory:
        space = env.single_observation_space
        if not _holds_only_arrays(space):
            raise InputError(
                f"With shared memory, AsyncVectorEnv does not update observations in {space}. "
                "Make it with shared_memory=False."
            )


def _holds_only_arrays(space: Space) -> bool:
    if isinstance(space, spaces.Dict):
        return all(map(_holds_only_arrays, space.values()))
    if isinstance(space, spaces.Tuple):
        return all(map(_holds_only_arrays, space))
    return space.shape is not None


def _where(chosen: Array, these: Array | None, others: Array | None) -> Array | None:
    """(B, ...) the (B,) `chosen` rows from `these`, and the rest from `others`."""
    if chosen.all():
        return these
    if these is None or others is None:
        return None
    one_per_row = (-1,) + (1,) * (these.ndim - 1)
    return np.where(chosen.reshape(one_per_row), these, others)
