"""From logged observations to a network's input: normalized, stacked and transposed."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize, unwrap_vec_normalize

from ope.errors import InputError
from ope.policies.memory import State
from ope.policies.sb3.loading import load_statistics
from ope.policies.sb3.wrappers import image_keys, move_channels, peel, stack_axes
from ope.spaces import Array, Tree, map_tree

Stage: TypeAlias = Callable[[Tree, State], Tree]


@dataclass
class Inputs:
    space: spaces.Space[Any]  # of the logged observations
    stages: list[Stage] = field(default_factory=list)
    blank: State = field(default_factory=dict)  # the stages' memory of one episode
    statistics: VecNormalize | None = None
    n_stack: int = 1
    unsure: bool = False  # whether the model may have had statistics that we lack

    @property
    def normalized(self) -> bool:
        return self.statistics is not None

    def prepare(self, obs: Tree, state: State) -> Tree:
        obs = _conform(obs, self.space)
        for stage in self.stages:
            obs = stage(obs, state)
        return obs

    def normalize(self, statistics: VecNormalize) -> None:
        self.stages.append(lambda obs, state: statistics.normalize_obs(obs))
        self.statistics = statistics

    def stack(self, n_stack: int, stacked: spaces.Space[Any], axes: Tree) -> None:
        """Stack frames as `VecFrameStack` does: the newest last, and zeros before the first."""
        key = f"frames_{len(self.stages)}"

        def push(frame: Array, frames: Array, axis: int) -> Array:
            older = np.split(frames, [frame.shape[axis]], axis)[1]
            return np.concatenate([older, frame], axis, dtype=frames.dtype, casting="unsafe")

        def stage(obs: Tree, state: State) -> Tree:
            state[key] = map_tree(push, obs, state[key], axes)
            return state[key]

        self.stages.append(stage)
        self.blank[key] = map_tree(lambda s: np.zeros((1, *s.shape), s.dtype), _parts(stacked))
        self.n_stack *= n_stack


def inputs_of(model: Any, vec_normalize: Any, n_stack: int | None) -> Inputs:
    """Follow the wrappers of the model's own environment, except where the user says otherwise."""
    env = model.get_env()
    has_statistics = vec_normalize is not None or model.get_vec_normalize_env() is not None
    unsure = not has_statistics and _check_not_normalized(model)
    if env is None or (vec_normalize is not None and n_stack is not None):
        inputs = _declared(model.observation_space, vec_normalize, n_stack or 1)
    elif vec_normalize is None and n_stack is None:
        inputs = _followed(*peel(env))
    else:
        own = _followed(*peel(env))
        statistics = peel(env).find(VecNormalize) if vec_normalize is None else vec_normalize
        inputs = _declared(model.observation_space, statistics, n_stack or own.n_stack)
    if inputs.statistics is not None and _is_new(inputs.statistics) and model.num_timesteps > 0:
        raise InputError(
            "The model is trained, but its VecNormalize has seen no observation. Load the "
            "statistics that were saved with it, with VecNormalize.load, in place of new ones."
        )
    inputs.unsure = unsure
    return inputs


def _followed(env: Any, wrappers: list[Any]) -> Inputs:
    inputs = Inputs(env.observation_space)
    for wrapper in wrappers:
        if isinstance(wrapper, VecNormalize):
            inputs.normalize(wrapper)
        elif isinstance(wrapper, VecFrameStack):
            inputs.stack(
                wrapper.stacked_obs.n_stack, wrapper.observation_space, stack_axes(wrapper)
            )
        elif not wrapper.skip:
            inputs.stages.append(_transposing(image_keys(wrapper)))
    return inputs


def _transposing(keys: list[str]) -> Stage:
    return lambda obs, state: move_channels(obs, keys, -1, 1)


def _declared(seen: spaces.Space[Any], vec_normalize: Any, n_stack: int) -> Inputs:
    """Work back from the space that the network saw."""
    axes = map_tree(lambda part: 1 if _is_channels_first(part) else -1, _parts(seen))
    frame = seen
    if n_stack > 1:
        parts = map_tree(lambda part, axis: _one_frame(part, axis, n_stack), _parts(seen), axes)
        frame = spaces.Dict(parts) if isinstance(parts, dict) else parts
    inputs = Inputs(frame)
    statistics = _statistics(vec_normalize)
    # The shape of the statistics tells which of the two wrappers was the inner one.
    if statistics is not None and _describes(statistics, frame):
        inputs.normalize(statistics)
    if n_stack > 1:
        inputs.stack(n_stack, seen, axes)
    if statistics is not None and not inputs.normalized:
        if not _describes(statistics, seen):
            raise InputError(
                f"The VecNormalize statistics are for {statistics.observation_space}, but the "
                f"model reads {seen}. Give those that were saved with this model, and n_stack "
                "if it was trained on stacked frames."
            )
        inputs.normalize(statistics)
    return inputs


def _statistics(given: Any) -> VecNormalize | None:
    if given is None or given is False:
        return None
    loaded = load_statistics(Path(given)) if isinstance(given, str | os.PathLike) else given
    found = unwrap_vec_normalize(loaded)
    if found is None:
        raise InputError(
            f"vec_normalize is {given!r}, which holds no VecNormalize. Give the wrapper, or the "
            "file that its save method wrote."
        )
    return found if found.norm_obs else None


