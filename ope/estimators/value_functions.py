"""The value functions of a scope's components, each fitted at most once for a problem."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from ope.errors import MissingData
from ope.estimators.doubly_robust import FittedValues
from ope.estimators.problem import Problem
from ope.estimators.scopes import Scope
from ope.learners.dynamics.nodes import Mean
from ope.learners.dynamics.tables import LAST_STEP, is_last_step, learn_dynamics
from ope.learners.evidence import FitEvidence
from ope.learners.q.bellman import Design, FittedQ
from ope.learners.q.features import (
    FeatureSet,
    TargetActions,
    TargetChoices,
    q_design,
    target_choices,
    v_design,
)
from ope.learners.q.pooling import is_thin, is_worth_pooling, pooled_design
from ope.learners.q.regressors import RegressedQ
from ope.learners.q.shrinkage import pooled_evidence, with_fitted_penalties
from ope.learners.target import Recovered
from ope.logs.arrays import Group
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.magnitudes import LARGEST
from ope.logs.rewards import TOTAL, group_name, group_reward
from ope.spaces import Array
from ope.structure.dependence import residuals_of
from ope.structure.parents import ROWS_PER_COEFFICIENT, threshold_for
from ope.structure.state import state_of
from ope.structure.tables import Regression, Table
from ope.structure.variables import STEP, Variable
from ope.structure.window import MEMORY

# The p-value at which errors are taken to follow the state, so that finer bins are worth a try.
_REFINE_BELOW = 0.02
# The same, for the step as one more variable of a table that is thin already.
_TIMED_BELOW = 0.005
# Sub-rewards are learned by one dense regression, which this many coefficients keep quick.
_MAX_REWARD_COEFFICIENTS = 4000


@dataclass(frozen=True, eq=False)
class ValueComponent:
    """One group's reward, and the fits of its value."""

    problem: Problem
    name: str
    features: FeatureSet
    rewards: Array  # (S,)

    @cached_property
    def linear(self) -> FittedQ:
        """Q by least squares on all rows, whether or not the user gave a regressor."""
        return self._least_squares(self._design)

    @cached_property
    def whole(self) -> FittedQ | RegressedQ:
        """Q on all rows."""
        if self.problem.regressor is None:
            return self.linear
        return self._fit(np.ones(len(self.rewards), bool))

    def marginalized(self) -> FittedQ:
        """V on all rows, each weighted by its own step's ratio."""
        if not self.features.is_discrete:
            raise MissingData("They need discrete states.")
        ratios, group = self.problem.ratios, self.features.group
        if ratios.of(group).max() > np.log(LARGEST):
            raise MissingData(f"A step's ratio is over {LARGEST:g}. Check 'behavior_prob'.")
        target_log_probs = sum(ratios.target.terms(group, ratios.factors, "target"))
        design = v_design(self.features, np.exp(target_log_probs))
        return self._least_squares(design, np.exp(ratios.of(group)))

    def cross_fitted(self) -> FittedValues:
        """Each episode's values, from the half of the episodes that it is not in."""
        first, second = (fit.values() for fit in self._halves)
        q = np.where(self._in_first_half, second.q, first.q)
        v = np.where(self._in_first_half, second.v, first.v)
        return FittedValues(self.name, self.features.group, self.rewards, q, v)

    def value_of(self, fit: FittedQ | RegressedQ) -> float:
        """A fit's mean over the first states."""
        return self.problem.sampling.mean(fit.start_values)

    def evidence_from_halves(self) -> FitEvidence:
        """For a regressor that reports nothing of itself: the gap between two fits stands in."""
        first, second = map(self.value_of, self._halves)
        evidence = FitEvidence.of(self.problem.sampling, self.whole.start_values, [], 0, 0)
        return replace(evidence, extra_variance=(first - second) ** 2 / 4)

    def errors_follow_the_step(self) -> bool:
        """Whether the step tells more about the reward or the next value than the table does."""
        features, log = self.features, self.problem.episodes
        rows = features.state.rows.adding({LAST_STEP: is_last_step(log)})
        targets, weights = self.linear.typical_targets()
        options = [(STEP,), (LAST_STEP,)]
        threshold = threshold_for(_TIMED_BELOW, 2 * len(options))
        for values, kept in ((self.rewards, slice(None)), (targets, np.flatnonzero(weights))):
            shown = rows.take(kept)
            table = Table.of(shown.frame, features.table.parents, len(shown))
            residuals = residuals_of(table, Variable.of_numbers(values[kept]), mean_only=True)
            if shown.significant(residuals, options, threshold):
                return True
        return False

    def drift(self) -> float:
        """How far finer bins would move the value, if the errors still follow the state."""
        if not self._errors_follow_the_state:
            return 0.0
        return self._drift_with_finer_bins

    @cached_property
    def _errors_follow_the_state(self) -> bool:
        table = self.features.table
        continuous = [(key,) for key in table.centers]
        if not continuous:
            return False
        values = self.linear.values()
        fitted = FittedValues(self.name, self.features.group, self.rewards, values.q, values.v)
        errors = Variable.of_numbers(fitted.bellman_errors(self.problem))
        residuals = residuals_of(table, errors, mean_only=True)
        threshold = threshold_for(_REFINE_BELOW, len(continuous))
        return bool(self.features.state.rows.significant(residuals, continuous, threshold))

    @cached_property
    def _drift_with_finer_bins(self) -> float:
        finer = self.features.refined()
        if finer is None:
            return np.inf
        refitted = replace(self, features=finer).linear
        return self.value_of(refitted) - self.value_of(self.linear)

    @cached_property
    def _in_first_half(self) -> Array:
        """(S,) whether the row's subject is in the first of two random halves."""
        halves = self.problem.sampling.folds(2, np.random.default_rng(self.problem.seed))
        return np.repeat(halves == 0, self.problem.episodes.lengths)

    @cached_property
    def _halves(self) -> list[FittedQ | RegressedQ]:
        return [self._fit(self._in_first_half), self._fit(~self._in_first_half)]

    def _fit(self, rows: Array) -> FittedQ | RegressedQ:
        """Q on the rows in an (S,) mask."""
        regressor, gamma = self.problem.regressor, self.problem.gamma
        if regressor is None:
            return self._least_squares(self._design_from(rows), rows)
        return RegressedQ(regressor, self.features, self._target_actions, self.rewards, rows, gamma)

    def _least_squares(self, design: Design, weights: Array | None = None) -> FittedQ:
        """The fit keeps its (S,) weights, so a mask stays one, and ones take no memory."""
        sampling = self.problem.sampling
        if weights is None:
            weights = np.broadcast_to(1.0, len(self.rewards))
        if sampling.weights is not None:
            weights = weights * sampling.row_weights(self.problem.episodes.row_episodes)
        return FittedQ(design, self.rewards, weights, self.problem.discounts)

    @cached_property
    def _design(self) -> Design:
        if not is_worth_pooling(self.features, self._choices):
            return q_design(self.features, self._choices)
        every_row = np.ones(len(self.rewards))
        design = pooled_design(self.features, self._choices, every_row)
        return with_fitted_penalties(self._least_squares(design, every_row))

    def _design_from(self, rows: Array) -> Design:
        """For a fit to the rows in an (S,) mask."""
        if self._design.pooling is None:
            return self._design
        design = pooled_design(self.features, self._choices, rows)
        return replace(design, ridge=self._design.ridge)

    @cached_property
    def _choices(self) -> TargetChoices:
        return target_choices(self.features, self.problem.target, self._rng)

    @cached_property
    def _target_actions(self) -> TargetActions:
        return self.features.target_actions(
            self.problem.target, np.arange(len(self.rewards)), self._rng
        )

    @cached_property
    def _rng(self) -> np.random.Generator:
        """A stream apart from the log's, which may have had the same seed."""
        child = 2 + self.features.group[0]
        return np.random.default_rng(np.random.SeedSequence(self.problem.seed, spawn_key=[child]))


