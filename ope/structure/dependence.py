"""Does a candidate variable tell anything about a child that its parents do not?

Three chi-squared tests are made on the residuals of the parents' table: for a trend with the
candidate, for differences between its levels, and for differences cell by cell, which finds
interactions. The last is a specification test after Zheng (1996), centered so that it stays valid
in sparse tables. A candidate's *significance* is minus the log of its p-value over all three.

Axes: S rows, K candidates, L levels of a candidate, C cells, and O outcomes of a child whose
distribution is counted. For any other child, O is 1.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ope.spaces import Array
from ope.structure.tables import TINY, Regression, Table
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
# Candidates are tested together up to so many entries, which fit the processor's cache.
_BATCH_ENTRIES = 1 << 16
# Residuals are rounding errors if this small beside the child's range, or beside its size.
_EXACT_BY_RANGE = 1e-5
_EXACT_BY_SIZE = 1e-9
# A cell has no noise if its variance is this small beside the largest.
_NEGLIGIBLE_VARIANCE = 1e-12
# The sine of so large a multiple of a label's code is unrelated to the codes' order.
_SCRAMBLE = 1e3


class Pair(NamedTuple):
    """The positions of three candidates, of which one is the other two together."""

    joint: int  # its code is the first's times the second's size, plus the second's
    first: int
    second: int


class _Tally(NamedTuple):
    """The residuals by cell and by each candidate's level.

    The candidates come last, as NumPy is slow along short axes and the others are often short.
    """

    counts: Array  # (C, 1, L, K)
    sums: Array  # (C, O, L, K)
    squares: Array  # (C, O, L, K) the sums of squares

    def of_members(self, n_first_levels: int) -> tuple["_Tally", "_Tally"]:
        """For candidates that are pairs, the tallies of their first and second members."""
        n_candidates = self.counts.shape[-1]
        split = [one.reshape(*one.shape[:2], n_first_levels, -1, n_candidates) for one in self]
        first = _Tally(*(one.sum(axis=3) for one in split))
        second = _Tally(*(one.sum(axis=2) for one in split))
        return first, second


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
        pairs = [pair for pair in pairs if candidates[pair.joint].size <= self._max_levels]
        candidates = [self._with_few_levels(candidate) for candidate in candidates]
        statistics = np.zeros((len(candidates), _N_TESTS))
        dof = np.zeros((len(candidates), _N_TESTS))
        for batch, tally in self._tallies(candidates, pairs):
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

    def _tallies(
        self, candidates: Sequence[Variable], pairs: Sequence[Pair]
    ) -> Iterator[tuple[list[int], _Tally]]:
        """The positions of some candidates with equally many levels, and their tally.

        A pair's tally gives those of its members, which saves two passes over the rows in three.
        """
        pairs_by_sizes = defaultdict(list)
        for pair in pairs:
            pairs_by_sizes[candidates[pair.first].size, candidates[pair.second].size].append(pair)
        for (first_size, second_size), alike in pairs_by_sizes.items():
            for batch in self._batches(len(alike), first_size * second_size):
                joints, firsts, seconds = map(list, zip(*alike[batch], strict=True))
                tally = self._tally([candidates[k] for k in joints])
                yield joints, tally
                yield from zip((firsts, seconds), tally.of_members(first_size), strict=True)

        paired = set(chain.from_iterable(pairs))
        others_by_size = defaultdict(list)
        for k, candidate in enumerate(candidates):
            if k not in paired:
                others_by_size[candidate.size].append(k)
        for size, others in others_by_size.items():
            for batch in self._batches(len(others), size):
                yield others[batch], self._tally([candidates[k] for k in others[batch]])

    def _batches(self, n_candidates: int, n_levels: int) -> list[slice]:
        size = math.ceil(_BATCH_ENTRIES / (self.table.n_cells * self._n_outcomes * n_levels))
        return [slice(start, start + size) for start in range(0, n_candidates, size)]

    def _tally(self, candidates: Sequence[Variable]) -> _Tally:
        """For candidates with equally many levels."""
        n_levels = candidates[0].size
        shape = (self.table.n_cells, self._n_outcomes, n_levels, len(candidates))
        size = math.prod(shape[:-1])
        at_first_level = self._entries * n_levels
        hits = np.empty((size, len(candidates)))
        sums, squares = np.empty_like(hits), np.empty_like(hits)
        entries = np.empty_like(at_first_level)
        for k, candidate in enumerate(candidates):
            np.add(at_first_level, candidate.codes, out=entries)
            hits[:, k] = np.bincount(entries, minlength=size)
            if self.outcomes is None:
                sums[:, k] = np.bincount(entries, self.values, size)
                squares[:, k] = np.bincount(entries, self._squares, size)
        hits = hits.reshape(shape)
        if self.outcomes is None:
            return _Tally(hits, sums.reshape(shape), squares.reshape(shape))
        # An outcome's residual is 1 - p in the rows that have it, and -p in the others.
        n = hits.sum(axis=1, keepdims=True)
        p = self._frequencies[..., None, None]
        expected = n * p
        return _Tally(counts=n, sums=hits - expected, squares=hits * (1 - 2 * p) + expected * p)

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

        line = np.linspace(0, 1, n_levels)
        trend = (sums @ line) ** 2 / (covariance @ line @ line + extra)

        # Each direction counts as variance / (variance + extra) degrees of freedom.
        precision = np.linalg.inv(covariance + extra * np.eye(n_levels))
        differences = np.einsum("kl,klm,km->k", sums, precision, sums)
        dof = np.maximum(n_levels - extra * np.einsum("kll->k", precision), 1)
        return [_ChiSquared(trend, one_dof), _ChiSquared(differences, dof)]

    def _null_covariance(self, n: Array) -> Array:
        """(K, L, L) of the levels' sums, were candidates with (K, L, C) counts shuffled by cell."""
        counts = self.table.counts
        variance = self._moments.second * counts / np.maximum(counts - 1, 1)
        if_independent = (n @ variance)[:, None] * np.eye(n.shape[1])
        return np.asarray(if_independent - (n * (variance / counts)) @ n.mT)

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
        scale = 1 / (sum_variance + extra[..., None, None])
        centered = tally.sums * tally.sums - tally.squares * finite_population
        excess = _weighted_total(weight, centered * scale)

        # An entry counts as less than one degree of freedom if it has few rows, or little noise.
        share = finite_population * (1 - 1 / np.maximum(n, 1))
        entry_dof = (sum_variance * scale) ** 2 * share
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
    def _entries(self) -> Array:
        """(S,) each row's place in a flattened (C, O) table."""
        if self.outcomes is None:
            return self.table.cells
        return np.asarray(self.table.cells * self.outcomes.size + self.outcomes.codes)

    @cached_property
    def _frequencies(self) -> Array:
        """(C, O) each outcome's share of each cell's rows."""
        hits = np.bincount(self._entries, minlength=self.table.n_cells * self._n_outcomes)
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
    """For the least p-value along the last axis, after Bonferroni's correction."""
    p = chdtrc(dof, statistics)
    ratio = np.maximum(statistics / dof, 1)
    chernoff_bound = dof * (ratio - 1 - np.log(ratio)) / 2  # for where p underflows
    minus_log_p = np.where(p > TINY, -np.log(np.maximum(p, TINY)), chernoff_bound)
    return np.asarray(minus_log_p.max(axis=-1) - np.log(statistics.shape[-1]))