def _describes(statistics: VecNormalize, space: spaces.Space[Any]) -> bool:
    shapes = {name: part.shape for name, part in _named(_parts(space))}
    return all(shapes.get(name) == rms.mean.shape for name, rms in _named(statistics.obs_rms))


def _is_new(statistics: VecNormalize) -> bool:
    return all(rms.count < 1 and not rms.mean.any() for _, rms in _named(statistics.obs_rms))


def _check_not_normalized(model: Any) -> bool:
    """Refuse a model that was trained under `VecNormalize`. Return True if there is no telling."""
    raw, seen = model._last_original_obs, model._last_obs
    boxes = {n: s for n, s in _named(_parts(model.observation_space)) if isinstance(s, spaces.Box)}
    if raw is None or not boxes:
        return False
    # An on-policy model keeps a raw observation only under the wrapper. An off-policy one always
    # does, so only what its network last saw can give the wrapper away.
    if isinstance(model, OffPolicyAlgorithm):
        raws = dict(_named(raw))
        floats = {n: x for n, x in _named(seen) if n in boxes and _is_float32(x)}
        if not any(
            raws[n].dtype != x.dtype or (_within(raws[n], boxes[n]) and not _within(x, boxes[n]))
            for n, x in floats.items()
        ):
            return model.get_env() is None and (seen is None or bool(floats))
    raise InputError(
        "This model was trained under VecNormalize, whose statistics are not saved with it. Give "
        "them with ope.SB3Policy(model, vec_normalize='statistics.pkl'), or --vec-normalize. If "
        "it reads the logged observations as they are, pass vec_normalize=False."
    )


def _is_float32(values: Array | None) -> bool:
    return values is not None and values.dtype == np.float32


def _within(values: Array, box: spaces.Box) -> bool:
    # Stacked bounds are not in the order of the frames, and the padding is 0.
    return bool(values.min() >= min(box.low.min(), 0) and values.max() <= max(box.high.max(), 0))


def _one_frame(stacked: spaces.Space[Any], axis: int, n_stack: int) -> spaces.Box:
    axis = 0 if axis == 1 else -1  # without the batch's
    if not isinstance(stacked, spaces.Box) or not stacked.shape or stacked.shape[axis] % n_stack:
        raise InputError(
            f"The model reads {stacked}, which is not a stack of {n_stack} frames. Give the "
            "n_stack of the VecFrameStack that it was trained under."
        )
    # VecFrameStack repeats each bound n_stack times in a row.
    kept = np.arange(0, stacked.shape[axis], n_stack)
    low, high = stacked.low.take(kept, axis), stacked.high.take(kept, axis)
    return spaces.Box(low, high, dtype=low.dtype.type)


def _parts(space: spaces.Space[Any]) -> Tree:
    return dict(space.spaces) if isinstance(space, spaces.Dict) else space


def _named(parts: Tree) -> list[tuple[str, Any]]:
    return list(parts.items()) if isinstance(parts, dict) else [("", parts)]


def _is_channels_first(space: spaces.Space[Any]) -> bool:
    return is_image_space(space) and is_image_space_channels_first(space)  # type: ignore[arg-type]


def _conform(obs: Tree, space: spaces.Space[Any], name: str = "obs") -> Tree:
    """Observations in the space's own shape. Refuse those that the library would misread."""
    if isinstance(space, spaces.Dict) and isinstance(obs, dict) and obs.keys() >= space.keys():
        return {key: _conform(obs[key], part, f"{name}_{key}") for key, part in space.items()}
    if isinstance(obs, np.ndarray) and obs.dtype.kind in "biuf" and space.shape is not None:
        if obs.ndim == 4 and obs.shape[1:] != space.shape and is_image_space(space):
            obs = np.moveaxis(obs, -1, 1)  # a zip records its images as channel-first
        if _squeezed(obs.shape[1:]) == _squeezed(space.shape):
            _check_values(obs := obs.reshape(-1, *space.shape), space, name)
            return obs
    found = map_tree(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", obs)
    raise InputError(
        f"The model reads {space}, but {name} is {found}. If it was trained on stacked frames, "
        "pass ope.SB3Policy(model, n_stack=...), or --n-stack."
    )


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _check_values(obs: Array, space: spaces.Space[Any], name: str) -> None:
    """One-hot coding truncates fractions and ignores `start`; images are divided by 255."""
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        limit = space.n if isinstance(space, spaces.Discrete) else space.nvec
        remedy = "The model one-hot encodes whole numbers counted from 0"
    elif is_image_space(space) and obs.dtype != np.uint8:
        limit, remedy = np.int64(256), "The model scales pixels itself, so log them as 0 to 255"
    elif obs.dtype.kind == "f" and np.isnan(obs).any():
        raise InputError(f"{name} holds nan. Fill in the value that the model would have seen.")
    else:
        return
    valid = (obs >= 0) & (obs < limit)
    if obs.dtype.kind == "f":
        valid &= obs == np.floor(obs)
    if not valid.all():
        raise InputError(f"{name} holds {obs[~valid][0]}, which does not fit {space}. {remedy}.")
