"""Cut episodes that lie end to end into padded, cache-sized blocks of similar length."""

from dataclasses import dataclass

import numpy as np

from ope.spaces import Array

BLOCK_STEPS = 1 << 16


@dataclass(frozen=True, eq=False)
class Block:
    """n episodes, padded with zeros to T steps."""

    episodes: Array | slice  # (n,) their positions in the log
    shape: tuple[int, int]  # (T, n)
    rows: Array | slice  # (n * T,) the row of each cell, episode by episode
    padding: Array | None = None  # the cells that lie past an episode's end

    def read(self, column: Array) -> Array:
        """(T, n) from an (S,) column. It may be a view: do not write to it."""
        cells = column[self.rows]
        if self.padding is not None:
            cells[self.padding] = 0
        steps = cells.reshape(self.shape[::-1]).T
        # NumPy is fast along the axis that is contiguous, so that should be the long one.
        return np.ascontiguousarray(steps) if self.is_wide else steps

    def accumulate(self, column: Array) -> Array:
        """(T, n) a fresh array of running sums over the steps."""
        steps = self.read(column)
        if not self.is_wide:
            return np.cumsum(steps.T, axis=1).T
        sums = steps if steps.flags.owndata else steps.copy()
        for t in range(1, len(sums)):
            sums[t] += sums[t - 1]
        return sums

    @property
    def is_wide(self) -> bool:
        return self.shape[1] >= 16 * self.shape[0]


def cut(lengths: Array) -> list[Block]:
    """Blocks that cover episodes of these (N,) lengths, the shorter ones first."""
    longest = int(lengths.max())
    if lengths.min() == longest:
        return [
            Block(slice(a, b), (longest, b - a), slice(a * longest, b * longest))
            for a, b in _runs(len(lengths), longest)
        ]
    # Lengths within a class differ by less than a factor of √2, which bounds the padding.
    classes = (2 * np.log2(lengths)).astype(np.int8)
    order, starts = np.argsort(classes, kind="stable"), np.cumsum(lengths) - lengths
    blocks = []
    for members in np.split(order, np.flatnonzero(np.diff(classes[order])) + 1):
        runs = _runs(len(members), int(lengths[members].max()))
        blocks += [_block(members[a:b], starts, lengths) for a, b in runs]
    return blocks


def _block(episodes: Array, starts: Array, lengths: Array) -> Block:
    first, last, own = int(episodes[0]), int(episodes[-1]), lengths[episodes]
    shape = (int(own.max()), len(episodes))
    if last - first == len(episodes) - 1 and own.min() == shape[0]:
        rows = slice(starts[first], starts[last] + shape[0])
        return Block(slice(first, last + 1), shape, rows)
    steps = np.arange(shape[0])
    cells = (starts[episodes, None] + steps).ravel()
    padding = np.flatnonzero(steps >= own[:, None])
    cells[padding] = 0
    return Block(episodes, shape, cells, padding)


def _runs(n_episodes: int, length: int) -> list[tuple[int, int]]:
    size = max(BLOCK_STEPS // length, 1)
    return [(a, min(a + size, n_episodes)) for a in range(0, n_episodes, size)]
