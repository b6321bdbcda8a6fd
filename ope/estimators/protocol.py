"""What an estimator is, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntFlag
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from ope.errors import InputError
from ope.estimators.evidence import Evidence
from ope.estimators.moments import Moments
from ope.estimators.problem import Problem
from ope.logs.rewards import TOTAL
from ope.logs.sampling import Sampling
from ope.spaces import Array


class Assumption(IntFlag):
    """What must hold for an estimate to be right. Combine them with `|`.

    A larger value assumes more, and each estimate is compared with those that assume less.

    Attributes:
        PROBABILITIES: only that the logged probabilities are true.
        STRUCTURE: each group's reward depends on its own sub-actions alone.
        MARKOV_STATE: the logged state is all that the future depends on.
        UNKNOWN: it may be biased in ways that no check can see. The verdict is then at best
            "caution", until a built-in estimate that is "ok" agrees with it.
    """

    PROBABILITIES = 0
    STRUCTURE = 1
    MARKOV_STATE = 2
    UNKNOWN = 4


@dataclass(frozen=True, eq=False)
class PointEstimate:
    """An estimator's numbers, from which the interval and the verdict follow.

    Attributes:
        parts: they add up to the value, and become `Estimate.by_factor`.
        influence: (N,) each episode's share of the error, to first order. For the mean of some x
            it is `(x - x.mean()) / N`. A log that is read in blocks keeps only their `Moments`.
            Where a log has subjects, `evaluate` adds up the influences of each.
        extra_variance: error that resampling the episodes would not show.
        assumes: what must hold for the value to be right.
        evidence: facts that select further checks. Without any, those of `assumes` are run.
        fit_errors: (M,) each resampled fit's share of the error. Their squares are part of
            `extra_variance`, and they let two policies be paired fit by fit.
        by_episode: (N,) set by `evaluate`, once `influence` has been added up by subject.
    """

    parts: dict[str, float]
    influence: Array | Moments
    extra_variance: float = 0.0
    assumes: Assumption = Assumption.UNKNOWN
    evidence: tuple[Evidence, ...] = ()
    fit_errors: Array | None = None
    by_episode: Array | None = field(default=None, kw_only=True)

    @classmethod
    def of_mean(
        cls,
        per_episode: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        assumes: Assumption = Assumption.UNKNOWN,
    ) -> "PointEstimate":
        """The estimate that is the mean of (N,) numbers, one for each episode.

        Args:
            weights: (N,) how much each counts, such as `problem.sample_weights`.
        """
        x = np.asarray(per_episode, np.float64)
        if x.ndim != 1:
            raise InputError(f"of_mean got the shape {x.shape}. Give one number for each episode.")
        if weights is not None and np.shape(weights) != x.shape:
            raise InputError(
                f"of_mean got weights of shape {np.shape(weights)} for {len(x):,} numbers. Give "
                "one for each, such as problem.sample_weights."
            )
        sampling = Sampling(len(x), None if weights is None else np.asarray(weights, np.float64))
        return cls({TOTAL: sampling.mean(x)}, sampling.influence(x), assumes=assumes)

    @classmethod
    def of_fits(
        cls,
        names: Sequence[str],
        start_values: Array,
        sampling: Sampling,
        assumes: Assumption,
        evidence: tuple[Evidence, ...],
    ) -> "PointEstimate":
        """The mean of M bootstrap fits, from their (M, N, P) values of the N first states."""
        by_fit = np.average(start_values, axis=1, weights=sampling.weights)  # (M, P)
        parts = dict(zip(names, by_fit.mean(axis=0).tolist(), strict=True))
        influence = sampling.influence(start_values.sum(axis=2).mean(axis=0))
        totals, n_fits = by_fit.sum(axis=1), len(by_fit)
        # The variance between fits is that of one log's, and their mean adds an Mth of it again.
        scale = np.sqrt((1 + 1 / n_fits) / max(n_fits - 1, 1))
        fit_errors = scale * (totals - totals.mean())
        return cls(parts, influence, float(fit_errors @ fit_errors), assumes, evidence, fit_errors)

    def allowing_for_few_fits(self) -> "PointEstimate":
        """A variance from M fits is itself uncertain: Student's t with M - 1 degrees of freedom."""
        if self.fit_errors is None or len(self.fit_errors) < 2:
            return self
        inflation = stdtrit(len(self.fit_errors) - 1, 0.975) / ndtri(0.975)
        added = (inflation**2 - 1) * float(self.fit_errors @ self.fit_errors)
        variance = self.extra_variance + added
        return replace(self, extra_variance=variance, fit_errors=inflation * self.fit_errors)

    def by_subject(self, sampling: Sampling) -> "PointEstimate":
        """With an influence for each subject. Intervals, tests and comparisons then go by those."""
        if sampling.subjects is None:
            return self
        by_episode = np.asarray(self.influence)
        return replace(self, influence=sampling.by_subject(by_episode), by_episode=by_episode)

    def widened(self, error: float) -> "PointEstimate":
        """With one more standard error, independent of the rest."""
        return replace(self, extra_variance=self.extra_variance + error**2)

    @property
    def value(self) -> float:
        return float(sum(self.parts.values()))

    @cached_property
    def moments(self) -> Moments:
        if isinstance(self.influence, Moments):
            return self.influence
        return Moments.of(self.influence)


class Estimator(Protocol):
    """Anything with a name and an `estimate` method. It need not inherit from this class.

    To run on a log with sample weights, it must count each episode by `problem.sample_weights`, and
    say so with the attribute `uses_sample_weights = True`.
    """

    @property
    def name(self) -> str:
        """Its key in the result."""

    def estimate(self, problem: Problem) -> PointEstimate:
        """Raises `MissingData` if the log lacks something that it needs."""