@dataclass(frozen=True, eq=False)
class ValueFunctions:
    """All the components of a scope."""

    problem: Problem
    scope: Scope
    log: Episodes  # with only the states that the components read
    features: list[FeatureSet]  # for each component

    @cached_property
    def components(self) -> list[ValueComponent]:
        groups = [features.group for features in self.features]
        if self.learned_rewards is None:
            rewards = [group_reward(self.log, group) for group in groups]
        else:
            rewards = self.learned_rewards.terms()
        components = []
        for features, own_rewards in zip(self.features, rewards, strict=True):
            name = group_name(features.group, self.log.factors) if self.scope == "Dec" else TOTAL
            components.append(ValueComponent(self.problem, name, features, own_rewards))
        return components

    @cached_property
    def learned_rewards(self) -> Mean | None:
        """The total reward as a sum of one table per component, where the log lacks its parts."""
        if self.log.sub_rewards is not None or len(self.features) == 1:
            return None
        regression = Regression([features.table for features in self.features])
        has_enough_rows = regression.size * ROWS_PER_COEFFICIENT <= self.log.n_steps
        if not has_enough_rows or regression.size > _MAX_REWARD_COEFFICIENTS:
            raise MissingData("The log has no sub-rewards, and too few steps to learn them.")
        return Mean(regression, self.log.rewards, self.log.row_episodes)

    def evidence(self, fits: Sequence[FittedQ]) -> FitEvidence:
        """How the sum of the fits, one for each component, rests on the logged rows."""
        each = (pooled_evidence(fit) if fit.design.pooling else fit.evidence for fit in fits)
        total: FitEvidence = reduce(add, each)
        if self.learned_rewards is None:
            return total
        return total + self.error_of_learned_rewards(fits)

    def error_of_learned_rewards(self, fits: Sequence[FittedQ]) -> FitEvidence:
        """What the regression of the sub-rewards adds to the error of those fits."""
        assert self.learned_rewards is not None
        visits = []
        for features, fit in zip(self.features, fits, strict=True):
            term = Regression([features.table])
            visits.append(term.logged.total(fit.reward_weights, term.size))
        rows = self.learned_rewards.evidence(np.concatenate(visits))
        return FitEvidence.of(self.problem.sampling, np.zeros(len(self.log)), [rows], 0, 0)


