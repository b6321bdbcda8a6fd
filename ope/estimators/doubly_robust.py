"""Correct any fitted value function with importance weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ope.estimators.evidence import Decomposition, WeightEvidence
from ope.estimators.forms import FORMS
from ope.estimators.importance import assumption_of
from ope.estimators.passes import Method, View, both_passes, parts_of, views_of
from ope.estimators.problem import Problem
from ope.estimators.protocol import PointEstimate
from ope.estimators.scopes import Component, Scope
from ope.estimators.weights import WeightedRewards, Weights
from ope.logs.arrays import Group
from ope.spaces import Array


@dataclass(frozen=True, eq=False)
class FittedValues:
    """One component's value function in the S logged rows."""

    name: str  # of its part of the estimate
    group: Group  # the factors whose ratios weight it
    rewards: Array  # (S,)
    q: Array  # (S,) of the logged actions
    v: Array  # (S,) under the target

    def bellman_errors(self, problem: Problem) -> Array:
        """(S,) r + γ V(s') - Q(s, a), where the state after an episode's end is worth 0."""
        log = problem.episodes
        next_v = np.roll(self.v, -1)
        next_v[log.starts + log.lengths - 1] = 0
        return np.asarray(self.rewards + problem.gamma * next_v - self.q)


def doubly_robust(
    problem: Problem,
    components: Sequence[FittedValues],
    *,
    normalized: bool,
    scope: Scope = "standard",
) -> PointEstimate:
    """The sum over components of V(s_0) + Σ_t γ^t w_t [r_t + γ V(s_{t+1}) - Q(s_t, a_t)].

    The errors are averaged by PDIS, which gives `DR` (Jiang and Li, 2016), or if `normalized` by
    PDWIS, which gives `WDR` (Thomas and Brunskill, 2016). Each episode's values must come from a
    fit to other episodes, or the estimate is biased and its interval too narrow.
    """
    log, discounts, sampling = problem.episodes, problem.discounts, problem.sampling
    method = Method(scope, FORMS["PDWIS" if normalized else "PDIS"])

    def weighted_errors() -> Iterator[tuple[View, WeightedRewards]]:
        for fit in components:
            errors = {fit.name: fit.bellman_errors(problem)}
            component = Component(fit.name, problem.ratios.terms(fit.group), errors)
            weights = Weights.of(component, problem.blocks, sampling)
            yield from views_of(scope, weights, [method], discounts)

    passes = both_passes(weighted_errors(), [method], discounts, len(log))
    parts = parts_of([method], passes.sums, discounts)[method]
    influence = np.asarray(passes.influences[method])
    for fit in components:
        start_values = fit.v[log.starts]
        parts[fit.name] += sampling.mean(start_values)
        influence += sampling.influence(start_values)
    weights = WeightEvidence(scope, passes.weights_of(scope, per_decision=True))
    return PointEstimate(
        parts,
        influence,
        assumes=assumption_of(scope, problem),
        evidence=(Decomposition(scope), weights),
    )
