"""Every built-in estimator by name, and which of them run when none is asked for."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ope.errors import MissingData
from ope.estimators.forms import FORMS
from ope.estimators.importance import ImportanceSampling, name_in_scope
from ope.estimators.memory import Use, WithMemory, with_memory
from ope.estimators.neural import (
    NeuralDirectMethod,
    NeuralDoublyRobust,
    NeuralModel,
    has_torch,
    wants_networks,
)
from ope.estimators.problem import Problem
from ope.estimators.protocol import Estimator
from ope.estimators.scopes import Scope
from ope.estimators.table_model import TableModel
from ope.estimators.table_values import MarginalizedIS, TableDirectMethod, TableDoublyRobust
from ope.estimators.value_functions import ValueFunctions, value_functions
from ope.learners.dynamics.tables import learn_dynamics
from ope.learners.q.features import FeatureSet
from ope.learners.transitions import n_codes
from ope.structure.state import state_of, why_opaque
from ope.structure.variables import Key, width

_ALL: list[Estimator] = [
    *(ImportanceSampling("standard", form) for form in FORMS),
    *(ImportanceSampling("Dec", form) for form in FORMS),
    ImportanceSampling("Graph", "PDIS"),
    ImportanceSampling("Graph", "PDWIS"),
    ImportanceSampling("PI", "PDIS"),
    TableModel(),
    TableDirectMethod("standard"),
    TableDoublyRobust("standard", normalized=False),
    TableDoublyRobust("standard", normalized=True),
    MarginalizedIS("standard"),
    TableDirectMethod("Dec"),
    TableDoublyRobust("Dec", normalized=False),
    TableDoublyRobust("Dec", normalized=True),
    MarginalizedIS("Dec"),
]
ESTIMATORS = {estimator.name: estimator for estimator in _ALL}
NAMES = tuple(ESTIMATORS)
ALIASES = {"FQE": "DM"}

# These take the place of the tables with the same names, on a log that calls for networks.
_NEURAL: dict[str, Estimator] = {
    "Model": NeuralModel(),
    "DM": NeuralDirectMethod(),
    "DR": NeuralDoublyRobust(normalized=False),
    "WDR": NeuralDoublyRobust(normalized=True),
}
Learner: TypeAlias = Literal["tables", "networks"]

# Past these, learning the dynamics takes about a minute. Work is steps times variables squared.
_MAX_DYNAMICS_WORK, _MAX_HORIZON = 4e8, 5000
# Steps times features, over all the sweeps of a value function: some seconds' work.
_MAX_VALUE_WORK = 1e8
# One table of all factors is tried if it is small, or has so many rows for each coefficient.
_SMALL_TABLE, _ROWS_PER_COEFFICIENT, _MAX_CONTINUOUS = 64, 30, 3
# Past these, networks take several minutes and gigabytes. Work is steps times inputs.
_MAX_NETWORK_STEPS, _MAX_NETWORK_WORK = 2_000_000, 1e8
_SLOW = "fitting would be slow on a log of this size"
_SPARSE = "one table of all factors would be too sparse"


class Skipped(NamedTuple):
    """Estimators that are not worth trying unasked."""

    why: str
    names: list[str]


@dataclass(frozen=True)
class Defaults:
    # The names in a set need the same columns, so a log that lacks one leaves the set out whole.
    sets: list[list[str]]
    skipped: list[Skipped]


def resolve(estimator: str | Estimator, problem: Problem) -> Estimator:
    """The estimator that a name stands for on this problem. An object stands for itself."""
    if not isinstance(estimator, str):
        return estimator
    if isinstance(ESTIMATORS[estimator], ImportanceSampling):
        return ESTIMATORS[estimator]
    use = _use_of(estimator, problem)
    if is_chosen_from_the_log(estimator, problem) and learner_of(problem) == "networks":
        return WithMemory(_NEURAL[estimator], use)
    return WithMemory(ESTIMATORS[estimator], use)


def _use_of(name: str, problem: Problem) -> Use:
    """What a fitted estimator's window of earlier steps is chosen for."""
    if not needs_networks(problem):
        return "table model" if name == "Model" else "table values"
    return "networks" if is_chosen_from_the_log(name, problem) and has_torch() else "rough tables"


def is_chosen_from_the_log(name: str, problem: Problem) -> bool:
    """Whether the estimator runs on tables or on networks, whichever fits better."""
    if name == "Model":
        return problem.horizon > 1  # with one step it is only the reward, which DM fits
    return name in _NEURAL and problem.regressor is None


def learner_of(problem: Problem) -> Learner:
    return "networks" if needs_networks(problem) and has_torch() else "tables"


def needs_networks(problem: Problem) -> bool:
    return wants_networks(problem, _dynamics_are_quick(problem))


