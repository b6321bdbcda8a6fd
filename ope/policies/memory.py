"""Run a policy that has memory over batches that begin and end inside episodes."""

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
        self._episodes = np.empty(0, np.int64)
        self._next_steps = np.empty(0, np.int64)
        self._state = take_rows(blank, slice(0))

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
        self._episodes, self._state = batch.episodes[starts], state
        self._next_steps = batch.steps[starts] + lengths

    def _recall(self, episodes: Array, steps: Array) -> State:
        state: State = map_tree(
            lambda leaf: np.zeros((len(episodes), *leaf.shape[1:]), leaf.dtype), self._blank
        )
        rows = {key: row for row, key in enumerate(_pairs(self._episodes, self._next_steps))}
        resumed = np.flatnonzero(steps > 0)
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
        _put_rows(state, resumed, take_rows(self._state, sources))
        return state


def _pairs(episodes: Array, steps: Array) -> list[tuple[int, int]]:
    return list(zip(episodes.tolist(), steps.tolist(), strict=True))


def _put_rows(tree: Tree, rows: Array, values: Tree) -> None:
    map_tree(lambda leaf, value: leaf.__setitem__(rows, value), tree, values)
