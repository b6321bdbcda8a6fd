"""Check that a policy's spaces are those of the environment that it is to act in."""

import math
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
    """Discrete actions fit by position, and one factor may stand for several, row-major."""
    ours, theirs = ActionLayout.of(own), ActionLayout.of(other)
    if ours.discrete != theirs.discrete:
        return False
    if ours.discrete:
        return ours.sizes in (theirs.sizes, (math.prod(theirs.sizes),))
    return len(ours) == len(theirs) and np.allclose(
        [ours.low, ours.high], [theirs.low, theirs.high]
    )


def observations_fit(own: spaces.Space[Any], other: spaces.Space[Any]) -> bool:
    """A `Box` fits by its shape, since its bounds do not change what a policy makes of it."""
    if isinstance(own, spaces.Dict) and isinstance(other, spaces.Dict):
        return own.keys() == other.keys() and all(observations_fit(own[k], other[k]) for k in own)
    if isinstance(own, spaces.Tuple) and isinstance(other, spaces.Tuple):
        return len(own) == len(other) and all(map(observations_fit, own, other))
    if isinstance(own, spaces.Box) and isinstance(other, spaces.Box):
        # A model's zip records its images as channel-first, whatever the environment gave.
        is_image = own.dtype == np.uint8 and len(own.shape) == 3
        return other.shape == own.shape or (
            is_image and other.shape == (*own.shape[1:], own.shape[0])
        )
    if isinstance(own, spaces.Discrete) and isinstance(other, spaces.Discrete):
        return bool(own.n == other.n and own.start == other.start)
    if isinstance(own, spaces.MultiDiscrete) and isinstance(other, spaces.MultiDiscrete):
        return np.array_equal([own.nvec], [other.nvec]) and np.array_equal(own.start, other.start)
    return own == other
