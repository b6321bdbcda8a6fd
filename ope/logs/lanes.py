"""Every kind of environment as L lanes that step together and start again by themselves."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from ope.errors import InputError
from ope.spaces import Array, Tree, map_tree, take_rows


class View(NamedTuple):
    """What each lane shows. The arrays are copies: environments may reuse theirs."""

    obs: Tree  # (L, ...)
    abstractions: Array | None  # (L, D) or (L, D, k)


class Outcome(NamedTuple):
    rewards: Array  # (L,)
    sub_rewards: Array | None  # (L, D)
    terminated: Array  # (L,)
    truncated: Array  # (L,)
    reached: View  # where the step led; read only in lanes whose episode ended
    view: View  # where the next step starts
    real: Array | bool = True  # (L,) False where the step only reset the lane


@dataclass(frozen=True)
class Lanes:
    size: int
    action_space: spaces.Space[Any]
    observation_space: spaces.Space[Any]
    reset: Callable[[int], View]
    step: Callable[[Array], Outcome]
    # An attribute that the environment publishes, or None.
    published: Callable[[str], Any]
    # (L, ...) the result of `action_masks()`, for an environment that has that method.
    masks: Callable[[], Any] | None = None
    # Whether a lane is reset before its last step is handed over, which can overwrite that step.
    resets_early: bool = False
    # If so, the list that holds the environments, where they run in this process.
    envs: list[gym.Env[Any, Any]] = field(default_factory=list)

    @property
    def endings_at_risk(self) -> bool:
        return self.resets_early and not self.envs


class _CopyEndings(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated:
            ours = {key: info[key] for key in ("state_abstractions", "sub_rewards") if key in info}
            obs, info = deepcopy(obs), info | deepcopy(ours)
        return obs, reward, terminated, truncated, info


@contextmanager
def copying_endings(lanes: Lanes) -> Iterator[None]:
    """Keep an early reset from overwriting the arrays of an episode's last step."""
    originals = list(lanes.envs)
    lanes.envs[:] = map(_CopyEndings, originals)
    try:
        yield
    finally:
        lanes.envs[:] = originals


def single_lane(env: gym.Env[Any, Any]) -> Lanes:
    space = env.observation_space

    def entry(info: Mapping[str, Any], key: str) -> Array | None:
        return info_array([info[key]], key) if key in info else None

    def view(obs: Any, info: Mapping[str, Any]) -> View:
        return View(stack_obs(space, [obs]), entry(info, "state_abstractions"))

    def step(actions: Array) -> Outcome:
        obs, reward, terminated, truncated, info = env.step(actions[0])
        reached, sub_rewards = view(obs, info), entry(info, "sub_rewards")
        flags = np.array([[terminated], [truncated]], bool)
        following = view(*env.reset()) if terminated or truncated else reached
        rewards = _rewards(reward, 1)
        return Outcome(rewards, sub_rewards, flags[0], flags[1], reached, following)

    def published(name: str) -> Any:
        return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None

    masks = published("action_masks")
    return Lanes(
        size=1,
        action_space=env.action_space,
        observation_space=space,
        reset=lambda seed: view(*env.reset(seed=seed)),
        step=step,
        published=published,
        masks=(lambda: [masks()]) if callable(masks) else None,
    )


