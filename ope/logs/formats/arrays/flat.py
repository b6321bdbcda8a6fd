"""Flat arrays, as D4RL has them: episodes lie end to end, and flags mark their last rows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ope.errors import InputError, show
from ope.logs.formats.arrays.endings import (
    check_succession,
    lengths_from_ends,
    report_cut,
    report_early_timeouts,
)
from ope.logs.formats.arrays.log import (
    ArrayLog,
    Roles,
    check_lengths,
    checked,
    open_arrays,
    tree_under,
)
from ope.logs.table.names import option
from ope.logs.table.read import Table
from ope.spaces import Array, Tree, leaves, map_tree

_PROBS = "behavior_probs"
_D4RL_LOG_PROBS = "infos/action_log_probs"
_UNMARKED_END = (
    "Rows are missing or out of order, or an end is not marked, as in the output of "
    "d4rl.qlearning_dataset, which drops the timeouts."
)
# Fewer episodes of one row than this may be chance.
_MIN_SINGLE_ROWS = 10
_SHORT_EPISODE = 5


def flat_roles(names: Collection[str]) -> Roles:
    """What the arrays of D4RL, of d3rlpy 1 and of `Episodes.from_arrays` are."""
    roles = {
        "obs": tree_under("observations", names),
        "next_obs": tree_under("next_observations", names),
        "action": "actions",
        "reward": "rewards",
        "terminated": "terminals",
        "truncated": "timeouts" if "timeouts" in names else "episode_terminals",
    }
    if _PROBS in names:
        return roles | {"behavior_prob": _PROBS}
    return roles | {"behavior_logprob": _D4RL_LOG_PROBS}


def open_flat(log: ArrayLog, time_limit: int | None = None) -> Table:
    """The log table of the whole episodes. `time_limit` stands in for missing timeouts."""
    check_lengths({name: values.shape for name, values in log.arrays.items()})
    log = checked(_with_probabilities(_with_matching_states(log)))
    if time_limit is not None:
        log = _with_time_limit(log, time_limit)
    if log.name_of("episode") or log.name_of("step"):  # then the table's reader finds the episodes
        return open_arrays(log)
    if log.name_of("terminated") or log.name_of("truncated"):
        return open_arrays(_whole_episodes(log))
    if not log.declines("episode"):
        raise InputError(
            "The log has no 'terminals' or 'timeouts', so nothing shows where its episodes end. "
            f"Name the flags with {option('terminated', 'NAME')}, or if each row is an episode, "
            f"pass {option('episode', None)}."
        )
    return open_arrays(log)


def _with_matching_states(log: ArrayLog) -> ArrayLog:
    """The log with the parts of its next observations in the order of its observations'."""
    states, next_states = log.roles["obs"], log.roles["next_obs"]
    if states is None or next_states is None:
        return log
    if _form(states) != _form(next_states):
        raise InputError(
            f"The observations have the parts {show(_paths(states))}, and the next observations "
            f"{show(_paths(next_states))}. Give both the same."
        )
    in_order = map_tree(lambda name, next_name: next_name, states, next_states)
    return replace(log, roles=log.roles | {"next_obs": in_order})


def _form(tree: Tree) -> Tree:
    """The nesting alone."""
    return map_tree(lambda name: True, tree)


def _paths(tree: Tree) -> list[str]:
    return [path for path, _ in leaves(tree)]


