"""Tables: rows sorted into cells by their parents, with a straight line in each cell for the
parents that are continuous.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ope.spaces import Array
from ope.structure.variables import BITS, Frame, Key

# For each parent, the bits of its code that the table keeps. A discrete parent is kept whole.
Parents: TypeAlias = dict[Key, int]

_MAX_LOOKUP, _MAX_DENSE = 1 << 25, 4000


class TooManyCells(Exception):
    """The table would not fit in memory."""


def level(frame: Frame, key: Key, bits: int) -> tuple[Array, int]:
    """(S,) a parent's level in each row, and the number of levels."""
    codes, size, values = frame[key]
    return (codes, size) if values is None else (codes >> (BITS - bits), 1 << bits)


@dataclass(frozen=True, eq=False)
class Table:
    """The C combinations of its parents' levels that occur in S rows."""

    parents: Parents
    frame: Frame
    cells: Array  # (S,)
    counts: Array  # (C,)
    # For each parent in turn, (cells so far, levels): True where the combination occurs.
    splits: tuple[Array, ...]

    @classmethod
    def of(cls, frame: Frame, parents: Parents, n_rows: int) -> "Table":
        cells, counts, splits = np.zeros(n_rows, np.intp), np.array([n_rows]), []
        for key, bits in parents.items():
            codes, size = level(frame, key, bits)
            if len(counts) * size > _MAX_LOOKUP:
                raise TooManyCells
            cells = cells * size + codes
            counts = np.bincount(cells, minlength=len(counts) * size)
            splits.append((counts > 0).reshape(-1, size))
            if not counts.all():
                cells, counts = (np.cumsum(counts > 0) - 1)[cells], counts[counts > 0]
        return cls(parents, frame, cells, counts, tuple(splits))

    def locate(self, frame: Frame, n_rows: int) -> tuple[Array, Array]:
        """(B,) the cell of each new row, and whether it occurs. If not, the nearest stands in."""
        cells, seen = np.zeros(n_rows, np.intp), np.ones(n_rows, bool)
        for (key, bits), occurs, nearest in zip(
            self.parents.items(), self.splits, self._nearest, strict=True
        ):
            codes, size = level(frame, key, bits)
            cells = cells * size + codes
            if nearest is not None:
                seen &= occurs.take(cells)
                cells = nearest.take(cells)
        return cells, seen

    def means(self, values: Array) -> Array:
        """(C,) the mean of (S,) values in each cell."""
        return np.asarray(np.bincount(self.cells, values, len(self.counts)) / self.counts)

    @cached_property
    def centers(self) -> dict[Key, Array]:
        """(C,) for each continuous parent, its mean in each cell."""
        continuous = [key for key in self.parents if self.frame[key].values is not None]
        return {key: self.means(self.frame[key].numbers) for key in continuous}

    @property
    def n_coefficients(self) -> int:
        slopes = sum(self.frame[key].values is not None for key in self.parents)
        return len(self.counts) * (1 + slopes)

    @cached_property
    def _nearest(self) -> list[Array | None]:
        return [None if occurs.all() else _nearest_cells(occurs) for occurs in self.splits]


def _nearest_cells(occurs: Array) -> Array:
    """(C, L) the number of the occurring cell in the same row whose level is closest."""
    size = occurs.shape[1]
    levels = np.arange(size)
    below = np.maximum.accumulate(np.where(occurs, levels, -2 * size), axis=1)
    above = np.minimum.accumulate(np.where(occurs, levels, 3 * size)[:, ::-1], axis=1)[:, ::-1]
    closest = np.where(levels - below <= above - levels, below, above)
    return np.take_along_axis((np.cumsum(occurs) - 1).reshape(occurs.shape), closest, axis=1)


