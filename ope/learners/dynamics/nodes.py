"""The nodes of a factored model: each predicts one variable from a table of its parents.

A random node samples a logged row from the cell of its parents, and does as that row did. Running
the target leaves a tally at each node, from which follows each logged row's influence on the
value. A visit's *occupancy* is its discounted probability, and its *weighted return* is its
occupancy times the return from there on.

Axes: R logged rows, B visits, C cells, P pairs of a cell and an outcome, F coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ope.learners.evidence import RowInfluence
from ope.spaces import Array
from ope.structure.tables import TINY, Features, Regression, Table
from ope.structure.variables import Coding, Frame, Key, Variable

# Visits count as matched by the rows if they are missed by less than this share of the largest.
_MATCH_TOLERANCE = 1e-5


class Draw(NamedTuple):
    """One node's outcomes in B visits."""

    outcome: Variable
    seen: Array  # (B,) False where the log shows nothing like it
    sampled_rows: Array  # (B,) the logged row that each outcome came from
    features: Features | None = None  # of the visits, if the node is continuous


class Prediction(NamedTuple):
    """A fitted mean in B visits."""

    values: Array  # (B,)
    seen: Array  # (B,) whether the log shows the visit's cell in every table
    features: Features


@dataclass(frozen=True, eq=False)
class Mean:
    """The expectation of some values, fitted as a sum of tables."""

    regression: Regression
    values: Array  # (R,)
    episodes: Array  # (R,)

    @cached_property
    def coefficients(self) -> Array:
        """(F,)"""
        return self.regression.fit(self.values)

    @property
    def residuals(self) -> Array:
        """(R,)"""
        return np.asarray(self.values - self.regression.logged.dot(self.coefficients))

    def terms(self) -> list[Array]:
        """(R,) each table's part of the prediction."""
        logged = self.regression.logged
        by_block = self.coefficients.take(logged.columns) * logged.values
        n_blocks = [1 + len(table.centers) for table in self.regression.tables]
        first_blocks = np.cumsum(n_blocks) - n_blocks
        return list(np.add.reduceat(by_block, first_blocks))

    def predict(self, frame: Frame, size: int) -> Prediction:
        locations = [table.locate(frame, size) for table in self.regression.tables]
        features = self.regression.features(frame, [location.cells for location in locations])
        seen = reduce(np.logical_and, [location.seen for location in locations])
        return Prediction(features.dot(self.coefficients), seen, features)

    def weights(self, visits: Array) -> Array:
        """(R,) each row's weight in `visits @ coefficients`, for (F,) summed features."""
        regression = self.regression
        return regression.weighted(regression.logged.dot(regression.solve(visits)))

    def evidence(self, visits: Array) -> RowInfluence:
        """How `visits @ coefficients` rests on the rows."""
        weights = self.weights(visits)
        influence = weights * self.residuals
        return RowInfluence(self.episodes, influence, weights, self.regression.leverage)

    def unidentified(self, visits: Array) -> float:
        """The visits that need terms to be told apart which the log only ever shows together."""
        if len(self.regression.tables) == 1:
            return 0.0
        matched = self.regression.logged.total(self.weights(visits), self.regression.size)
        missed = float(np.abs(visits - matched)[self.regression.intercepts].max())
        return missed if missed > _MATCH_TOLERANCE * np.abs(visits).max() else 0.0


@dataclass(frozen=True, eq=False)
class Node:
    """A random variable of the model, with the logged rows that it is drawn from."""

    key: Key
    table: Table
    child: Variable  # (R,)
    episodes: Array  # (R,)

    def sample_rows(self, cells: Array, rng: np.random.Generator) -> Array:
        """(B,) a logged row from each of these cells, drawn in proportion to its weight."""
        if self.table.weights is not None:
            return self._sample_weighted_rows(cells, rng)
        offsets = (rng.random(len(cells)) * self.table.counts.take(cells)).astype(np.intp)
        return self._rows_by_cell.take(self._cell_starts.take(cells) + offsets)

    def _sample_weighted_rows(self, cells: Array, rng: np.random.Generator) -> Array:
        places = np.searchsorted(self._running_shares, cells + rng.random(len(cells)))
        # Rounding must not carry a draw into the next cell.
        starts = self._cell_starts[cells]
        places = places.clip(starts, starts + self.table.counts[cells] - 1)
        return self._rows_by_cell.take(places)

    @property
    def _row_shares(self) -> Array:
        """(R,) each row's share of its cell's weight."""
        return self.table.weighted((1 / self.table.totals)[self.table.cells])

    @cached_property
    def _running_shares(self) -> Array:
        """(R,) in the order of the cells. Within cell c they rise from c to c + 1."""
        return np.cumsum(self._row_shares[self._rows_by_cell])

    @cached_property
    def _rows_by_cell(self) -> Array:
        """(R,) the rows in the order of their cells. Narrow integers sort much faster."""
        cells = self.table.cells.astype(np.min_scalar_type(self.table.n_cells))
        return np.argsort(cells, kind="stable")

    @cached_property
    def _cell_starts(self) -> Array:
        """(C,) where each cell's rows begin in that order."""
        return np.asarray(np.cumsum(self.table.counts) - self.table.counts)


