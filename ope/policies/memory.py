"""Run a policy that has memory over batches that begin and end inside episodes."""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ope.errors import InputError
from ope.policies.protocol import Batch
from ope.spaces import Array, Tree, map_tree, take_rows

# What is remembered of some episodes: named trees of arrays, with one row per episode.
State: TypeAlias = dict[str, Tree]


class Memory:
    """Carries the state of each episode in one batch over to the next."""

    def __init__(self, blank: State) -> None:
        """`blank` has the shapes and types of one episode's state, which starts as zeros."""
        self._blank = blank
        # By thread, since each may be scoring a log of its own: the last batch's episodes, the
        # step that each has reached, and their state.
        self._last: dict[int, tuple[Array, Array, State]] = {}

    def scan(self, batch: Batch, visit: Callable[[Array, State], None], max_rows: int) -> None:
        """Call `visit(rows, state)` until it has seen every row, each episode's in order.

        A call gets at most `max_rows` rows, of different episodes, and updates `state`.
        """
        follows = (np.diff(batch.episodes) == 0) & (np.diff(batch.steps) == 1)
        starts = np.flatnonzero(np.r_[True, ~follows])  # (R,) runs of consecutive steps
        lengths = np.diff(starts, append=len(batch))
        state = self._recall(batch.episodes[starts], batch.steps[starts])
        runs = np.arange(len(starts))
        for offset in range(lengths.max()):
            runs = runs[lengths[runs] > offset]
            for first in range(0, len(runs), max_rows):
                some = runs[first : first + max_rows]
                part = take_rows(state, some)
                visit(starts[some] + offset, part)
                _put_rows(state, some, part)
        reached = batch.steps[starts] + lengths
        self._last[threading.get_ident()] = batch.episodes[starts], reached, state

    def _recall(self, episodes: Array, steps: Array) -> State:
        state: State = map_tree(
            lambda leaf: np.zeros((len(episodes), *leaf.shape[1:]), leaf.dtype), self._blank
        )
        resumed = np.flatnonzero(steps > 0)
        nothing = episodes[:0], steps[:0], state
        known, reached, before = self._last.get(threading.get_ident(), nothing)
        rows = {key: row for row, key in enumerate(_pairs(known, reached))}
        try:
            sources = np.array(
                [rows[key] for key in _pairs(episodes[resumed], steps[resumed])], int
            )
        except KeyError as error:
            episode, step = error.args[0]
            raise InputError(
                f"The policy has memory, and was asked about step {step} of episode {episode} "
                "without the steps before it. Show it whole episodes, in order."
            ) from None
        _put_rows(state, resumed, take_rows(before, sources))
        return state


def _pairs(episodes: Array, steps: Array) -> list[tuple[int, int]]:
    return list(zip(episodes.tolist(), steps.tolist(), strict=True))


def _put_rows(tree: Tree, rows: Array, values: Tree) -> None:
    map_tree(lambda leaf, value: leaf.__setitem__(rows, value), tree, values)
