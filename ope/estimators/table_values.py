"""`DM`, `MIS`, `DR` and `WDR` with tabular or linear value functions, or the user's regressor."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ope.errors import MissingData
from ope.estimators.blanks import widened_for_blanks
from ope.estimators.doubly_robust import doubly_robust
from ope.estimators.evidence import Decomposition, Inherited, MarkovEvidence, ValueFunctionEvidence
from ope.estimators.importance import name_in_scope
from ope.estimators.problem import Problem
from ope.estimators.protocol import Assumption, PointEstimate
from ope.estimators.scopes import Scope
from ope.estimators.value_functions import ValueFunctions, value_functions
from ope.learners.choice import has_continuous_states
from ope.learners.evidence import FitEvidence
from ope.policies.protocol import has_memory


@dataclass(frozen=True)
class TableDirectMethod:
    """Fit Q(s, a), and average it over the first states and the target's choice in them."""

    scope: Scope

    @property
    def name(self) -> str:
        return name_in_scope(self.scope, "DM")

    def estimate(self, problem: Problem) -> PointEstimate:
        functions = value_functions(problem, self.scope)
        parts = self._parts(functions)
        if problem.regressor is not None:
            fit = reduce(add, (c.evidence_from_halves() for c in functions.components))
            return _from_value_function(functions, parts, fit, own_regressor=True)
        fit = functions.evidence([component.linear for component in functions.components])
        drift = sum(component.drift() for component in functions.components)
        return _from_value_function(functions, parts, fit, drift=drift)

    def value(self, problem: Problem) -> float:
        """The estimate's value, without the cost of its influences."""
        return sum(self._parts(value_functions(problem, self.scope)).values())

    def _parts(self, functions: ValueFunctions) -> dict[str, float]:
        return {c.name: c.value_of(c.whole) for c in functions.components}


@dataclass(frozen=True)
class MarginalizedIS:
    """Fit V(s) to rows that are weighted by their own step's ratio (Xie, Ma and Wang, 2019).

    That is the same as carrying the target's distribution of states forward, with the ratios
    normalized in each state.
    """

    scope: Scope

    @property
    def name(self) -> str:
        return name_in_scope(self.scope, "MIS")

    def estimate(self, problem: Problem) -> PointEstimate:
        functions = self._functions(problem)
        fits = [component.marginalized() for component in functions.components]
        pairs = zip(functions.components, fits, strict=True)
        parts = {component.name: component.value_of(fit) for component, fit in pairs}
        return _from_value_function(functions, parts, functions.evidence(fits), weighted=True)

    def value(self, problem: Problem) -> float:
        """The estimate's value, without the cost of its influences."""
        return sum(c.value_of(c.marginalized()) for c in self._functions(problem).components)

    def _functions(self, problem: Problem) -> ValueFunctions:
        """What is lacking shows before the tables are searched for, which can be slow."""
        _ = problem.ratios
        if self.scope == "standard" and has_continuous_states(problem.episodes):
            raise MissingData("They need discrete states.")
        return value_functions(problem, self.scope)


@dataclass(frozen=True)
class TableDoublyRobust:
    """The direct method's Q, fitted to each half of the episodes and corrected on the other."""

    scope: Scope
    normalized: bool

    @property
    def name(self) -> str:
        return name_in_scope(self.scope, "WDR" if self.normalized else "DR")

    def estimate(self, problem: Problem) -> PointEstimate:
        functions = value_functions(problem, self.scope)
        corrected = self._corrected(functions)
        if functions.learned_rewards is None:
            return corrected
        # Weights cannot correct sub-rewards that were themselves fitted.
        direct_method = TableDirectMethod(self.scope)
        direct = direct_method.estimate(problem)
        error = functions.error_of_learned_rewards([c.linear for c in functions.components])
        decomposition, weights = corrected.evidence
        return replace(
            corrected,
            influence=np.asarray(corrected.influence) + error.influence,
            extra_variance=error.extra_variance,
            assumes=direct.assumes,
            evidence=(decomposition, Inherited(direct_method.name, direct.evidence), weights),
        )

    def value(self, problem: Problem) -> float:
        """The estimate's value, without the cost of the fit's own influences."""
        return self._corrected(value_functions(problem, self.scope)).value

    def _corrected(self, functions: ValueFunctions) -> PointEstimate:
        values = [component.cross_fitted() for component in functions.components]
        return doubly_robust(
            functions.problem, values, normalized=self.normalized, scope=self.scope
        )


def _from_value_function(
    functions: ValueFunctions,
    parts: dict[str, float],
    fit: FitEvidence,
    *,
    weighted: bool = False,
    own_regressor: bool = False,
    drift: float = 0.0,
) -> PointEstimate:
    assumes = Assumption.MARKOV_STATE
    if len(functions.components) > 1:
        assumes |= Assumption.STRUCTURE
    value_function = ValueFunctionEvidence(
        target_reads_more=_target_reads_more(functions.problem),
        own_regressor=own_regressor,
        learned_sub_rewards=functions.learned_rewards is not None,
        drift=drift,
        stderr=fit.stderr,
    )
    decomposition = Decomposition(functions.scope, weighted)
    evidence = decomposition, value_function, MarkovEvidence(functions.log), fit
    point = PointEstimate(parts, fit.influence, fit.extra_variance, assumes, evidence)
    return widened_for_blanks(point, functions.log, functions.problem)


def _target_reads_more(problem: Problem) -> bool:
    """Whether the target's choice depends on more than the logged state."""
    if problem.policy is not None:
        return has_memory(problem.policy)
    try:
        return problem.target.has_memory
    except MissingData:  # its logged probabilities are no table of the logged state
        return True
