"""A Stable-Baselines3 `VecEnv` as lanes. Importing this loads torch."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from ope.errors import InputError
from ope.logs.lanes import Lanes, Outcome, View, copy_obs, info_array, spread, stack_obs
from ope.policies.protocol import Policy
from ope.policies.sb3.wrappers import peel
from ope.spaces import Array, Tree


def vec_env_lanes(wrapped: Any) -> Lanes:
    """Lanes with raw observations and rewards: what wraps the environment for a network is off."""
    env = peel(wrapped).env

    def reset(seed: int) -> View:
        env.seed(seed)
        return first_view(env, env.reset())

    def published(name: str) -> Any:
        return env.get_attr(name, 0)[0] if env.has_attr(name) else None

    in_process = isinstance(env.unwrapped, DummyVecEnv)
    return Lanes(
        size=env.num_envs,
        action_space=env.action_space,
        observation_space=env.observation_space,
        reset=reset,
        step=lambda actions: outcome_of(env, *env.step(actions)),
        published=published,
        masks=(lambda: env.env_method("action_masks")) if env.has_attr("action_masks") else None,
        resets_early=True,
        envs=env.unwrapped.envs if in_process else [],
    )


def check_wrappers(wrapped: Any, policy: Policy) -> None:
    """Refuse a model that would see raw observations where the user expects prepared ones."""
    inputs, peeled = getattr(policy, "inputs", None), peel(wrapped)
    if peeled.find(VecNormalize) and not getattr(inputs, "normalized", True):
        kind, option = "VecNormalize", "vec_normalize=env"
    elif peeled.find(VecFrameStack) and getattr(inputs, "n_stack", None) == 1:
        kind, option = "VecFrameStack", "n_stack=..."
    else:
        return
    raise InputError(
        f"The environment has a {kind}, but the model does not know of it. If it was trained "
        f"under one, pass ope.SB3Policy(model, {option}); if not, take the wrapper off."
    )


def first_view(env: Any, obs: Tree) -> View:
    """What the lanes show after a reset."""
    abstractions = _entry(env.unwrapped.reset_infos, "state_abstractions")
    return View(copy_obs(env.observation_space, obs), abstractions)


def outcome_of(
    env: Any, obs: Tree, rewards: Array, dones: Array, infos: Sequence[Mapping[str, Any]]
) -> Outcome:
    """A lane that ends is reset within its step, which returns the new `obs` and the old `info`."""
    space, dones = env.observation_space, np.array(dones, bool)
    reached = following = View(copy_obs(space, obs), _entry(infos, "state_abstractions"))
    if dones.any():
        ends = [info["terminal_observation"] for info in compress(infos, dones)]
        reached = reached._replace(obs=spread(stack_obs(space, ends), dones))
        fresh = env.unwrapped.reset_infos
        firsts = [fresh[lane] if done else infos[lane] for lane, done in enumerate(dones)]
        following = following._replace(abstractions=_entry(firsts, "state_abstractions"))
    sub_rewards = _entry(infos, "sub_rewards")
    exact = np.array(rewards, np.float64)
    if sub_rewards is not None and sub_rewards.ndim == 2:
        # Rewards rounded to float32 would show a remainder where there is none.
        totals = sub_rewards.sum(axis=1)
        exact = np.where(totals.astype(np.float32) == rewards, totals, exact)
    truncated = dones & [bool(info.get("TimeLimit.truncated")) for info in infos]
    return Outcome(exact, sub_rewards, dones & ~truncated, truncated, reached, following)


def _entry(infos: Sequence[Mapping[str, Any]], key: str) -> Array | None:
    present = [key in info for info in infos]
    if not any(present):
        return None
    if not all(present):
        raise InputError(
            f"info[{key!r}] is missing in environment {present.index(False)} but present in "
            "others. Put it in the info of every reset and step."
        )
    return info_array([info[key] for info in infos], key)
