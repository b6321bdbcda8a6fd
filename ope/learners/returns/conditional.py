"""A variable's whole distribution given its parents, from the logged rows in each cell of a table.

Axes: S logged rows, B visits, C cells, F coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ope.spaces import Array
from ope.structure.parents import Rows, each_alone, find_parents, threshold_for
from ope.structure.tables import Regression, Table
from ope.structure.variables import Frame, Key, Variable

# The chance of a needless parent, which costs a little variance where a missing one costs bias.
_PARENTS_ALPHA = 0.1


@dataclass(frozen=True, eq=False)
class Conditional:
    """A line within each cell, if it has slopes, plus a quantile of what the line leaves."""

    regression: Regression
    coefficients: Array | None  # (F,)
    order: Array  # (S,) the rows by cell, and within each cell by their offset
    offsets: Array  # (S,) in that order
    running_shares: Array  # (S,) in that order. Within cell c they rise from c to c + 1.

    @classmethod
    def fit(cls, table: Table, values: Array, weights: Array, has_slopes: bool) -> "Conditional":
        """To (S,) values with (S,) positive weights."""
        table = replace(table, weights=weights)
        regression = Regression([table])
        coefficients = None
        if has_slopes and table.centers:
            coefficients = regression.fit(values)
            values = values - regression.logged.dot(coefficients)
        order = np.lexsort((values, table.cells))
        shares = weights / table.totals[table.cells]
        return cls(regression, coefficients, order, values[order], np.cumsum(shares[order]))

    @classmethod
    def of_rows(cls, table: Table, weights: Array) -> "Conditional":
        """One that draws the number of a logged row."""
        return cls.fit(table, np.arange(len(weights)), weights, has_slopes=False)

    @property
    def table(self) -> Table:
        return self.regression.tables[0]

    def at(self, frame: Frame, levels: Array) -> Array:
        """(B,) the quantiles at (B,) levels. Uniform levels make it a draw."""
        cells = self.table.locate(frame, len(levels)).cells
        ends = np.cumsum(self.table.counts)
        places = np.searchsorted(self.running_shares, cells + levels)
        # Rounding must not carry a draw into the next cell.
        places = places.clip((ends - self.table.counts)[cells], ends[cells] - 1)
        if self.coefficients is None:
            return np.asarray(self.offsets[places])
        line = self.regression.features(frame, [cells]).dot(self.coefficients)
        return np.asarray(line + self.offsets[places])

    def logged_levels(self, rng: np.random.Generator) -> Array:
        """(S,) the level at which each row lies in its cell. Equal values get theirs at random."""
        cells = self.table.cells[self.order]
        is_new = np.append(True, (np.diff(self.offsets) != 0) | (np.diff(cells) != 0))
        firsts = np.flatnonzero(is_new)
        edges = np.append(0, self.running_shares)[np.append(firsts, len(cells))]
        ties = np.cumsum(is_new) - 1
        levels = np.empty(len(cells))
        levels[self.order] = edges[ties] + rng.random(len(cells)) * np.diff(edges)[ties] - cells
        return levels


def table_for(
    child: Variable, rows: Rows, start: Table | None, keys: Sequence[Key], mean_only: bool = False
) -> Table:
    """The `start`, with those of the keys that move the child's mean or its spread."""
    threshold = threshold_for(_PARENTS_ALPHA, len(keys))
    return find_parents(child, rows, start, each_alone(keys), threshold, mean_only=mean_only).table