@dataclass(frozen=True, eq=False)
class Discrete(Node):
    """Takes the sampled row's outcome."""

    @cached_property
    def pairs(self) -> Table:
        """A table whose cells are the P pairs, in the order of this node's own cells."""
        frame = {Key("cell"): Variable(self.table.cells, self.table.n_cells), self.key: self.child}
        pairs = Table.of_keys(frame, frame, len(self.episodes))
        return replace(pairs, cells=pairs.cells.astype(np.int32), weights=self.table.weights)

    @cached_property
    def pair_rows(self) -> Array:
        """(P,) a row of each pair."""
        return self.pairs.one_per_cell(np.arange(len(self.episodes)))

    @cached_property
    def pair_cells(self) -> Array:
        """(P,) the cell of each pair."""
        return self.table.cells.take(self.pair_rows)

    def draw(self, frame: Frame, size: int, rng: np.random.Generator) -> Draw:
        cells, seen = self.table.locate(frame, size)
        rows = self.sample_rows(cells, rng)
        return Draw(self.child.take(rows), seen, rows)

    def tally(self, draw: Draw, occupancy: Array, weighted_returns: Array) -> Array:
        """(2, P) the sums by pair of the visits' (B,) occupancy and weighted returns."""
        pairs = self.pairs.cells.take(draw.sampled_rows)
        summands = (occupancy, weighted_returns)
        return np.array([np.bincount(pairs, each, self.pairs.n_cells) for each in summands])

    def evidence(self, tally: Array) -> RowInfluence:
        """A row moves the value by how much better its outcome is than its cell's mean."""
        occupancy, weighted_returns = tally
        cell_occupancy = np.bincount(self.pair_cells, occupancy)
        cell_returns = np.bincount(self.pair_cells, weighted_returns)
        cell_values = cell_returns / np.maximum(cell_occupancy, TINY)
        advantages = weighted_returns - occupancy * cell_values[self.pair_cells]
        row_shares = self._row_shares
        return RowInfluence(
            episodes=self.episodes,
            influence=self.table.weighted((advantages / self.pairs.totals)[self.pairs.cells]),
            weights=cell_occupancy[self.table.cells] * row_shares,
            leverage=row_shares,
        )


@dataclass(frozen=True, eq=False)
class Continuous(Node):
    """Takes a linear prediction within the cell, plus the sampled row's residual."""

    coding: Coding

    @cached_property
    def mean(self) -> Mean:
        return Mean(Regression([self.table]), self.child.numbers, self.episodes)

    def draw(self, frame: Frame, size: int, rng: np.random.Generator) -> Draw:
        cells, seen = self.table.locate(frame, size)
        features = self.mean.regression.features(frame, [cells])
        rows = self.sample_rows(cells, rng)
        values = features.dot(self.mean.coefficients) + self._residuals.take(rows)
        # Where the log piles up on a limit, the variable is bounded. Elsewhere the log ran out.
        quantiles = self.coding.points
        low, high = quantiles[0], quantiles[-1]
        seen &= (values >= low - self._noise) | (quantiles[1] == low)
        seen &= (values <= high + self._noise) | (quantiles[-2] == high)
        return Draw(self.coding.encode(values.clip(low, high)), seen, rows, features)

    def tally(self, draw: Draw, occupancy: Array, weighted_returns: Array) -> Array:
        """(3, F) the visits' summed features, and the value's gradients in the mean and spread."""
        assert draw.features is not None
        weights = (
            occupancy,
            weighted_returns * self._mean_scores.take(draw.sampled_rows),
            weighted_returns * self._spread_scores.take(draw.sampled_rows),
        )
        return np.array([draw.features.total(each, self.mean.regression.size) for each in weights])

    def evidence(self, tally: Array) -> RowInfluence:
        """A row moves the value through its cell's fitted mean, and through its cell's spread."""
        visits, mean_gradient, spread_gradient = tally
        through_mean = self.mean.weights(mean_gradient) * self._residuals
        per_row = spread_gradient[: self.table.n_cells] / self.table.totals  # from the intercepts
        through_spread = self.table.weighted(per_row[self.table.cells] * self._excess_spread)
        return self.mean.evidence(visits)._replace(influence=through_mean + through_spread)

    @cached_property
    def _residuals(self) -> Array:
        """(R,) kept, as every draw needs them."""
        return self.mean.residuals

    @cached_property
    def _noise(self) -> float:
        return float(self._residuals.std())

    @cached_property
    def _excess_spread(self) -> Array:
        """(R,) how much larger the row's residual is than is usual in its cell."""
        return self.table.demeaned(np.abs(self._residuals))

    @cached_property
    def _mean_scores(self) -> Array:
        return self._scores(self._residuals)

    @cached_property
    def _spread_scores(self) -> Array:
        return self._scores(self._excess_spread)

    def _scores(self, deviations: Array) -> Array:
        """(R,) deviations over their cell's variance. Times a return, each estimates its slope."""
        variances = np.maximum(self.table.means(deviations * deviations), TINY)
        return np.asarray(deviations / variances[self.table.cells])