def _with_probabilities(log: ArrayLog) -> ArrayLog:
    """The log with a column of probabilities for each factor, if it has (S, D) of them."""
    if log.name_of("behavior_logprob") == _D4RL_LOG_PROBS:
        return log.noting(
            f"{_D4RL_LOG_PROBS!r} counts as the logarithm of the whole action's probability or "
            f"density. To leave it out, pass {option('behavior_prob', None)}."
        )
    actions = log.name_of("action")
    if log.name_of("behavior_prob") != _PROBS or actions is None:
        return log
    probs = log.arrays[_PROBS]
    if probs.dtype.kind in "if" and probs.min() < 0 and not log.from_file:
        raise InputError(
            f"{_PROBS} has {probs.min():g}. If these are logarithms, pass their np.exp."
        )
    if probs[:1].size == 1:
        return log
    n_factors = log.arrays[actions][:1].size
    if probs.shape[1:] != (n_factors,):
        raise InputError(
            f"{_PROBS} has the shape {probs.shape}, and the actions have {n_factors} factors. Give "
            "the probability of the action that was taken, or one for each of its factors. From "
            "those of all actions, that is probs[np.arange(len(actions)), actions]."
        )
    repeats_a_column = (probs == probs[:, :1]).all()
    if repeats_a_column and (probs != probs[0]).any():
        raise InputError(
            f"All columns of {_PROBS} are equal, so each seems to hold the whole action's "
            "probability, as in SCOPE-RL. Give one column alone. If they are the factors' own, "
            "give their product."
        )
    by_factor = {f"{_PROBS}[:, {d}]": probs[:, d] for d in range(n_factors)}
    arrays = {name: values for name, values in log.arrays.items() if name != _PROBS}
    roles = {f"behavior_prob_{d}": name for d, name in enumerate(by_factor)}
    if log.columns and _PROBS in log.columns.values():
        raise InputError(f"{_PROBS!r} has a column for each factor. Leave it out of columns.")
    log = replace(log, arrays=arrays | by_factor, roles=log.roles | roles)
    return log.noting(
        f"Each column of {_PROBS} counts as one factor's, and their product as the whole action's. "
        "If each repeats the whole action's, as in SCOPE-RL, give one column alone."
    )


def _with_time_limit(log: ArrayLog, time_limit: int) -> ArrayLog:
    """The log with a timeout on every row that is `time_limit` steps after the last end."""
    marker = log.name_of("truncated") or log.name_of("episode") or log.name_of("step")
    if marker:
        raise InputError(
            f"time_limit is {time_limit}, but {show(marker)} already shows where the episodes "
            "end. Leave time_limit out."
        )
    terminated = log.flags("terminated")
    lengths = lengths_from_ends(terminated)
    n_steps = np.arange(1, log.n_rows + 1) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    timeouts = (n_steps % min(time_limit, log.n_rows + 1) == 0) & ~terminated
    columns = {**(log.columns or {}), "truncated": "time_limit"}
    return replace(log, arrays=log.arrays | {"time_limit": timeouts}, columns=columns)


def _whole_episodes(log: ArrayLog) -> ArrayLog:
    """The log without the rows that follow its last end."""
    terminated = log.flags("terminated")
    truncated = log.flags("truncated")
    if log.name_of("truncated") == "episode_terminals":  # d3rlpy sets it at every kind of end
        truncated = truncated & ~terminated
        log = replace(log, arrays=log.arrays | {"episode_terminals": truncated})
    is_last = terminated | truncated
    check_succession(log, is_last, _UNMARKED_END)

    lengths = lengths_from_ends(is_last)
    is_whole = is_last[np.cumsum(lengths) - 1]
    log = report_cut(log, lengths, is_whole, "never ended")
    lengths = lengths[is_whole]
    log = report_early_timeouts(log, lengths, ~terminated[np.cumsum(lengths) - 1])
    if log.name_of("truncated") is None and not log.declines("truncated") and lengths.max() > 1:
        log = log.noting(
            f"There are no timeouts, so only {show(log.name_of('terminated'))} ends an episode. If "
            "a time limit ended others, they were joined, and the estimates are wrong."
        )
    if _flag_stays_set(lengths) and not log.declines("episode"):
        log = log.doubting(_stays_set_doubt(log, lengths))
    return log.take(slice(lengths.sum()))


def _flag_stays_set(lengths: Array) -> bool:
    """Whether episodes of one row far outnumber other short ones, among long ones."""
    n_single = np.count_nonzero(lengths == 1)
    n_short = np.count_nonzero((lengths > 1) & (lengths <= _SHORT_EPISODE))
    has_long = lengths.max() > _SHORT_EPISODE
    return bool(has_long and n_single >= _MIN_SINGLE_ROWS * (n_short + 1))


def _stays_set_doubt(log: ArrayLog, lengths: Array) -> str:
    remedy = "Flag each episode once, or give their ids to ope.Episodes.from_frame."
    if log.from_file:
        remedy = (
            f"To go by the timeouts alone, pass {option('terminated', None)}. If the episodes are "
            f"right, pass {option('episode', None)}."
        )
    return (
        f"{np.count_nonzero(lengths == 1):,} of {len(lengths):,} episodes have one row, so an end "
        f"flag seems to stay set while an episode goes on, as at AntMaze's goal. {remedy}"
    )