def defaults(problem: Problem) -> Defaults:
    """All the estimators that suit the log, and that are quick enough to run unasked."""
    log = problem.episodes
    sets = [["IS", "WIS", "PDIS", "PDWIS"]]
    if len(log.factors) > 1 or log.sub_rewards is not None:
        sets.append(["DecIS", "DecWIS", "DecPDIS", "DecPDWIS"])
        sets.append(["PI"] if log.sub_rewards is None else ["GraphPDIS", "GraphPDWIS"])

    names_by_reason: dict[str, list[str]] = {}
    for names in _fitted_sets(problem):
        reason = _why_skip(names[0], problem)
        if reason:
            names_by_reason.setdefault(reason, []).extend(names)
        else:
            sets.append(names)
    return Defaults(sets, [Skipped(why, names) for why, names in names_by_reason.items()])


def _fitted_sets(problem: Problem) -> list[list[str]]:
    sets = [["Model"]]
    scopes: list[Scope] = ["standard", "Dec"] if len(problem.groups) > 1 else ["standard"]
    for scope in scopes:
        dm, dr, wdr, mis = (name_in_scope(scope, form) for form in ("DM", "DR", "WDR", "MIS"))
        # Weights cannot correct sub-rewards that were themselves fitted.
        sub_rewards_are_learned = scope == "Dec" and problem.episodes.sub_rewards is None
        sets += [[dm], [mis]] if sub_rewards_are_learned else [[dm], [dr, wdr], [mis]]
    return sets


def _why_skip(name: str, problem: Problem) -> str | None:
    """Why a set of fitted estimators, known by its first name, is not worth trying unasked."""
    tables_are_quick = _dynamics_are_quick(problem)
    if not tables_are_quick and not _networks_are_quick(problem):
        return _SLOW
    if learner_of(problem) == "networks":
        if is_chosen_from_the_log(name, problem):
            return None if _networks_are_quick(problem) else _SLOW
        if name == "MIS":
            return None  # it fails at once on continuous states, and gives the note its reason
    if not tables_are_quick:
        return _SLOW
    if name == "Model":
        return None
    windowed = with_memory(problem, _use_of(name, problem))
    return _why_skip_value_functions(windowed, "Dec" if name.startswith("Dec") else "standard")


def _networks_are_quick(problem: Problem) -> bool:
    log = problem.episodes
    if log.n_steps > _MAX_NETWORK_STEPS or problem.horizon > _MAX_HORIZON:
        return False
    # The columns are a lower bound, and finding the state's variables takes time.
    if log.n_steps * (width((log.obs, log.abstractions)) + len(log.factors)) > _MAX_NETWORK_WORK:
        return False
    state = state_of(log)
    actions = [state.encoded.codings[Key("action", d)] for d in range(len(log.factors))]
    n_inputs = sum(max(n_codes(coding), 1) for coding in state.codings.values())
    n_inputs += sum(len(coding.points) if coding.discrete else 1 for coding in actions)
    return log.n_steps * n_inputs <= _MAX_NETWORK_WORK


def _dynamics_are_quick(problem: Problem) -> bool:
    log = problem.episodes
    if why_opaque(log):
        return True  # the fit fails at once, and gives the note its reason
    # A lower bound comes first, as even finding the state's variables takes time.
    least_work = log.n_steps * (2 * len(log.factors)) ** 2
    if problem.horizon > _MAX_HORIZON or least_work > _MAX_DYNAMICS_WORK:
        return False
    n_variables = len(state_of(log).core) + len(log.factors)
    return log.n_steps * n_variables**2 <= _MAX_DYNAMICS_WORK


def _why_skip_value_functions(problem: Problem, scope: Scope) -> str | None:
    try:
        functions = value_functions(problem, scope)
        if _is_too_sparse(functions):
            return _SPARSE
        return _SLOW if _work_per_sweep(functions) * problem.horizon > _MAX_VALUE_WORK else None
    except MissingData:
        return None  # the fit fails at once, and gives the note its reason


def _is_too_sparse(functions: ValueFunctions) -> bool:
    """Whether one table for several factors would have too few rows for its size."""
    log, table = functions.log, functions.features[0].table
    if functions.scope != "standard" or len(log.factors) == 1:
        return False
    # Such a table would run if the factors were hidden, and stating them must cost nothing.
    dynamics = learn_dynamics(log, functions.problem.given_edges)
    if functions.features[0].can_be_pooled and not dynamics.is_factored:
        return False
    most_coefficients = max(log.n_steps // _ROWS_PER_COEFFICIENT, _SMALL_TABLE)
    return table.n_coefficients > most_coefficients or len(table.centers) > _MAX_CONTINUOUS


def _work_per_sweep(functions: ValueFunctions) -> int:
    n_steps, work = functions.log.n_steps, 0
    for features in functions.features:
        table = features.table
        if table.centers:  # with continuous variables, every row is distinct
            work += 8 * n_steps * (1 + len(table.centers))
        else:
            work += 4 * _n_transitions(features)
    return work


def _n_transitions(features: FeatureSet) -> int:
    """About how many distinct ones a discrete table has."""
    table = features.table
    if table.n_cells <= _SMALL_TABLE:
        return min(table.n_cells**2, len(table.cells))
    states = features.table_of(features.keys)
    return len(np.unique(table.cells[:-1] * states.n_cells + states.cells[1:]))