@cached
def value_functions(problem: Problem, scope: Scope) -> ValueFunctions:
    """For the standard or the `Dec` scope. No value function is fitted until it is used."""
    log, groups = problem.episodes, problem.groups
    if scope == "standard":
        groups = (tuple(range(len(log.factors))),)
    elif len(groups) > 1:
        if log.abstractions is None and problem.horizon > 1:
            raise MissingData(f"The log needs the column 'abstraction_{log.factors[0]}'.")
        log = _with_abstractions_only(log)
    is_timed = _target_reads_step(problem) or _world_is_timed(problem, log, groups)
    features = [FeatureSet(state_of(log), group, is_timed) for group in groups]
    return ValueFunctions(problem, scope, log, features)


def _target_reads_step(problem: Problem) -> bool:
    """A table that was rebuilt from logged probabilities shows that exactly.

    The search for their parents does not see the observation, and takes the step in its place.
    """
    with suppress(MissingData):
        if problem.policy is None and isinstance(problem.target, Recovered):
            return problem.target.reads_step
    return problem.target_parents.step


def _world_is_timed(problem: Problem, log: Episodes, groups: Sequence[Group]) -> bool:
    """Whether rewards or transitions depend on the step.

    The model takes any hint of that, as a needless parent costs it little. But a table that is thin
    already would fall apart, so there the value's own errors must show it.
    """
    dynamics = learn_dynamics(log, problem.given_edges)
    if not dynamics.is_timed or dynamics.is_factored:
        return dynamics.is_timed
    features = FeatureSet(state_of(log), groups[0], timed=False)
    if len(groups) > 1 or not features.can_be_pooled or not is_thin(features.table):
        return True
    return ValueComponent(problem, TOTAL, features, log.rewards).errors_follow_the_step()


@cached
def _with_abstractions_only(log: Episodes) -> Episodes:
    if all(key.role in ("abstraction", MEMORY) for key in state_of(log).core):
        return log
    return replace(log, obs=None, final_obs=None, masks=None)
