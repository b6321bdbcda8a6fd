"""Does a candidate variable tell anything about a child that its parents do not?

Three chi-squared tests are made on the residuals of the parents' table: for a trend with the
candidate, for differences between its levels, and for differences cell by cell, which finds
interactions. The last is a specification test after Zheng (1996), centered so that it stays valid
in sparse tables. A candidate's *significance* is minus the log of its p-value over all three.

Axes: S rows, K candidates, L levels of a candidate, C cells, and O outcomes of a child whose
distribution is counted. For any other child, O is 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ope.spaces import Array
from ope.structure.tables import TINY, Regression, Table
from ope.structure.tallies import Grouped, Pair, tallies
from ope.structure.variables import Variable

_N_TESTS = 3
# Variances count this many typical large residuals extra, so a few rare events prove nothing.
_EXTRA_RESIDUALS = 4
# A discrete child's whole distribution is counted if it has at most so many outcomes.
_MAX_OUTCOMES = 16
# A candidate with more levels gets only the test cell by cell.
_MAX_LEVELS_TO_POOL = 64
# The most entries, C * O * L, that are tallied for one candidate.
_MAX_ENTRIES = 1 << 20
# Residuals are rounding errors if this small beside the child's range, or beside its size.
_EXACT_BY_RANGE = 1e-5
_EXACT_BY_SIZE = 1e-9
# A cell has no noise if its variance is this small beside the largest.
_NEGLIGIBLE_VARIANCE = 1e-12
# The sine of so large a multiple of a label's code is unrelated to the codes' order.
_SCRAMBLE = 1e3


class _Tally(NamedTuple):
    """The residuals by cell and by each candidate's level."""

    counts: Array  # (C, 1, L, K)
    sums: Array  # (C, O, L, K)
    squares: Array  # (C, O, L, K) the sums of squares


class _ChiSquared(NamedTuple):
    statistic: Array  # (K,)
    dof: Array  # (K,) degrees of freedom


class _Moments(NamedTuple):
    second: Array  # (C,)
    fourth: Array  # (C,)


