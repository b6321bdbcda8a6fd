"""Count rows, and sum their values, by group and by the level of each of many candidates.

Every child's search tallies every candidate, so this work grows with the square of the factors.

Axes: S rows, G groups, K candidates, L levels of a candidate, M totals.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ope.spaces import Array
from ope.structure.variables import Variable

# Candidates come in batches of about so many entries, G * L * K, which fit the processor's cache.
_BATCH_ENTRIES = 1 << 16
# The rows of several candidates are counted end to end, up to about so many at once.
_ROWS_PER_PASS = 1 << 15


class Pair(NamedTuple):
    """The positions of three candidates, of which one is the other two together."""

    joint: int  # its code is the first's times the second's size, plus the second's
    first: int
    second: int


class Grouped(NamedTuple):
    """The rows to tally."""

    groups: Array  # (S,) from 0 to G - 1
    n_groups: int
    summands: Sequence[Array] = ()  # (S,) each


def tallies(
    rows: Grouped, candidates: Sequence[Variable], pairs: Sequence[Pair] = ()
) -> Iterator[tuple[Array, Array]]:
    """(K,) positions of some candidates with equally many levels, and their (M, G, L, K) totals.

    The first total counts the rows, and the others are of the summands. The candidates come last,
    as NumPy is slow along short axes and the others are often short. A pair's totals give those of
    its members, which saves two passes over the rows in three.
    """
    pairs_by_sizes = defaultdict(list)
    for pair in pairs:
        pairs_by_sizes[candidates[pair.first].size, candidates[pair.second].size].append(pair)
    for sizes, alike in pairs_by_sizes.items():
        yield from _tallies_of_pairs(rows, candidates, alike, sizes)

    paired = set(chain.from_iterable(pairs))
    others_by_size = defaultdict(list)
    for k, candidate in enumerate(candidates):
        if k not in paired:
            others_by_size[candidate.size].append(k)
    for size, others in others_by_size.items():
        for batch in _batches(len(others), rows.n_groups * size, _BATCH_ENTRIES):
            yield np.array(others[batch]), _totals(rows, [candidates[k] for k in others[batch]])


def _tallies_of_pairs(
    rows: Grouped, candidates: Sequence[Variable], pairs: list[Pair], sizes: tuple[int, int]
) -> Iterator[tuple[Array, Array]]:
    """For pairs whose members have these numbers of levels. Those have fewer, so larger batches."""
    for outer in _batches(len(pairs), rows.n_groups * max(sizes), _BATCH_ENTRIES):
        joints, firsts, seconds = map(np.array, zip(*pairs[outer], strict=True))
        of_firsts, of_seconds = [], []
        for batch in _batches(len(joints), rows.n_groups * math.prod(sizes), _BATCH_ENTRIES):
            totals = _totals(rows, [candidates[k] for k in joints[batch].tolist()])
            yield joints[batch], totals
            by_member = totals.reshape(len(totals), rows.n_groups, *sizes, -1)
            of_firsts.append(by_member.sum(axis=3))
            of_seconds.append(by_member.sum(axis=2))
        yield firsts, np.concatenate(of_firsts, axis=-1)
        yield seconds, np.concatenate(of_seconds, axis=-1)


def _totals(rows: Grouped, candidates: Sequence[Variable]) -> Array:
    """(M, G, L, K) for candidates with equally many levels."""
    n_rows, n_levels = len(rows.groups), candidates[0].size
    n_entries = rows.n_groups * n_levels
    passes = _batches(len(candidates), n_rows, _ROWS_PER_PASS)

    # Within a pass, each candidate has its own run of entries.
    per_pass = len(candidates[passes[0]])
    at_first_level = np.add.outer(np.arange(per_pass) * n_entries, rows.groups * n_levels).ravel()
    summands = [np.concatenate([summand] * per_pass) for summand in rows.summands]

    totals = np.empty((1 + len(summands), len(candidates), n_entries))
    for batch in passes:
        codes = [candidate.codes for candidate in candidates[batch]]
        entries = np.concatenate(codes, dtype=np.intp)
        entries += at_first_level[: len(entries)]
        shape, size = (len(codes), n_entries), len(codes) * n_entries
        totals[0, batch] = np.bincount(entries, minlength=size).reshape(shape)
        for m, summand in enumerate(summands, start=1):
            totals[m, batch] = np.bincount(entries, summand[: len(entries)], size).reshape(shape)
    return np.ascontiguousarray(totals.mT).reshape(-1, rows.n_groups, n_levels, len(candidates))


def _batches(n_candidates: int, cost_of_each: int, budget: int) -> list[slice]:
    """Runs of candidates that each cost about the budget, or hold a single one."""
    size = math.ceil(budget / cost_of_each)
    return [slice(start, start + size) for start in range(0, n_candidates, size)]
