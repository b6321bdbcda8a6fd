"""Draw from many categorical distributions at once."""

from collections.abc import Iterable

import numpy as np

from factored_envs.arguments import Array


class Rows:
    """R rows of probabilities, of any lengths. A draw costs the log of the widest support."""

    def __init__(self, rows: Iterable[Array]) -> None:
        supports = [(np.flatnonzero(row), row[row != 0].cumsum()) for row in rows]
        self._depth = (max(len(outcomes) for outcomes, _ in supports) - 1).bit_length()
        shape = (len(supports), 2**self._depth)
        # The last edge of a row is 1 whatever the rounding, so no draw reaches the padding.
        self._outcomes, self._edges = np.zeros(shape, np.int64), np.ones(shape)
        for index, (outcomes, edges) in enumerate(supports):
            self._outcomes[index, : len(outcomes)] = outcomes
            self._edges[index, : len(edges) - 1] = edges[:-1]

    def draw(self, rng: np.random.Generator, rows: Array) -> Array:
        """One outcome from each of these rows, by a binary search that all run together."""
        levels, cells = rng.random(np.shape(rows)), rows << self._depth
        for bit in reversed(range(self._depth)):
            cells += (self._edges.take(cells + (2**bit - 1)) <= levels) * 2**bit
        return np.asarray(self._outcomes.take(cells))