@dataclass(frozen=True, eq=False)
class Residuals:
    """What a table leaves unexplained of a child, or of one function of it."""

    table: Table
    values: Array  # (S,) with mean 0 in each cell
    outcomes: Variable | None = None  # the child, if its whole distribution is counted
    weights: Array | None = None  # (S,) the rows' sample weights, which `values` include

    @classmethod
    def of(cls, table: Table, errors: Array) -> "Residuals":
        """(S,) errors times their rows' weights have mean 0, so the tests need no other weights."""
        if table.weights is None:
            return cls(table, errors)
        return cls(replace(table, weights=None), table.weighted(errors), weights=table.weights)

    @property
    def errors(self) -> Array:
        """(S,) the residuals as they were before any weights."""
        return self.values if self.weights is None else self.values / self.weights

    def significance(
        self,
        candidates: Sequence[Variable],
        episodes: Array,
        threshold: float,
        pairs: Sequence[Pair] = (),
    ) -> Array:
        """(K,) minus the log of each discrete candidate's p-value.

        Allowing for dependence within the (S,) episodes can only lower a value. It is therefore
        done only for those above the threshold. Naming the `pairs` only saves time.
        """
        if max(candidate.size for candidate in candidates) > self._max_levels:
            pairs = [pair for pair in pairs if candidates[pair.joint].size <= self._max_levels]
            candidates = [self._with_few_levels(candidate) for candidate in candidates]
        statistics = np.zeros((len(candidates), _N_TESTS))
        dof = np.zeros((len(candidates), _N_TESTS))
        for batch, totals in tallies(self._grouped, candidates, pairs):
            tally = self._tally(totals)
            tests = [*self._pooled_tests(tally), self._cell_test(tally)]
            for i, test in enumerate(tests):
                statistics[batch, i] = test.statistic
                dof[batch, i] = test.dof

        significances = _minus_log_p(statistics, dof)
        for k in np.flatnonzero(significances > threshold).tolist():
            design_effect = self._design_effect(candidates[k], episodes)
            significances[k] = _minus_log_p(statistics[k] / design_effect, dof[k])
        return significances

    def _with_few_levels(self, candidate: Variable) -> Variable:
        """Merge a candidate's levels arbitrarily, if they are too many to tally."""
        if candidate.size <= self._max_levels:
            return candidate
        return Variable(candidate.codes.astype(np.intp) % self._max_levels, self._max_levels)

    def _tally(self, totals: Array) -> _Tally:
        """From the totals of the `_grouped` rows."""
        totals = totals.reshape(-1, self.table.n_cells, self._n_outcomes, *totals.shape[2:])
        if self.outcomes is None:
            return _Tally(*totals)
        hits = totals[0]
        # An outcome's residual is 1 - p in the rows that have it, and -p in the others.
        n = hits.sum(axis=1, keepdims=True)
        p = self._frequencies[..., None, None]
        expected = n * p
        sums = hits - expected
        squares = hits * (1 - 2 * p)
        expected *= p
        squares += expected
        return _Tally(n, sums, squares)

    def _pooled_tests(self, tally: _Tally) -> list[_ChiSquared]:
        """The tests for a trend and for differences between levels, on sums over all cells."""
        n_levels, n_candidates = tally.counts.shape[2:]
        one_dof = np.ones(n_candidates)
        if n_levels > _MAX_LEVELS_TO_POOL:
            return [_ChiSquared(np.zeros(n_candidates), one_dof)] * 2

        scores = np.ones(1) if self.outcomes is None else np.arange(float(self.outcomes.size))
        sums = tally.sums.sum(axis=0).T @ scores  # (K, L)
        covariance = self._null_covariance(np.ascontiguousarray(tally.counts[:, 0].T))
        second, fourth = self._moments
        extra = _EXTRA_RESIDUALS * (fourth @ self.table.counts) / (second @ self.table.counts)

        line = np.arange(n_levels) / (n_levels - 1)
        trend = (sums @ line) ** 2 / (covariance @ line @ line + extra)

        # Each direction counts as variance / (variance + extra) degrees of freedom.
        precision = np.linalg.inv(covariance + extra * np.eye(n_levels))
        differences = np.vecdot(sums, np.einsum("klm,km->kl", precision, sums))
        dof = np.maximum(n_levels - extra * np.einsum("kll->k", precision), 1)
        return [_ChiSquared(trend, one_dof), _ChiSquared(differences, dof)]

    def _null_covariance(self, n: Array) -> Array:
        """(K, L, L) of the levels' sums, were candidates with (K, L, C) counts shuffled by cell."""
        counts = self.table.counts
        variance = self._moments.second * counts / np.maximum(counts - 1, 1)
        covariance = (n * (-variance / counts)) @ n.mT
        diagonal = np.einsum("kll->kl", covariance)  # a view
        diagonal += n @ variance
        return np.asarray(covariance)

    def _cell_test(self, tally: _Tally) -> _ChiSquared:
        """Do the residuals that share both a cell and a level lean the same way?"""
        # Each is (C, O). `large_square` is the fourth moment over the second.
        if self.outcomes is None:
            variance = self._moments.second[:, None]
            large_square = self._moments.fourth[:, None] / np.maximum(variance, TINY)
            weight = (variance > _NEGLIGIBLE_VARIANCE * variance.max()).astype(float)
        else:
            p = self._frequencies
            variance = p * (1 - p)
            large_square = 1 - 3 * p * (1 - p)
            weight = 1 - p  # as in Pearson's statistic

        n, counts = tally.counts, self.table.counts[:, None, None, None]
        finite_population = (counts - n) / np.maximum(counts - 1, 1)  # (C, 1, L, K)
        sum_variance = n * variance[..., None, None]
        extra = np.maximum(_EXTRA_RESIDUALS * large_square, TINY)
        # These are (C, O, L, K), and are updated in place to stay in the processor's cache.
        divisor = sum_variance + extra[..., None, None]
        centered = np.square(tally.sums)
        centered -= tally.squares * finite_population
        centered /= divisor
        excess = _weighted_total(weight, centered)

        # An entry counts as less than one degree of freedom if it has few rows, or little noise.
        share = finite_population * (1 - 1 / np.maximum(n, 1))
        entry_dof = np.divide(sum_variance, divisor, out=divisor)
        entry_dof *= entry_dof
        entry_dof *= share
        dof = np.maximum(_weighted_total(weight, entry_dof), 1)
        return _ChiSquared(np.maximum(excess + dof, 0), dof)

    def _design_effect(self, candidate: Variable, episodes: Array) -> float:
        """The variance of the candidate's effect by episodes, over that by rows. At least 1."""
        codes, size = candidate.codes.astype(np.intp, copy=False), candidate.size
        counts = np.bincount(codes, minlength=size).clip(1)
        level_means = np.bincount(codes, self.values, size) / counts
        effect = self.table.demeaned(level_means[codes])
        norm = effect @ effect
        if not norm > 0:
            return 1.0
        unexplained = self.values - effect * (effect @ self.values) / norm
        by_row = effect * unexplained
        by_episode = np.bincount(episodes, by_row)
        return max(float(by_episode @ by_episode) / max(float(by_row @ by_row), TINY), 1.0)

    @cached_property
    def _n_outcomes(self) -> int:
        return 1 if self.outcomes is None else self.outcomes.size

    @cached_property
    def _max_levels(self) -> int:
        """The most levels that can be tallied at once."""
        return max(_MAX_ENTRIES // (self.table.n_cells * self._n_outcomes), 2)

    @cached_property
    def _grouped(self) -> Grouped:
        """The rows by their place in a flattened (C, O) table."""
        cells, n_cells = self.table.cells, self.table.n_cells
        if self.outcomes is None:
            return Grouped(cells, n_cells, summands=(self.values, self._squares))
        return Grouped(cells * self._n_outcomes + self.outcomes.codes, n_cells * self._n_outcomes)

    @cached_property
    def _frequencies(self) -> Array:
        """(C, O) each outcome's share of each cell's rows."""
        hits = np.bincount(self._grouped.groups, minlength=self._grouped.n_groups)
        return np.asarray(hits.reshape(-1, self._n_outcomes) / self.table.counts[:, None])

    @cached_property
    def _squares(self) -> Array:
        return self.values * self.values

    @cached_property
    def _moments(self) -> _Moments:
        """The residuals' moments in each cell."""
        if self.outcomes is None:
            return _Moments(self.table.means(self._squares), self.table.means(self._squares**2))
        p = self._frequencies
        scores = np.arange(self.outcomes.size)
        squares = (scores - (p @ scores)[:, None]) ** 2
        return _Moments((p * squares).sum(axis=1), (p * squares**2).sum(axis=1))


def residuals_of(table: Table, child: Variable, *, mean_only: bool) -> list[Residuals]:
    """What is left to explain of a child, its mean's residuals first. Empty if the fit is exact.

    Only the mean of a reward matters, but all of a state variable's distribution does.
    """
    numbers = child.numbers.astype(np.float64, copy=False)
    of_mean = (
        table.demeaned(numbers) if child.is_discrete else Regression([table]).residuals(numbers)
    )
    if is_exact(of_mean, numbers):
        return []
    if mean_only:
        return [Residuals.of(table, of_mean)]
    if child.is_discrete and child.size <= _MAX_OUTCOMES and table.weights is None:
        return [Residuals(table, of_mean, outcomes=child)]
    # One more function stands for the rest of the distribution: an arbitrary scoring of the
    # labels, or the spread of a continuous child.
    other = np.sin(child.codes * _SCRAMBLE) if child.is_discrete else np.abs(of_mean)
    both = (of_mean, table.demeaned(other))
    return [Residuals.of(table, values) for values in both if not is_exact(values, of_mean)]


def is_exact(residuals: Array, values: Array) -> bool:
    """Whether the (S,) residuals of a fit to (S,) values are only rounding errors."""
    value_range = float(values.max()) - float(values.min())
    tolerance = _EXACT_BY_RANGE * value_range + _EXACT_BY_SIZE * abs(float(values[0]))
    return bool(max(residuals.max(), -residuals.min()) <= tolerance)


def significance(
    residuals: Sequence[Residuals],
    candidates: Sequence[Variable],
    episodes: Array,
    threshold: float,
    pairs: Sequence[Pair] = (),
) -> Array:
    """(K,) minus the log of each candidate's p-value, over all of one child's residuals."""
    if not residuals or not candidates:
        return np.zeros(len(candidates))
    each = [one.significance(candidates, episodes, threshold, pairs) for one in residuals]
    return np.asarray(np.max(each, axis=0) - np.log(len(each)))  # Bonferroni's correction


def _weighted_total(weight: Array, entries: Array) -> Array:
    """(K,) from (C, O) and (C, O, L, K)."""
    by_level = weight.ravel() @ entries.reshape(weight.size, -1)
    return np.asarray(by_level.reshape(entries.shape[2:]).sum(axis=0))


def _minus_log_p(statistics: Array, dof: Array) -> Array:
    """For the least p-value along the last axis, after Bonferroni's correction.

    P-values are slow to compute, and most are far from any threshold. Up to one standard deviation
    above a statistic's mean they exceed 0.12, and are taken as 1.
    """
    is_usual = statistics <= dof + np.sqrt(2 * dof)
    p = np.ones(statistics.shape)
    p[~is_usual] = chdtrc(dof[~is_usual], statistics[~is_usual])
    ratio = np.maximum(statistics / dof, 1)
    chernoff_bound = dof * (ratio - 1 - np.log(ratio)) / 2  # for where p underflows
    minus_log_p = np.where(p > TINY, -np.log(np.maximum(p, TINY)), chernoff_bound)
    return np.asarray(minus_log_p.max(axis=-1) - np.log(statistics.shape[-1]))
