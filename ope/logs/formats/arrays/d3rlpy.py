"""What `ReplayBuffer.dump` writes in d3rlpy 2: `actions_7` holds the actions of episode 7."""

from collections.abc import Mapping
from itertools import count, takewhile

import numpy as np

from ope.errors import InputError, show
from ope.logs.formats.arrays.endings import report_cut, report_early_timeouts
from ope.logs.formats.arrays.log import ArrayLog, check_lengths, checked
from ope.logs.formats.arrays.stored import Stored, check_stored
from ope.logs.formats.content import LogFile
from ope.progress import steps_of
from ope.spaces import Array, Tree


def is_d3rlpy(stored: Mapping[str, Stored]) -> bool:
    return "num_episodes" in stored and "columns" in stored


def read_d3rlpy(file: LogFile, stored: Mapping[str, Stored]) -> ArrayLog:
    """The `checked` arrays of the file's whole episodes."""
    check_stored(file, [item for item in stored.items() if item[0] not in ("columns", "version")])
    n_episodes = int(stored["num_episodes"].read())
    if n_episodes < 1:
        raise InputError(f"{file.path} holds no episode. Fill the buffer before you dump it.")

    # Each name has a place for the episode's number. A tuple observation has one for each part.
    parts = takewhile(lambda j: f"observations_0_{j}" in stored, count())
    obs: Tree = tuple(f"observations_{{}}_{j}" for j in parts) or "observations_{}"
    patterns = ["actions_{}", "rewards_{}", *(obs if isinstance(obs, tuple) else [obs])]
    for n in range(n_episodes):
        _check_episode(file, stored, patterns, n)

    lengths = np.array([stored[f"rewards_{n}"].shape[0] for n in range(n_episodes)])
    terminated = np.zeros(n_episodes, bool)
    pieces: dict[str, list[Array]] = {pattern: [] for pattern in patterns}
    for n in steps_of("Reading episodes", n_episodes):
        terminated[n] = bool(stored[f"terminated_{n}"].read())
        for pattern in patterns:
            pieces[pattern].append(stored[pattern.format(n)].read())
    is_whole = _whole_episodes(lengths, terminated, file.time_limit)
    arrays = {_bare(pattern): np.concatenate(pieces.pop(pattern)) for pattern in patterns}
    ends = np.cumsum(lengths)
    arrays["episode"] = np.repeat(np.arange(n_episodes), lengths)
    for name, flags in (("terminated", terminated), ("truncated", ~terminated)):
        arrays[name] = np.zeros(ends[-1], bool)
        arrays[name][ends - 1] = flags

    def place(row: int) -> str:
        n = np.searchsorted(ends, row, side="right")
        return f"episode {n}, step {row - ends[n] + lengths[n]}"

    obs_names = tuple(map(_bare, obs)) if isinstance(obs, tuple) else _bare(obs)
    roles = {"obs": obs_names, "action": "actions", "reward": "rewards"}
    log = checked(ArrayLog(arrays, roles, file.columns, place))
    log = report_cut(log, lengths, is_whole, "never ended")
    log = report_early_timeouts(log, lengths[is_whole], ~terminated[is_whole])
    if file.time_limit is None and not terminated[is_whole].all():
        log = log.noting(
            "d3rlpy does not tell a timeout from an episode that was never finished, so those that "
            "did not terminate count as timed out. With time_limit (--time-limit), those short of "
            "it are left out."
        )
    return log if is_whole.all() else log.take(np.flatnonzero(np.repeat(is_whole, lengths)))


def _bare(pattern: str) -> str:
    return pattern.replace("_{}", "")


def _check_episode(
    file: LogFile, stored: Mapping[str, Stored], patterns: list[str], n: int
) -> None:
    """Episode n must have every array, with rows of the shape that the first episode's have."""
    for pattern in (*patterns, "terminated_{}"):
        name, first = pattern.format(n), pattern.format(0)
        if name not in stored:
            raise InputError(f"{file.path} lacks {name!r}. Dump the buffer again.")
        if stored[name].shape[1:] != stored[first].shape[1:]:
            raise InputError(
                f"{show(name)} has the shape {stored[name].shape}, and {show(first)} has "
                f"{stored[first].shape}. Give episodes of one environment."
            )
    names = [pattern.format(n) for pattern in patterns]
    check_lengths({name: stored[name].shape for name in names})


def _whole_episodes(lengths: Array, terminated: Array, time_limit: int | None) -> Array:
    """(N,) bool. Without a limit, only the last episode is taken to have been interrupted."""
    if time_limit is None:
        is_whole = np.ones(len(lengths), bool)
        is_whole[-1] = terminated[-1] or lengths[-1] == lengths.max()
        return is_whole
    if lengths.max() > time_limit:
        raise InputError(
            f"time_limit is {time_limit}, but episode {lengths.argmax()} has {lengths.max():,} "
            "steps. Correct it."
        )
    return np.asarray(terminated | (lengths == time_limit))