def vector_lanes(env: VectorEnv[Any, Any, Any]) -> Lanes:
    space = env.single_observation_space
    # Some Gymnasium versions share `metadata` between vector environments; the attribute is safe.
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
    everyone = np.ones(env.num_envs, bool)
    resetting = ~everyone
    shown, shown_masks = View(None, None), None
    has_floats: dict[str, bool] = {}

    def entry(info: Mapping[str, Any], key: str, needed: Array) -> Array | None:
        values = _entry(info, key, needed)
        # Numbers are stacked in the first environment's type; lists are kept as they are.
        if values is not None and env.num_envs > 1 and not _is_objects(info[key]):
            floats = values.dtype.kind == "f"
            if has_floats.setdefault(key, floats) != floats:
                raise InputError(
                    f"info[{key!r}] holds integers at some steps and floats at others, and a "
                    "vector environment rounds them all to the first one's type. Always return "
                    "float64."
                )
        return values

    def view(obs: Any, info: Mapping[str, Any], needed: Array = everyone) -> View:
        return View(copy_obs(space, obs), entry(info, "state_abstractions", needed))

    def step(actions: Array) -> Outcome:
        nonlocal resetting, shown
        obs, rewards, terminated, truncated, info = env.step(actions)
        rewards = _rewards(rewards, env.num_envs)
        terminated, truncated = np.array(terminated, bool), np.array(truncated, bool)
        done, real = terminated | truncated, ~resetting
        reached = following = view(obs, info)
        if mode is AutoresetMode.SAME_STEP and done.any():
            final = info["final_info"]
            ends = stack_obs(space, [o for o, d in zip(info["final_obs"], done, strict=True) if d])
            reached = View(spread(ends, done), entry(final, "state_abstractions", done))
            sub_rewards = _choose(
                done, entry(final, "sub_rewards", done), entry(info, "sub_rewards", ~done)
            )
        else:
            sub_rewards = entry(info, "sub_rewards", real)
        if mode is AutoresetMode.NEXT_STEP:
            resetting = done
            if done.any():  # the next action is ignored, but a policy may not know a final state
                following = View(*map_tree(partial(_choose, done), tuple(shown), tuple(reached)))
            shown = following
        elif mode is AutoresetMode.DISABLED and done.any():
            fresh = view(*env.reset(options={"reset_mask": done.copy()}), done)
            following = View(fresh.obs, _choose(done, fresh.abstractions, reached.abstractions))
        return Outcome(rewards, sub_rewards, terminated, truncated, reached, following, real)

    def published(name: str) -> Any:
        layer: Any = env
        while not hasattr(layer, name) and layer is not env.unwrapped:
            layer = layer.env
        if hasattr(layer, name):
            return getattr(layer, name)
        # Asking an asynchronous worker for an attribute that it lacks would kill it.
        if hasattr(layer, "call") and all(layer.call("has_wrapper_attr", name)):
            return layer.call(name) if name == "action_masks" else layer.call(name)[0]
        return None

    def masks() -> Any:
        nonlocal shown_masks
        found = published("action_masks")
        fresh = mask_array(found() if callable(found) else found, env.num_envs)
        shown_masks = _choose(resetting, shown_masks, fresh) if resetting.any() else fresh
        return shown_masks

    def reset(seed: int) -> View:
        nonlocal shown
        shown = view(*env.reset(seed=seed))
        return shown

    reset(0)  # an environment may be unable to give masks before its first reset
    base, same_step = env.unwrapped, mode is AutoresetMode.SAME_STEP
    return Lanes(
        size=env.num_envs,
        action_space=env.single_action_space,
        observation_space=space,
        reset=reset,
        step=step,
        published=published,
        masks=None if published("action_masks") is None else masks,
        resets_early=same_step and isinstance(base, SyncVectorEnv | AsyncVectorEnv),
        envs=base.envs if same_step and isinstance(base, SyncVectorEnv) else [],
    )


def stack_obs(space: spaces.Space[Any], observations: list[Any]) -> Tree:
    """A list of single observations as a tree of arrays."""
    if isinstance(space, spaces.Dict):
        return {k: stack_obs(part, [o[k] for o in observations]) for k, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(stack_obs(part, [o[i] for o in observations]) for i, part in enumerate(space))
    return copy_obs(space, observations)


def copy_obs(space: spaces.Space[Any], batch: Any) -> Tree:
    """A vector environment's batch of observations as a tree of fresh arrays."""
    if isinstance(space, spaces.Dict):
        return {key: copy_obs(part, batch[key]) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(copy_obs(part, batch[i]) for i, part in enumerate(space))
    if space.shape is None:  # text, sequences and graphs
        return np.fromiter(deepcopy(batch), object, len(batch))
    return np.array(batch, space.dtype)


def info_array(values: Any, key: str) -> Array:
    """The lanes' values of one `info` key as a fresh numeric array."""
    try:
        array = np.array(values)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"info[{key!r}] is {values[0]!r}. It must be an array of numbers with one row per "
            "factor; pad shorter rows with zeros."
        )
    return array


def mask_array(masks: Any, n_lanes: int) -> Array:
    """(L, sum of the factors' sizes) what the lanes' `action_masks()` returned."""
    try:
        return np.array(masks, bool).reshape(n_lanes, -1)
    except ValueError:
        raise InputError(
            f"action_masks() returned {masks[0]!r}. Return one flat array of booleans, with the "
            "factors' masks end to end."
        ) from None


def _rewards(rewards: Any, n_lanes: int) -> Array:
    array = np.array(rewards, np.float64).reshape(-1)
    if len(array) != n_lanes:
        raise InputError(
            f"The environment gave the reward {rewards!r}. Give one number per step, and put its "
            "parts in info['sub_rewards']."
        )
    return array


def _entry(info: Mapping[str, Any], key: str, needed: Array) -> Array | None:
    """(L, ...) one key of a vector `info`, whose absent entries would read as zeros."""
    if key not in info or not needed.any():
        return None
    present = info.get(f"_{key}", needed)
    if (needed & ~present).any():
        raise InputError(
            f"info[{key!r}] is missing in environment {np.argmax(needed & ~present)} but present "
            "in others. Put it in the info of every reset and step."
        )
    values = info[key]
    if _is_objects(values):  # the environments gave lists
        return spread(info_array(list(values[needed]), key), needed)
    return info_array(values, key)


def _is_objects(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind == "O"


def spread(tree: Tree, lanes: Array) -> Tree:
    """Rows for the chosen lanes, to rows for all lanes; the others repeat a neighbor's."""
    return take_rows(tree, np.maximum(np.cumsum(lanes) - 1, 0))


def _choose(lanes: Array, inside: Array | None, outside: Array | None) -> Array | None:
    if lanes.all():
        return inside
    if inside is None or outside is None:
        return None
    return np.where(lanes.reshape(-1, *[1] * (inside.ndim - 1)), inside, outside)
