"""Tables sort rows into cells by their parents' levels. Regressions predict from sums of tables.

A cell predicts by its mean, plus a slope for each parent that is continuous. Axes: S logged rows,
B new rows, C cells, L levels of a parent, F coefficients, W entries in a row of features.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ope.spaces import Array
from ope.structure.variables import WEIGHT, Frame, Key

# For each parent, the bits of its code that the table keeps: a continuous one gets 2^bits bins.
Parents: TypeAlias = dict[Key, int]

# A floor that keeps a divisor, or the argument of a logarithm, above 0.
TINY = 1e-300
# The most combinations of levels that are counted at once.
_MAX_COMBINATIONS = 1 << 25
# Up to so many coefficients, the Gram matrix is built as a dense array.
_MAX_DENSE = 4000
# Ridge penalties, in rows. The slopes of tiny cells need taming. The intercepts need only a trace,
# since a constant could move freely between the tables of a sum.
_SLOPE_RIDGE = 0.05
_INTERCEPT_RIDGE = 1e-7


class TooManyCells(Exception):
    """The table would not fit in memory."""


class Location(NamedTuple):
    """Where B new rows fall in a table."""

    cells: Array  # (B,)
    seen: Array  # (B,) False where no logged row has these levels, and the nearest cell stands in


@dataclass(frozen=True, eq=False)
class Table:
    """The C combinations of its parents' levels that occur in S rows."""

    parents: Parents
    frame: Frame
    cells: Array  # (S,) each row's cell
    counts: Array  # (C,) each cell's number of rows
    # For each parent in turn, (cells of the parents before it, L): True where the pair occurs.
    splits: tuple[Array, ...]
    weights: Array | None = None  # (S,) how often each row counts; None means once

    @classmethod
    def of(cls, frame: Frame, parents: Parents, n_rows: int) -> "Table":
        """Split the rows by one parent after another, and keep only the cells that have any."""
        cells = np.zeros(n_rows, np.intp)
        counts = np.array([n_rows])
        splits = []
        for key, bits in parents.items():
            parent = frame[key].binned(bits)
            n_combinations = len(counts) * parent.size
            if n_combinations > _MAX_COMBINATIONS:
                raise TooManyCells
            cells *= parent.size
            cells += parent.codes
            counts = np.bincount(cells, minlength=n_combinations)
            occurs = counts > 0
            splits.append(occurs.reshape(-1, parent.size))
            if not occurs.all():
                renumbered = np.cumsum(occurs) - 1
                cells = renumbered[cells]
                counts = counts[occurs]
        weights = frame[WEIGHT].values if WEIGHT in frame else None
        return cls(parents, frame, cells, counts, tuple(splits), weights)

    @classmethod
    def of_keys(cls, frame: Frame, keys: Iterable[Key], n_rows: int, bits: int = 0) -> "Table":
        """With 2^bits bins for each of these parents that is continuous."""
        return cls.of(frame, dict.fromkeys(keys, bits), n_rows)

    @property
    def n_cells(self) -> int:
        return len(self.counts)

    @property
    def n_coefficients(self) -> int:
        n_slopes = sum(not self.frame[key].is_discrete for key in self.parents)
        return self.n_cells * (1 + n_slopes)

    @cached_property
    def centers(self) -> dict[Key, Array]:
        """(C,) for each continuous parent, its mean in each cell. Empty if all are discrete."""
        continuous = [key for key in self.parents if not self.frame[key].is_discrete]
        return {key: self.means(self.frame[key].numbers) for key in continuous}

    @cached_property
    def totals(self) -> Array:
        """(C,) the weight of each cell's rows."""
        return self.counts if self.weights is None else np.bincount(self.cells, self.weights)

    def weighted(self, values: Array) -> Array:
        """(S,) values, each times its row's weight."""
        return values if self.weights is None else values * self.weights

    def means(self, values: Array) -> Array:
        """(C,) the mean of (S,) values in each cell."""
        return np.asarray(
            np.bincount(self.cells, self.weighted(values), self.n_cells) / self.totals
        )

    def demeaned(self, values: Array) -> Array:
        """(S,) each value less its cell's mean."""
        return np.asarray(values - self.means(values)[self.cells])

    def one_per_cell(self, values: Array) -> Array:
        """(C,) from (S,) values, that of one row in each cell."""
        chosen = np.empty(self.n_cells, values.dtype)
        chosen[self.cells] = values
        return chosen

    def locate(self, frame: Frame, n_rows: int) -> Location:
        """The cells of B new rows."""
        cells = np.zeros(n_rows, np.intp)
        seen = np.ones(n_rows, bool)
        for i, (key, bits) in enumerate(self.parents.items()):
            parent = frame[key].binned(bits)
            cells = cells * parent.size + parent.codes
            nearest = self._nearest[i]
            if nearest is not None:
                seen &= self.splits[i].take(cells)
                cells = nearest.take(cells)
        return Location(cells, seen)

    @cached_property
    def _nearest(self) -> list[Array | None]:
        """For each split, the cell that stands for each pair. None if every pair occurs."""
        return [None if occurs.all() else _nearest_cells(occurs) for occurs in self.splits]