class Features(NamedTuple):
    """B rows of a sparse design matrix, each with W entries."""

    place: Array  # (W, B) the coefficient
    value: Array  # (W, B)

    def dot(self, coefficients: Array) -> Array:
        return np.asarray(np.einsum("wb,wb->b", coefficients.take(self.place), self.value))

    def total(self, weights: Array | float, size: int) -> Array:
        """(size,) the weighted sum of the rows."""
        return np.bincount(self.place.ravel(), (self.value * weights).ravel(), size)

    def matrix(self, size: int) -> sparse.csr_array:
        width, n_rows = self.place.shape
        pointers = np.arange(n_rows + 1) * width
        return sparse.csr_array(
            (self.value.T.ravel(), self.place.T.ravel(), pointers), shape=(n_rows, size)
        )


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares for a sum of tables over the same rows."""

    tables: Sequence[Table]

    @cached_property
    def size(self) -> int:
        return sum(table.n_coefficients for table in self.tables)

    @cached_property
    def logged(self) -> Features:
        return self.features(self.tables[0].frame, [table.cells for table in self.tables])

    def features(self, frame: Frame, cells: Sequence[Array]) -> Features:
        """For new rows, given their cell in each table."""
        index, value, offset = [], [], 0
        for table, cell in zip(self.tables, cells, strict=True):
            value.append(np.ones(len(cell)))
            value += [frame[key].numbers - center[cell] for key, center in table.centers.items()]
            for _ in range(1 + len(table.centers)):
                index.append(cell + offset)
                offset += len(table.counts)
        return Features(np.array(index), np.array(value))

    def fit(self, values: Array) -> Array:
        """The coefficients that best predict (S,) values."""
        return self.solve(self.logged.total(values, self.size))

    def solve(self, moments: Array) -> Array:
        """(XᵀX)⁻¹ moments"""
        if self.size == len(self.tables[0].counts):
            return np.asarray(moments / self.tables[0].counts)
        if len(self.tables) == 1:  # each cell is a small regression of its own
            by_cell = moments.reshape(-1, len(self.tables[0].counts)).T
            return np.linalg.solve(self._cell_grams, by_cell[..., None])[..., 0].T.ravel()
        return np.asarray(self._gram.solve(moments))

    def residuals(self, values: Array) -> Array:
        if self.size == len((table := self.tables[0]).counts):
            return np.asarray(values - table.means(values)[table.cells])
        return np.asarray(values - self.logged.dot(self.fit(values)))

    @cached_property
    def leverage(self) -> Array:
        """(S,) about each row's share in its own prediction."""
        return np.asarray(sum((1 + len(t.centers)) / t.counts[t.cells] for t in self.tables))

    @cached_property
    def intercepts(self) -> Array:
        """(size,) False for the slopes."""
        return np.concatenate([np.arange(t.n_coefficients) < len(t.counts) for t in self.tables])

    @cached_property
    def _cell_grams(self) -> Array:
        """(C, W, W) for a single table. Its slopes are centered, so they part from the means."""
        table, values = self.tables[0], self.logged.value
        grams = np.zeros((len(table.counts), len(values), len(values)))
        grams[:, 0, 0] = table.counts
        for i, j in combinations_with_replacement(range(1, len(values)), 2):
            grams[:, i, j] = grams[:, j, i] = np.bincount(table.cells, values[i] * values[j])
        ridge = np.where(self.intercepts, 0, self.ridge).reshape(len(values), -1).T
        return np.asarray(grams + ridge[..., None] * np.eye(len(values)))

    @cached_property
    def _gram(self) -> SuperLU:
        if self.size <= _MAX_DENSE:
            gram = sparse.csc_array(self._dense_gram())
        else:
            design = self.logged.matrix(self.size)
            gram = design.T @ design
        return splu(sparse.csc_array(gram + sparse.diags_array(self.ridge)))

    def _dense_gram(self) -> Array:
        """Counted block by block, which is ten times as fast as a product of sparse matrices."""
        tables = [table for table in self.tables for _ in range(1 + len(table.centers))]
        values, sizes = self.logged.value, [len(table.counts) for table in tables]
        places = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        gram = np.zeros((self.size, self.size))
        for i, j in combinations_with_replacement(range(len(tables)), 2):
            pairs = tables[i].cells * sizes[j] + tables[j].cells
            block = np.bincount(pairs, values[i] * values[j], sizes[i] * sizes[j])
            gram[places[i], places[j]] = block.reshape(sizes[i], sizes[j])
            gram[places[j], places[i]] = gram[places[i], places[j]].T
        return gram

    @cached_property
    def ridge(self) -> Array:
        """A twentieth of a row tames the slopes of tiny cells; a trace parts the intercepts."""
        spreads = iter((self.logged.value**2).mean(axis=1))
        ridge = []
        for table in self.tables:
            next(spreads)
            strengths = [1e-7] + [0.05 * next(spreads) or 1.0 for _ in table.centers]
            ridge.append(np.repeat(strengths, len(table.counts)))
        return np.concatenate(ridge)
