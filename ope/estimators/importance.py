"""Importance sampling: a scope says which weights each reward gets, and a form averages them.

`DecPDWIS` is `ImportanceSampling("Dec", "PDWIS")`. Its components come from `scopes.decomposed`,
and its value from `equations.decomposed` with `equations.per_decision_wis`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ope.estimators import scopes
from ope.estimators.evidence import Decomposition, WeightEvidence
from ope.estimators.forms import FORMS
from ope.estimators.passes import Method, Passes, View, both_passes, first_pass, parts_of, views_of
from ope.estimators.problem import Problem, discounts_up_to
from ope.estimators.protocol import Assumption, PointEstimate
from ope.estimators.scopes import Component, Scope
from ope.estimators.sums import Sums
from ope.estimators.weights import Product, WeightedRewards, Weights
from ope.logs.episodes import Episodes
from ope.logs.rewards import TOTAL, group_reward, unowned
from ope.spaces import Array


@dataclass(frozen=True)
class ImportanceSampling:
    scope: Scope
    form: str  # a key of `FORMS`

    @property
    def name(self) -> str:
        return "PI" if self.scope == "PI" else name_in_scope(self.scope, self.form)

    def estimate(self, problem: Problem) -> PointEstimate:
        return estimate_together(problem, [self])[self.name]


@dataclass(frozen=True, eq=False)
class Plan:
    """What to compute, and all that the blocks of a log must agree on to compute it."""

    estimators: tuple[ImportanceSampling, ...]
    horizon: int
    has_remainder: bool  # whether some reward belongs to no single factor
    lags: Array | None  # (D, D) if the `Graph` scope is wanted

    @classmethod
    def of(cls, problem: Problem, estimators: Sequence[ImportanceSampling]) -> "Plan":
        lags = None
        if any(estimator.scope == "Graph" for estimator in estimators):
            # These fail at once for a log that lacks a column, before the structure is learned.
            scopes.require_independence(problem.ratios)
            group_reward(problem.episodes, (0,))
            lags = problem.graph.lags
        has_remainder = unowned(problem.episodes) is not None
        return cls(tuple(estimators), problem.horizon, has_remainder, lags)

    def method(self, estimator: ImportanceSampling) -> Method:
        return Method(estimator.scope, FORMS[estimator.form].at_horizon(self.horizon))

    @property
    def methods(self) -> list[Method]:
        """Each once, though several estimators may share it."""
        return list(dict.fromkeys(map(self.method, self.estimators)))


def estimate_together(
    problem: Problem, estimators: Sequence[ImportanceSampling]
) -> dict[str, PointEstimate]:
    """Several estimators on a log in memory, with the weights that they share computed once."""
    plan = Plan.of(problem, estimators)
    views = weighted_views(problem, plan, problem.discounts)
    passes = both_passes(
        views, plan.methods, problem.discounts, len(problem.episodes), leave_out=True
    )
    return point_estimates(problem, plan, passes, problem.discounts)


def point_estimates(
    problem: Problem, plan: Plan, passes: Passes, discounts: Array
) -> dict[str, PointEstimate]:
    """What the passes found, by estimator."""
    parts_by_method = parts_of(plan.methods, passes.sums, discounts)
    estimates = {}
    for estimator in plan.estimators:
        scope, method = estimator.scope, plan.method(estimator)
        parts = dict(parts_by_method[method])
        if scope == "PI":  # its components are terms of a weight, not parts of the reward
            parts = {TOTAL: sum(parts.values())}
        weights = WeightEvidence(
            scope,
            components=passes.weights_of(scope, method.form.per_decision),
            by_step=passes.weights_of(scope, per_decision=True),
            pooled=FORMS[estimator.form].pooled,
            shifts=passes.shifts.get(method, {}),
        )
        estimates[estimator.name] = PointEstimate(
            parts,
            passes.influences[method],
            assumes=assumption_of(scope, problem),
            evidence=(Decomposition(scope), weights),
        )
    return estimates


def values_together(
    problem: Problem, estimators: Sequence[ImportanceSampling], gammas: Sequence[float]
) -> dict[str, list[float]]:
    """Each estimator's value at each discount. That takes the first pass alone."""
    plan = Plan.of(problem, estimators)
    methods = plan.methods
    discounts = {gamma: discounts_up_to(plan.horizon, gamma) for gamma in gammas}
    sums: dict[float, dict[View, Sums]] = {gamma: {} for gamma in gammas}
    for scope, weights in _weighted_components(problem, plan):
        for gamma in gammas:
            sums[gamma] |= first_pass(views_of(scope, weights, methods, discounts[gamma]))

    each_gamma = [parts_of(methods, sums[gamma], discounts[gamma]) for gamma in gammas]
    values = {}
    for estimator in estimators:
        method = plan.method(estimator)
        values[estimator.name] = [sum(parts[method].values()) for parts in each_gamma]
    return values


def weighted_views(
    problem: Problem, plan: Plan, discounts: Array
) -> Iterator[tuple[View, WeightedRewards]]:
    """All that the plan needs of these episodes. Finish with each before taking the next."""
    methods = plan.methods
    for scope, weights in _weighted_components(problem, plan):
        yield from views_of(scope, weights, methods, discounts)
        del weights  # before the next are computed


def name_in_scope(scope: Scope, form: str) -> str:
    return form if scope == "standard" else scope + form


def assumption_of(scope: Scope, problem: Problem) -> Assumption:
    """What a scope's weights rest on. One group of all factors is the standard scope."""
    is_joint = scope == "standard" or (scope == "Dec" and len(problem.groups) == 1)
    return Assumption.PROBABILITIES if is_joint else Assumption.STRUCTURE


def _weighted_components(problem: Problem, plan: Plan) -> Iterator[tuple[Scope, Weights]]:
    wanted = dict.fromkeys(estimator.scope for estimator in plan.estimators)
    product = None
    # A product of the groups' weights would hold the sample weights once for each group.
    can_multiply = len(problem.groups) > 1 and problem.sampling.weights is None
    if "standard" in wanted and "Dec" in wanted and can_multiply:
        product = Product() if problem.ratios.has_only_marginals else None
    # `Dec` goes first, so that the product of its weights is ready for the standard scope.
    for scope in sorted(wanted, key=lambda scope: scope != "Dec"):
        for component in components_of(problem, plan, scope):
            blocks = component.blocks or problem.blocks
            ready = product if scope == "standard" else None
            weights = Weights.of(component, blocks, problem.sampling, ready)
            yield scope, weights
            if product and scope == "Dec":
                product.include(weights)
            del weights


def components_of(problem: Problem, plan: Plan, scope: Scope) -> Iterator[Component]:
    log, ratios = problem.episodes, problem.ratios
    if scope == "Dec":
        return scopes.decomposed(log, ratios, problem.groups)
    if scope == "PI":
        return scopes.pseudoinverse(log, ratios)
    remainder = _remainder(log) if plan.has_remainder else None
    if scope == "standard":
        return scopes.standard(log, ratios, remainder)
    assert plan.lags is not None
    return scopes.graph(log, ratios, remainder, plan.lags, plan.horizon)


def _remainder(log: Episodes) -> Array:
    """(S,) the reward of no single factor, even for a block in which it is only rounding."""
    remainder = unowned(log)
    if remainder is not None:
        return remainder
    assert log.sub_rewards is not None
    return np.asarray(log.rewards - log.sub_rewards.sum(axis=1))