def _nearest_cells(occurs: Array) -> Array:
    """For each entry of a (C, L) split, the cell in the same row whose level is closest."""
    n_levels = occurs.shape[1]
    levels = np.arange(n_levels)
    # These stand for "no level on this side", and are too far away ever to be chosen.
    far_below, far_above = -2 * n_levels, 3 * n_levels
    below = np.maximum.accumulate(np.where(occurs, levels, far_below), axis=1)
    above = np.minimum.accumulate(np.where(occurs, levels, far_above)[:, ::-1], axis=1)[:, ::-1]
    closest = np.where(levels - below <= above - levels, below, above)
    cells = (np.cumsum(occurs) - 1).reshape(occurs.shape)
    return np.take_along_axis(cells, closest, axis=1)


class Features(NamedTuple):
    """A sparse design matrix X of shape (B, F), with W entries in each row."""

    columns: Array  # (W, B) the coefficient that each entry multiplies
    values: Array  # (W, B)

    def dot(self, coefficients: Array) -> Array:
        """(B,) X @ coefficients"""
        return np.asarray(np.einsum("wb,wb->b", coefficients.take(self.columns), self.values))

    def total(self, weights: Array | float, size: int) -> Array:
        """(F,) weights @ X, for (B,) weights. `size` is F."""
        return np.bincount(self.columns.ravel(), (self.values * weights).ravel(), size)

    def matrix(self, size: int) -> sparse.csr_array:
        """(B, F) X itself. `size` is F."""
        width, n_rows = self.columns.shape
        row_starts = np.arange(n_rows + 1) * width
        return sparse.csr_array(
            (self.values.T.ravel(), self.columns.T.ravel(), row_starts), shape=(n_rows, size)
        )


