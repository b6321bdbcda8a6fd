"""From RLlib's columns, in the order of writing, to the table of their whole episodes."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ope.errors import InputError, listed, show, show_all
from ope.logs.formats.arrays.endings import (
    check_succession,
    lengths_from_ends,
    report_cut,
    report_early_timeouts,
)
from ope.logs.formats.arrays.log import (
    ArrayLog,
    Roles,
    checked,
    match_arrays,
    open_arrays,
    tree_under,
)
from ope.logs.formats.content import LogFile
from ope.logs.formats.rllib.actions import DISTRIBUTION, with_env_actions
from ope.logs.table.names import Name, option
from ope.logs.table.order import read_ids
from ope.logs.table.read import Table
from ope.spaces import Array

_AGENT_COLUMNS = ("agent_index", "agent_id", "module_id")
_UNCOMPRESSED = "Write the log with output_compress_columns=[]."
_AS_THE_MODEL_SAW = (
    "The log is RLlib's. Its observations and rewards may have been preprocessed or clipped."
)


def _roles(names: Collection[str]) -> Roles:
    roles = {
        "episode": "eps_id",
        "step": "t",
        "obs": tree_under("obs", names),
        "next_obs": tree_under("new_obs", names),
        "action": "actions",
        "reward": "rewards",
        "terminated": "terminateds",
        "truncated": "truncateds",
    }
    if "action_logp" in names:
        return roles | {"behavior_logprob": "action_logp"}
    return roles | {"behavior_prob": "action_prob"}


def needed_columns(names: list[str], file: LogFile) -> list[str]:
    """The columns to read, of those that the file has."""
    matches = match_arrays(names, _roles(names), file.columns)
    for ours, usual in (("episode", "eps_id"), ("action", "actions"), ("reward", "rewards")):
        if not any(name.stem == ours for name in matches.specified & set(matches.columns)):
            raise InputError(
                f"The RLlib log has no plain column {usual!r}. It has {show_all(names, 30)}. Name "
                f"yours with {option(ours, 'NAME')}."
            )
    chosen = {column for name, column in matches.columns.items() if name in matches.specified}
    chosen.update([*_AGENT_COLUMNS, "dones", DISTRIBUTION])
    return [name for name in names if name in chosen]


def open_steps(
    file: LogFile,
    arrays: dict[str, Array],
    compressed: list[str],
    place: Callable[[int], str],
    notes: list[str],
) -> Table:
    """`arrays` are the (S, ...) `needed_columns`, but for the `compressed` ones."""
    names = [*arrays, *compressed]
    notes = [_AS_THE_MODEL_SAW, *notes, *_compression_notes(names, compressed, file)]
    _check_one_agent(arrays)
    arrays = {name: values for name, values in arrays.items() if name not in _AGENT_COLUMNS}
    log = checked(ArrayLog(arrays, _roles(names), file.columns, place, tuple(notes)))
    log = with_env_actions(_whole_episodes(log), file.action_space)
    used = log.matches.specified
    kept = {column for name, column in log.matches.columns.items() if name in used}
    arrays = {name: values for name, values in log.arrays.items() if name in kept}
    return open_arrays(replace(log, arrays=arrays))


def _compression_notes(names: list[str], compressed: list[str], file: LogFile) -> list[str]:
    """Only the states can be done without, and only if the user did not ask for them."""
    if not compressed:
        return []
    roles = _roles(names)
    asked_for = match_arrays(names, {}, file.columns)
    needed = {column for name, column in asked_for.columns.items() if name in asked_for.specified}
    needed.update(roles[ours] for ours in roles if ours not in ("obs", "next_obs"))
    needed.add("dones")
    for name in compressed:
        if name in needed:
            raise InputError(
                f"RLlib compressed {show(name)} into a pickle, which could run code and is never "
                f"opened. {_UNCOMPRESSED}"
            )
    return [
        f"RLlib compressed {listed(map(show, compressed))} into pickles, which are never opened, "
        f"so the log lacks them. {_UNCOMPRESSED}"
    ]


def _check_one_agent(arrays: dict[str, Array]) -> None:
    for name in _AGENT_COLUMNS:
        agents = pd.unique(arrays[name].ravel()) if name in arrays else []
        if len(agents) > 1:
            raise several_agents(name, list(agents))


def several_agents(column: str, agents: list[str]) -> InputError:
    return InputError(
        f"The RLlib log has several agents: {show(column)} has {show_all(agents)}. Make a table "
        "with a row for each step and an 'action_<agent>' for each agent, and load that."
    )


def _whole_episodes(log: ArrayLog) -> ArrayLog:
    """The rows of the episodes that have their start and their end, episode by episode."""
    id_name = log.name_of("episode")
    step_name = log.name_of("step")
    assert id_name is not None
    keys, _ = read_ids(log.cells(id_name), id_name, "Every row needs its episode's id.")
    _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    episodes = first_rows[codes]  # (S,) numbered in the order in which they appear
    steps = log.cells(step_name).finite(step_name) if step_name else np.arange(log.n_rows)
    order = np.lexsort((steps, episodes))
    log, episodes, steps = log.take(order), episodes[order], steps[order]

    is_last = np.append(episodes[1:] != episodes[:-1], True)
    ended = _end_flags(log)
    _check_unique_ids(log, id_name, is_last, steps, ended)
    lengths = lengths_from_ends(is_last)
    is_whole = np.ones(len(lengths), bool)
    if ended is None:
        log = log.noting("The log has no end flags, so every episode counts as whole.")
    else:
        is_whole &= ended[is_last]
        log = _doubting_unmarked_timeouts(log, lengths, is_whole)
    if step_name is None:
        log = log.noting(
            "The log has no step numbers, so each episode's first row counts as its start. If "
            "earlier files or rows are missing, the estimates are wrong."
        )
    else:
        is_whole &= steps[np.cumsum(lengths) - lengths] <= 0
    log = report_cut(log, lengths, is_whole, "lack their start or their end")
    kept = np.repeat(is_whole, lengths)
    log, is_last = log.take(np.flatnonzero(kept)), is_last[kept]
    check_succession(log, is_last, "Rows are missing, or two episodes have the same id.")
    timed_out = log.flags("truncated") & ~log.flags("terminated")
    return report_early_timeouts(log, lengths[is_whole], timed_out[is_last])


def _end_flags(log: ArrayLog) -> Array | None:
    """(S,) bool, or None if the log has none. Older files have `dones`, for both kinds of end."""
    if log.name_of("terminated") or log.name_of("truncated"):
        return np.asarray(log.flags("terminated") | log.flags("truncated"))
    if "dones" in log.arrays and Name("terminated") not in log.matches.specified:
        return log.cells("dones").flags("dones")
    return None


def _doubting_unmarked_timeouts(log: ArrayLog, lengths: Array, has_end: Array) -> ArrayLog:
    """Without their flag, episodes that timed out look cut, and are lost. The arrays are (N,)."""
    n_longest = np.count_nonzero(~has_end & (lengths == lengths.max()))
    if n_longest < 2 or log.name_of("truncated") or not log.name_of("terminated"):
        return log
    return log.doubting(
        f"{n_longest:,} episodes stop after {lengths.max():,} steps with no end flag, and were "
        "left out. The log has no 'truncateds', so they may have timed out. To count every "
        f"episode as whole, pass {option('terminated', None)}."
    )


def _check_unique_ids(
    log: ArrayLog, id_name: str, is_last: Array, steps: Array, ended: Array | None
) -> None:
    """An id must not have a step twice, nor go on after its end. The arrays are (S,)."""
    repeats = steps[1:] == steps[:-1]
    if ended is not None:
        repeats |= ended[:-1]
    repeats &= ~is_last[:-1]
    if repeats.any():
        row = int(repeats.argmax())
        raise InputError(
            f"Two episodes have the {show(id_name)} {show(log.arrays[id_name][row])}: see "
            f"{log.place(row)} and {log.place(row + 1)}. A file was copied, or two runs had the "
            "same seed. Keep one of them."
        )
