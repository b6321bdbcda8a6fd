"""Whether a policy's own spaces fit those of an environment or a log."""

import math
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from ope.errors import InputError
from ope.policies.protocol import Policy
from ope.spaces import ActionLayout


def check_spaces(
    policy: Policy, action_space: spaces.Space[Any], observation_space: spaces.Space[Any]
) -> None:
    """Raise an error that shows both spaces if one that the policy declares does not fit."""
    own = getattr(policy, "action_space", None)
    if own is not None and not actions_fit(own, action_space):
        raise InputError(
            f"The policy's action space is {own}, but the environment's is {action_space}. Use a "
            "policy that was made for this environment, with the same wrappers."
        )
    own = getattr(policy, "observation_space", None)
    if own is not None and not observations_fit(own, observation_space):
        raise InputError(
            f"The policy's observation space is {own}, but the environment's is "
            f"{observation_space}. Use the wrappers that it was made for; for a model trained "
            "under VecFrameStack, pass ope.SB3Policy(model, n_stack=...), or --n-stack."
        )


def actions_fit(own: spaces.Space[Any], other: spaces.Space[Any]) -> bool:
    """Spaces fit if they hold the same actions, whatever their class and dtype."""
    ours, theirs = ActionLayout.of(own), ActionLayout.of(other)
    if ours.discrete != theirs.discrete:
        return False
    if len(ours) != len(theirs):  # `Discrete` may count the joint actions, in row-major order
        flat = isinstance(own, spaces.Discrete) and own.start == 0
        return bool(flat) and ours.sizes == (math.prod(theirs.sizes),)
    precision = np.int64 if ours.discrete else np.float32
    with np.errstate(over="ignore"):
        bounds = [np.array([one.low, one.high]).astype(precision) for one in (ours, theirs)]
    return np.array_equal(bounds[0], bounds[1])


def observations_fit(own: Any, other: Any, *, bounds: bool = False) -> bool:
    """A `Box` fits by its shape, unless its `bounds` must match too."""
    fit = partial(observations_fit, bounds=bounds)
    if isinstance(own, spaces.Dict) and isinstance(other, spaces.Dict):
        return set(own) == set(other) and all(fit(own[key], other[key]) for key in own)
    if isinstance(own, spaces.Tuple) and isinstance(other, spaces.Tuple):
        return len(own) == len(other) and all(map(fit, own, other))
    if isinstance(own, spaces.Box) and isinstance(other, spaces.Box):
        if len(own.shape) == 3 and (own.dtype == np.uint8) != (other.dtype == np.uint8):
            # Pixels from 0 to 255 are not scaled ones. But VecNormalize, which takes them as they
            # are, declares them floats within its clipping range.
            return own.shape == other.shape and bool(-np.inf < own.low.min() < -1)
        if own.shape != other.shape:
            return is_channel_last(other.shape, own)
        return not bounds or np.allclose([own.low, own.high], [other.low, other.high])
    counted = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    if isinstance(own, counted) and isinstance(other, counted):
        return own.shape == other.shape and actions_fit(own, other)
    return bool(own == other)


def is_channel_last(shape: tuple[int, ...], space: Any) -> bool:
    """Stable-Baselines3 stores an image space channel first, and transposes images itself."""
    image = isinstance(space, spaces.Box) and space.dtype == np.uint8 and len(space.shape) == 3
    return image and shape == (*space.shape[1:], space.shape[0])
