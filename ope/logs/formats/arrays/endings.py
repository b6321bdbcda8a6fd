"""Tell whole episodes from those that were cut, or joined to another."""

import numpy as np

from ope.errors import InputError, show
from ope.logs.formats.arrays.log import ArrayLog
from ope.spaces import Array

# States are compared in blocks of so many numbers, which bounds the memory that this takes.
_BLOCK_ENTRIES = 2**18
# One copy of a state may have gone through float32.
_ROUNDING = 1e-5


def differing_rows(first: Array, second: Array) -> Array:
    """(S,) whether the rows of two (S, ...) arrays differ by more than rounding."""
    differs = np.zeros(len(first), bool)
    block_rows = _BLOCK_ENTRIES // max(first[:1].size, 1) + 1
    for start in range(0, len(first), block_rows):
        rows = slice(start, start + block_rows)
        same = first[rows] == second[rows]
        if first.dtype.kind == second.dtype.kind == "f" and not same.all():
            same = np.isclose(first[rows], second[rows], _ROUNDING, atol=0, equal_nan=True)
        differs[rows] = ~same.reshape(len(same), -1).all(axis=1)
    return differs


def check_succession(log: ArrayLog, is_last: Array, likely_cause: str) -> None:
    """Refuse a next state that the following row lacks, except where (S,) `is_last` is set."""
    states = log.matches.of("obs")
    for suffix, next_name in log.matches.of("next_obs").items():
        if suffix not in states:
            continue
        name = states[suffix]
        before, after = log.arrays[name], log.arrays[next_name]
        if before.shape != after.shape:
            raise InputError(
                f"{show(name)} has the shape {before.shape}, and {show(next_name)} has "
                f"{after.shape}. Give both the same."
            )
        if before.dtype == object or after.dtype == object:  # the table's reader compares text
            continue
        broken = differing_rows(after[:-1], before[1:]) & ~is_last[:-1]
        if broken.any():
            row = int(broken.argmax())
            raise InputError(
                f"{show(next_name)} in {log.place(row)} is not {show(name)} in "
                f"{log.place(row + 1)}, though no episode ends there. That holds for "
                f"{broken.sum():,} of {log.n_rows:,} rows. {likely_cause} If the episodes are "
                f"right, {log.how_to_leave_out('next_obs', next_name)}."
            )


def report_cut(log: ArrayLog, lengths: Array, is_whole: Array, why: str) -> ArrayLog:
    """Say how many episodes are left out. `lengths` and `is_whole` are (N,), for all of them."""
    if not is_whole.any():
        raise InputError(
            f"The log has no whole episode: all {lengths.sum():,} steps are in episodes that "
            f"{why}. Log until some episodes end, and mark their ends."
        )
    n_cut = np.count_nonzero(~is_whole)
    if not n_cut:
        return log
    log = log.noting(
        f"Episodes that {why} were left out: {n_cut:,} of {len(lengths):,}, with "
        f"{lengths[~is_whole].sum():,} steps."
    )
    # A cut falls on an episode in proportion to its length. By renewal theory, the mean length of
    # the others then falls short by about this many of its standard errors.
    whole = lengths[is_whole]
    shortfall = n_cut * whole.std() / whole.mean() / np.sqrt(len(whole))
    if shortfall > 1:
        log = log.doubting(
            f"{n_cut:,} of {len(lengths):,} episodes were cut and left out. Long ones are cut more "
            "often, so the others are too short to stand for all. Log more episodes in each "
            "environment, or let every episode finish."
        )
    return log


def report_early_timeouts(log: ArrayLog, lengths: Array, timed_out: Array) -> ArrayLog:
    """Add a note if episodes were stopped before others ended. The arrays are (N,)."""
    early = lengths[timed_out & (lengths < lengths.max())]
    if not len(early):
        return log
    return log.noting(
        f"{len(early):,} of {len(lengths):,} episodes timed out before the {lengths.max():,} steps "
        f"of the longest, one after {early.min():,}. They count as whole. If all had the same time "
        "limit, some were cut or joined, and the estimates are wrong."
    )


def lengths_from_ends(is_last: Array) -> Array:
    """(N,) from (S,) flags on each episode's last row. Rows after the last flag make one more."""
    ends = np.flatnonzero(is_last[:-1]) + 1
    return np.diff(ends, prepend=0, append=len(is_last))