def factor_gram(gram: sparse.sparray, ridge: Array, in_order: bool = False) -> SuperLU:
    """Factor XᵀX + ridge. It needs no pivoting, which goes wrong for features in large units.

    `in_order` says that the coefficients' own order keeps the factors sparse.
    """
    matrix = sparse.csc_array(gram + sparse.diags_array(ridge))
    return splu(matrix, permc_spec="NATURAL" if in_order else "COLAMD", diag_pivot_thresh=0)


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares for a sum of tables over the same rows.

    The coefficients come in W blocks. Each table has a block of C intercepts, and then a block of
    C slopes for each continuous parent.
    """

    tables: Sequence[Table]

    @cached_property
    def size(self) -> int:
        """F"""
        return sum(table.n_coefficients for table in self.tables)

    @cached_property
    def logged(self) -> Features:
        """The features of the S rows that the tables were made from."""
        return self.features(self.tables[0].frame, [table.cells for table in self.tables])

    def features(self, frame: Frame, cells: Sequence[Array]) -> Features:
        """The features of B new rows, given their (B,) cells in each table."""
        if self._is_cell_means:  # this takes no memory
            return Features(cells[0][None], np.broadcast_to(1.0, (1, len(cells[0]))))
        columns, values = [], []
        block_start = 0
        for table, own_cells in zip(self.tables, cells, strict=True):
            values.append(np.ones(len(own_cells)))
            for key, center in table.centers.items():
                values.append(frame[key].numbers - center[own_cells])
            for _ in range(1 + len(table.centers)):
                columns.append(block_start + own_cells)
                block_start += table.n_cells
        return Features(np.array(columns), np.array(values))

    def fit(self, values: Array) -> Array:
        """(F,) the coefficients that best predict (S,) values."""
        return self.solve(self.logged.total(self.weighted(values), self.size))

    def weighted(self, values: Array) -> Array:
        """(S,) values, each times its row's weight."""
        return self.tables[0].weighted(values)

    def solve(self, moments: Array) -> Array:
        """(F,) (XᵀX + ridge)⁻¹ moments, with each row of X at its weight"""
        first = self.tables[0]
        if self._is_cell_means:
            return np.asarray(moments / first.totals)
        if len(self.tables) == 1:  # each cell is a small regression of its own
            by_cell = moments.reshape(-1, first.n_cells).T
            solved = np.linalg.solve(self._cell_grams, by_cell[..., None])[..., 0]
            return solved.T.ravel()
        return np.asarray(self._factored_gram.solve(moments))

    def residuals(self, values: Array) -> Array:
        """(S,) the values less their fit."""
        if self._is_cell_means:
            return self.tables[0].demeaned(values)
        return np.asarray(values - self.logged.dot(self.fit(values)))

    @property
    def leverage(self) -> Array:
        """(S,) about each row's share in its own prediction."""
        shares = ((1 + len(table.centers)) / table.totals[table.cells] for table in self.tables)
        return self.weighted(np.asarray(sum(shares)))

    @cached_property
    def intercepts(self) -> Array:
        """(F,) True for the intercepts, and False for the slopes."""
        flags = [np.arange(table.n_coefficients) < table.n_cells for table in self.tables]
        return np.concatenate(flags)

    @cached_property
    def ridge(self) -> Array:
        """(F,) each coefficient's penalty. A slope's follows the scale of its parent."""
        block_sizes = [table.n_cells for table in self._block_tables]
        by_block = np.average(self.logged.values**2, axis=1, weights=self.tables[0].weights)
        mean_squares = np.repeat(by_block, block_sizes)
        for_slopes = _SLOPE_RIDGE * mean_squares
        for_slopes[for_slopes == 0] = 1.0  # the parent never varies within a cell
        return np.where(self.intercepts, _INTERCEPT_RIDGE, for_slopes)

    @property
    def _is_cell_means(self) -> bool:
        """Whether this is one table, with no slopes."""
        return self.size == self.tables[0].n_cells

    @cached_property
    def _block_tables(self) -> list[Table]:
        """The table behind each of the W blocks of coefficients."""
        tables = []
        for table in self.tables:
            tables += [table] * (1 + len(table.centers))
        return tables

    @cached_property
    def _cell_grams(self) -> Array:
        """(C, W, W) for a single table. Its slopes are centered, so orthogonal to the intercept."""
        table = self.tables[0]
        values = self.logged.values
        width = len(values)
        grams = np.zeros((table.n_cells, width, width))
        grams[:, 0, 0] = table.totals
        for i, j in combinations_with_replacement(range(1, width), 2):
            products = self.weighted(values[i] * values[j])
            grams[:, i, j] = grams[:, j, i] = np.bincount(table.cells, products)
        ridge = np.where(self.intercepts, 0, self.ridge).reshape(width, -1).T
        return np.asarray(grams + ridge[..., None] * np.eye(width))

    @cached_property
    def _factored_gram(self) -> SuperLU:
        if self.size <= _MAX_DENSE:
            gram = sparse.csc_array(self._dense_gram())
        else:
            design = self.logged.matrix(self.size)
            weights = self.tables[0].weights
            gram = design.T @ (design if weights is None else sparse.diags_array(weights) @ design)
        return factor_gram(gram, self.ridge)

    def _dense_gram(self) -> Array:
        """(F, F) counted block by block, which is ten times as fast as a sparse product."""
        tables = self._block_tables
        values = self.logged.values
        sizes = [table.n_cells for table in tables]
        blocks = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        gram = np.zeros((self.size, self.size))
        for i, j in combinations_with_replacement(range(len(tables)), 2):
            cell_pairs = tables[i].cells * sizes[j] + tables[j].cells
            sums = np.bincount(
                cell_pairs, self.weighted(values[i] * values[j]), sizes[i] * sizes[j]
            )
            block = sums.reshape(sizes[i], sizes[j])
            gram[blocks[i], blocks[j]] = block
            gram[blocks[j], blocks[i]] = block.T
        return gram
