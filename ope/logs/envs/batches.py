"""What B sub-environments return, as checked arrays that they cannot change later."""

from contextlib import suppress
from copy import deepcopy

import numpy as np
from gymnasium import spaces

from ope.errors import InputError
from ope.logs.envs.base import Unchecked
from ope.spaces import Array, Space, Tree, take_rows


def stack_obs(space: Space, observations: list[Unchecked]) -> Tree:
    """(B, ...) from a list of single observations."""
    if isinstance(space, spaces.Dict):
        return {key: _stack_part(part, observations, key) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_stack_part(part, observations, i) for i, part in enumerate(space))
    return copy_obs(space, observations)


def _stack_part(space: Space, observations: list[Unchecked], key: str | int) -> Tree:
    return stack_obs(space, [obs[key] for obs in observations])


def copy_obs(space: Space, batch: Unchecked) -> Tree:
    """(B, ...) from a vector environment's batch of observations."""
    if isinstance(space, spaces.Dict):
        return {key: copy_obs(part, batch[key]) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(copy_obs(part, batch[i]) for i, part in enumerate(space))
    if space.shape is None:  # text, sequences and graphs
        return np.fromiter(deepcopy(batch), object, len(batch))
    return np.array(batch, space.dtype)


def info_array(values: Unchecked, key: str) -> Array:
    """(B, ...) numbers, from each sub-environment's value of one `info` key."""
    with suppress(ValueError):  # rows of different lengths
        array = np.array(values)
        if array.dtype.kind in "biuf":
            return array
    shown = values if isinstance(values, dict) else values[0]  # Gymnasium batches a dict by key
    raise InputError(
        f"info[{key!r}] is {shown!r}. It must be an array of numbers with one row per "
        "factor; pad shorter rows with zeros."
    )


def missing_from_info(key: str, sub_env: int) -> InputError:
    return InputError(
        f"info[{key!r}] is missing in environment {sub_env} but present "
        "in others. Put it in the info of every reset and step."
    )


def mask_array(masks: Unchecked, size: int) -> Array:
    """(B, sum of the factors' sizes) bool, from what `action_masks()` returned."""
    try:
        return np.array(masks, bool).reshape(size, -1)
    except ValueError:
        raise InputError(
            f"action_masks() returned {masks[0]!r}. Return one flat array of booleans, with the "
            "factors' masks end to end."
        ) from None


def reward_array(rewards: Unchecked, size: int) -> Array:
    """(B,) float64."""
    array = np.array(rewards, np.float64).reshape(-1)
    if len(array) != size:
        raise InputError(
            f"The environment gave the reward {rewards!r}. Give one number per step, and put its "
            "parts in info['sub_rewards']."
        )
    return array


def pad_rows(rows: Tree, chosen: Array) -> Tree:
    """(B, ...) from rows for only the (B,) `chosen`. The others repeat a neighbor's."""
    positions = np.maximum(np.cumsum(chosen) - 1, 0)
    return take_rows(rows, positions)
