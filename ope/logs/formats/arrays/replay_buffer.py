"""A Stable-Baselines3 `ReplayBuffer`, whose arrays have the axes (slot, environment, ...)."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ope.errors import InputError
from ope.logs.formats.arrays.endings import (
    differing_rows,
    lengths_from_ends,
    report_cut,
    report_early_timeouts,
)
from ope.logs.formats.arrays.log import ArrayLog, checked, name_arrays, open_arrays
from ope.logs.table.read import Table
from ope.spaces import Array, Space, Tree, leaves, map_tree

_TRAINING_DATA = (
    "The log is a replay buffer. The policy changed as it filled, so only fitted estimators apply, "
    "and they flatter a model that was trained on it. Its observations and rewards are from before "
    "any VecNormalize."
)
_UNKNOWN_ENDS = (
    "With handle_timeout_termination=False, the buffer does not tell a timeout from a termination, "
    "so the log has neither flag."
)
_NO_FINAL_STATES = (
    "With optimize_memory_usage=True, the buffer has no final observations. An episode that a "
    "second learn() interrupted is marked as ended, and counts as whole."
)


class _Pieces(NamedTuple):
    """The N runs of steps between ends and resets, of all environments."""

    envs: Array  # (N,)
    starts: Array  # (N,) counted from the oldest slot
    lengths: Array  # (N,)
    is_whole: Array  # (N,) bool


def open_replay_buffer(buffer: Any) -> Table:
    """The log table of the buffer's whole episodes, in the order in which they ended."""
    _check_kind(buffer)
    if buffer.full:
        by_age = np.roll(np.arange(buffer.buffer_size), -buffer.pos)
    else:
        by_age = np.arange(buffer.pos)
    if not len(by_age):
        raise InputError(
            "The replay buffer is empty. A saved model has none: call model.learn, or "
            "model.load_replay_buffer on a file that you trust."
        )
    pieces = _find_pieces(buffer, by_age)
    whole = np.flatnonzero(pieces.is_whole)
    whole = whole[np.argsort((pieces.starts + pieces.lengths)[whole], kind="stable")]
    lengths = pieces.lengths[whole]
    steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    slots = by_age[np.repeat(pieces.starts[whole], lengths) + steps]
    envs = np.repeat(pieces.envs[whole], lengths)

    log = _rows(buffer, slots, envs, np.repeat(np.arange(len(whole)), lengths))
    log = report_cut(log, pieces.lengths, pieces.is_whole, "may lack their start or their end")
    log = checked(log)
    log = report_early_timeouts(log, lengths, log.flags("truncated")[np.cumsum(lengths) - 1])
    return open_arrays(log)


def _check_kind(buffer: Any) -> None:
    """By the names of its classes, so that SB3 need not be imported."""
    ancestors = type(buffer).__mro__
    kinds = {kind.__name__ for kind in ancestors if kind.__module__.startswith("stable_baselines3")}
    if "RolloutBuffer" in kinds:
        raise InputError(
            "A RolloutBuffer does not hold what the environment gave: at a timeout, the critic's "
            "value is added to the reward and nothing marks where; its observations and rewards "
            "may be normalized, and its actions are not clipped. Log with ope.sb3.RecordEpisodes "
            "or ope.collect."
        )
    if "ReplayBuffer" not in kinds:
        raise InputError(
            f"from_replay_buffer takes a Stable-Baselines3 ReplayBuffer, not a "
            f"{type(buffer).__name__}. Pass model.replay_buffer. For d3rlpy's, dump it and use "
            "ope.load."
        )


def _find_pieces(buffer: Any, by_age: Array) -> _Pieces:
    """`by_age` has the slots in use, the oldest first."""
    by_env = []
    for env in range(buffer.n_envs):
        dones = buffer.dones[by_age, env] != 0
        lengths = lengths_from_ends(dones | _resets(buffer, env, len(by_age))[by_age])
        ends = np.cumsum(lengths)
        is_whole = dones[ends - 1]
        if buffer.full:  # the slot before the oldest has been overwritten
            is_whole[0] = False
        by_env.append(_Pieces(np.full(len(ends), env), ends - lengths, lengths, is_whole))
    return _Pieces(*map(np.concatenate, zip(*by_env, strict=True)))


def _resets(buffer: Any, env: int, n_slots: int) -> Array:
    """(n_slots,) where the next slot starts elsewhere, as after a second `learn()`."""
    resets = np.zeros(n_slots, bool)
    if buffer.optimize_memory_usage:
        return resets
    pairs = zip(leaves(buffer.observations), leaves(buffer.next_observations), strict=True)
    for (_, states), (_, next_states) in pairs:
        before, after = states[:n_slots, env], next_states[:n_slots, env]
        resets[:-1] |= differing_rows(after[:-1], before[1:])
        resets[-1:] |= differing_rows(after[-1:], before[:1])  # where the buffer wraps around
    return resets


def _rows(buffer: Any, slots: Array, envs: Array, episodes: Array) -> ArrayLog:
    """The steps at the (S,) `slots` and `envs`, which belong to the (S,) `episodes`."""
    notes = [_TRAINING_DATA]

    def states(stored: Tree) -> Tree:
        def shaped(values: Array, space: Space) -> Array:  # a discrete state has an extra axis
            return values[slots, envs].reshape(len(slots), *(space.shape or ()))

        return map_tree(shaped, stored, buffer.observation_space)

    arrays = {"episode": episodes, "rewards": buffer.rewards[slots, envs]}
    arrays["actions"] = _env_actions(buffer.actions[slots, envs], buffer.action_space, notes)
    roles = {"action": "actions", "reward": "rewards"}
    roles["obs"] = name_arrays(states(buffer.observations), "observations", arrays)
    if buffer.optimize_memory_usage:
        notes.append(_NO_FINAL_STATES)
    else:
        next_states = states(buffer.next_observations)
        roles["next_obs"] = name_arrays(next_states, "next_observations", arrays)
    if buffer.handle_timeout_termination:
        dones = buffer.dones[slots, envs] != 0
        arrays["truncated"] = dones & (buffer.timeouts[slots, envs] != 0)
        arrays["terminated"] = dones & ~arrays["truncated"]
    else:
        notes.append(_UNKNOWN_ENDS)

    def place(row: int) -> str:
        return f"slot {slots[row]} of environment {envs[row]}"

    return ArrayLog(arrays, roles, place=place, notes=tuple(notes), from_file=False)


def _env_actions(stored: Array, space: Space, notes: list[str]) -> Array:
    """(S, D) what the environment got. SB3 stores the actions of a `Box` scaled to [-1, 1]."""
    if not isinstance(space, spaces.Box):
        return stored
    if not space.is_bounded() or (np.abs(stored) > 1 + 1e-5).any():
        raise InputError(
            f"The buffer's actions in {space} are not scaled to [-1, 1], as those of an SB3 "
            "algorithm are. If you filled it yourself, give its arrays to ope.Episodes.from_arrays."
        )
    low, high = space.low.ravel(), space.high.ravel()
    if (low == -1).all() and (high == 1).all():
        return np.clip(stored, low, high)
    notes.append(f"SB3 stores actions in [-1, 1]. They were scaled back to {space}.")
    return from_unit_scale(stored, low, high)


def from_unit_scale(actions: Array, low: Array, high: Array) -> Array:
    """(S, D) from [-1, 1] to the (D,) bounds. What is on or past either end lands on its bound."""
    scaled = low + 0.5 * (actions.astype(np.float64) + 1) * (high.astype(np.float64) - low)
    return np.where(actions >= 1, high, np.clip(scaled, low, high))
