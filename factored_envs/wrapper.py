"""Give an existing environment factored actions, abstractions and sub-rewards."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from factored_envs.arguments import Array, distinct_names, single_env, whole_number
from factored_envs.structure import checked_structure
from factored_envs.views import pack, view_of


class FactoredWrapper(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Add `state_abstractions` and `sub_rewards` to `info`. Observations and rewards are unchanged.

    Discrete actions of any kind become a flat `MultiDiscrete`; each dimension of a `Box` is a
    factor. The environment is reset once here, to learn the width and kind of each view.

    Args:
        abstractions: from an observation to a list with each factor's view, a number or a vector.
            A view is discrete if it holds integers, and continuous if it holds floats.
        sub_rewards: from `(obs, action, reward, next_obs, info)` to each factor's part of the
            reward. `action` has one entry per factor.
        factor_names: by default "0", "1" and so on.
        structure: which factors influence which, as a dict from a child to its parents.
        action_sizes: splits `Discrete(25)` as `(5, 5)`, say, in row-major order: the sub-actions
            (i, j) are the action 5 i + j.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        abstractions: Callable[[Any], Any],
        sub_rewards: Callable[[Any, Array, float, Any, dict[str, Any]], Any] | None = None,
        *,
        factor_names: Sequence[str] | None = None,
        structure: Mapping[str, Sequence[str]] | None = None,
        action_sizes: Sequence[int] | None = None,
    ) -> None:
        RecordConstructorArgs.__init__(
            self,
            abstractions=abstractions,
            sub_rewards=sub_rewards,
            factor_names=factor_names,
            structure=structure,
            action_sizes=action_sizes,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, single_env("env", env))
        if not callable(abstractions):
            raise ValueError(
                f"abstractions is {abstractions!r}. Give a function of an observation."
            )
        if not (sub_rewards is None or callable(sub_rewards)):
            raise ValueError(
                f"sub_rewards is {sub_rewards!r}. Give a function of (obs, action, reward, "
                "next_obs, info), or None."
            )
        self._abstractions, self._sub_rewards = abstractions, sub_rewards
        self.action_space = _factored_space(env, action_sizes)
        self.factor_names = distinct_names(factor_names, math.prod(self.action_space.shape or ()))
        self.structure = (
            None if structure is None else checked_structure(structure, self.factor_names)
        )
        self._obs, _ = env.reset()
        self.views = [view_of(entry) for entry in self._entries(self._obs)]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        zeros = None if self._sub_rewards is None else np.zeros(len(self.factor_names))
        return obs, self._info(obs, info, zeros)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        action = np.asarray(action)
        obs, reward, terminated, truncated, info = self.env.step(self._inner_action(action))
        parts = None
        if self._sub_rewards is not None:
            parts = self._checked(self._sub_rewards(self._obs, action, float(reward), obs, info))
        return obs, float(reward), bool(terminated), bool(truncated), self._info(obs, info, parts)

    def _inner_action(self, action: Array) -> Any:
        outer, inner = self.action_space, self.env.action_space
        if not isinstance(outer, spaces.MultiDiscrete):
            return action
        if action.shape != outer.shape or (action % 1).any() or action.astype(int) not in outer:
            raise ValueError(f"The action {action} is not in {outer}. Give one entry per factor.")
        if isinstance(inner, spaces.Discrete):
            return int(inner.start + np.ravel_multi_index(tuple(action.astype(int)), outer.nvec))
        return action.astype(inner.dtype).reshape(inner.shape or ())

    def _info(self, obs: Any, info: dict[str, Any], parts: Array | None) -> dict[str, Any]:
        entries = self._entries(obs)
        for name, entry, view in zip(self.factor_names, entries, self.views, strict=True):
            # Packing would silently round a fraction in a discrete view.
            if entry.size != view["width"] or (view["kind"] == "discrete" and (entry % 1).any()):
                raise ValueError(
                    f"abstractions gave {entry} for factor {name!r}, whose first view was "
                    f"{view['kind']} with width {view['width']}. Keep each view's width, and "
                    "always return floats for a continuous one."
                )
        # Sub-rewards from further in may belong to other factors.
        info = {key: value for key, value in info.items() if key != "sub_rewards"}
        info["state_abstractions"] = pack(entries, self.views)
        if parts is not None:
            info["sub_rewards"] = parts
            self._obs = deepcopy(obs)  # the environment may overwrite its array in the next step
        return info

    def _entries(self, obs: Any) -> list[Array]:
        """(width,) each factor's view."""
        answer = self._abstractions(obs)
        try:
            entries = [] if isinstance(answer, Mapping) else [np.ravel(view) for view in answer]
        except (TypeError, ValueError):
            entries = []
        numeric = all(e.size and e.dtype.kind in "biuf" and np.isfinite(e).all() for e in entries)
        if len(entries) != len(self.factor_names) or not numeric:
            raise ValueError(
                f"abstractions gave {answer!r} for the observation {obs!r}. Return a list with a "
                f"finite number or vector for each of the {len(self.factor_names)} factors of "
                f"{self.action_space}. To split a Discrete action, pass action_sizes."
            )
        return entries

    def _checked(self, answer: Any) -> Array:
        try:
            parts = np.array(answer, np.float64)
        except (TypeError, ValueError):
            parts = np.empty(0)
        if parts.shape != (len(self.factor_names),) or not np.isfinite(parts).all():
            raise ValueError(
                f"sub_rewards gave {answer!r}. Return a list with a finite number for each of the "
                f"{len(self.factor_names)} factors."
            )
        return parts


def _factored_space(env: gym.Env[Any, Any], sizes: Sequence[int] | None) -> spaces.Space[Any]:
    space = env.action_space
    if sizes is not None:
        return spaces.MultiDiscrete(_split(env, sizes))
    if isinstance(space, spaces.Discrete):
        return spaces.MultiDiscrete([int(space.n)])
    if isinstance(space, spaces.MultiBinary):
        return spaces.MultiDiscrete([2] * math.prod(space.shape))
    if isinstance(space, spaces.MultiDiscrete):
        return spaces.MultiDiscrete(space.nvec.ravel(), start=space.start.ravel())
    if isinstance(space, spaces.Box):
        return space
    raise ValueError(
        f"The action space {space} has no factors. Use an ActionWrapper to make it Discrete, "
        "MultiDiscrete, MultiBinary or Box."
    )


def _split(env: gym.Env[Any, Any], sizes: Sequence[int]) -> list[int]:
    space = env.action_space
    if not isinstance(space, spaces.Discrete):
        raise ValueError(f"action_sizes splits a Discrete action, not {space}. Leave it out.")
    listed = [whole_number("An action size", n) for n in sizes] if np.iterable(sizes) else []
    if not listed or math.prod(listed) != space.n:
        raise ValueError(
            f"action_sizes is {sizes!r}, but the action is {space}. Give a list of sizes whose "
            f"product is {space.n}."
        )
    if len(listed) > 1 and env.has_wrapper_attr("action_masks"):
        raise ValueError(
            f"{env} masks whole actions, and such a mask cannot be split by factor. Leave out "
            "action_sizes, or give the environment a MultiDiscrete action with a mask per factor."
        )
    return listed
