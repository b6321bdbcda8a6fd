"""Cut episodes that lie end to end into padded, cache-sized blocks of similar length."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ope.spaces import Array

BLOCK_STEPS = 1 << 17


@dataclass(frozen=True, eq=False)
class Block:
    """n episodes, padded with zeros to T steps."""

    episodes: Array | slice  # (n,) their positions in the log
    n_steps: int  # T
    n_episodes: int  # n
    rows: Array | slice  # (n * T,) the log's row for each cell, episode by episode
    padding: Array | None = None  # the cells that lie past an episode's end

    @property
    def is_wide(self) -> bool:
        """NumPy is fast along the contiguous axis. In a wide block that should be the episodes'."""
        return self.n_episodes >= 16 * self.n_steps

    def read(self, column: Array) -> Array:
        """(T, n) from an (S,) column. It may be a view: do not write to it."""
        by_step = self.by_episode(column).T
        return np.ascontiguousarray(by_step) if self.is_wide else by_step

    def by_episode(self, column: Array) -> Array:
        """(n, T) likewise, in the column's own order, which is best for reading it just once."""
        cells = column[self.rows]
        if self.padding is not None:
            cells[self.padding] = 0
        return cells.reshape(self.n_episodes, self.n_steps)

    def discounted(self, rewards: Array, discounts: Array) -> Array:
        """(n,) each episode's discounted sum of the (S,) rewards."""
        return sum_over_steps(discounts[: self.n_steps], self.by_episode(rewards).T)

    def accumulate(self, column: Array, out: Array) -> Array:
        """(T, n) the running sums of an (S,) column within each episode, in the (T * n,) `out`."""
        by_episode = self.by_episode(column)
        if not self.is_wide:
            return np.cumsum(by_episode, axis=1, out=out.reshape(by_episode.shape)).T
        sums = out.reshape(self.n_steps, self.n_episodes)
        sums[:] = by_episode.T
        for t in range(1, len(sums)):
            sums[t] += sums[t - 1]
        return sums


def cut(lengths: Array) -> list[Block]:
    """Blocks that cover episodes of these (N,) lengths, the shorter ones first."""
    longest = int(lengths.max())
    if lengths.min() == longest:
        return [
            Block(
                run, longest, run.stop - run.start, slice(run.start * longest, run.stop * longest)
            )
            for run in _runs(len(lengths), longest)
        ]
    # Lengths within a class differ by less than a factor of √2, which bounds the padding.
    classes = (2 * np.log2(lengths)).astype(np.int8)
    order = np.argsort(classes, kind="stable")
    boundaries = np.flatnonzero(np.diff(classes[order])) + 1
    starts = np.cumsum(lengths) - lengths
    blocks = []
    for members in np.split(order, boundaries):
        runs = _runs(len(members), int(lengths[members].max()))
        blocks += [_block(members[run], starts, lengths) for run in runs]
    return blocks


def room_for(blocks: Sequence[Block]) -> list[Array]:
    """An empty (T * n,) array for each block, cut from one: NumPy gives only that huge pages."""
    ends = np.cumsum([block.n_steps * block.n_episodes for block in blocks])
    return np.split(np.empty(ends[-1]), ends[:-1])


def discounted(rewards: Array, blocks: Sequence[Block], discounts: Array) -> Array:
    """(N,) each episode's discounted sum of the (S,) rewards."""
    returns = np.empty(sum(block.n_episodes for block in blocks))
    for block in blocks:
        returns[block.episodes] = block.discounted(rewards, discounts)
    return returns


# These two use `einsum`, as waking BLAS's threads for each block costs more than the sum.
def sum_over_steps(by_step: Array, cells: Array) -> Array:
    """(n,) from (T,) and (T, n)."""
    return np.asarray(np.einsum("t,tn->n", by_step, cells))


def sum_over_episodes(a: Array, b: Array) -> Array:
    """(T,) the sum of the products of two (T, n) arrays."""
    if a.shape[1] == 1:
        return np.asarray(a[:, 0] * b[:, 0])
    return np.asarray(np.einsum("tn,tn->t", a, b))


def _block(episodes: Array, starts: Array, lengths: Array) -> Block:
    """The block of the episodes at these ascending positions."""
    first, last = int(episodes[0]), int(episodes[-1])
    own_lengths = lengths[episodes]
    n_steps = int(own_lengths.max())
    are_adjacent = last - first == len(episodes) - 1
    if are_adjacent and own_lengths.min() == n_steps:  # slices read without a copy
        rows = slice(starts[first], starts[last] + n_steps)
        return Block(slice(first, last + 1), n_steps, len(episodes), rows)
    steps = np.arange(n_steps)
    cells = (starts[episodes, None] + steps).ravel()
    padding = np.flatnonzero(steps >= own_lengths[:, None])
    cells[padding] = 0
    return Block(episodes, n_steps, len(episodes), cells, padding)


def _runs(n_episodes: int, length: int) -> list[slice]:
    """Consecutive runs of as many episodes of this length as fill a block."""
    size = max(BLOCK_STEPS // length, 1)
    return [slice(start, min(start + size, n_episodes)) for start in range(0, n_episodes, size)]
