"""Give the fitted estimators a state that includes the earlier steps which they need.

They are handed the same problem with a window on its log, and work as on any other state.
"""

from dataclasses import dataclass, fields, replace
from typing import Literal, TypeAlias

import numpy as np

from ope.errors import MissingData, listed
from ope.estimators.evidence import WindowEvidence
from ope.estimators.neural import needs_memory
from ope.estimators.problem import Problem
from ope.estimators.protocol import Estimator, PointEstimate
from ope.estimators.ratios import Ratios
from ope.learners.memory import lines
from ope.learners.memory.tables import ChoiceMemory, Found, lags_for_choices, lags_for_dynamics
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.scoring import Scores
from ope.policies.protocol import has_memory
from ope.structure.parents import ROWS_PER_COEFFICIENT
from ope.structure.reads import PolicyParents
from ope.structure.state import state_of
from ope.structure.tables import Table, TooManyCells
from ope.structure.window import FIRST, Lag, Window, deepest, window_of, with_window

# What is to be fitted. "rough tables" are those on a log that calls for networks.
Use: TypeAlias = Literal["table model", "table values", "rough tables", "networks"]

# Without a lag that predicts this share of some error, a fit is of no use, however full its table.
_INDISPENSABLE = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowedProblem(Problem):
    """What does not depend on the state comes from the plain problem, which has it already."""

    plain: Problem
    target_reads_step: bool

    @property
    def scores(self) -> Scores:
        return self.plain.scores

    @property
    def ratios(self) -> Ratios:
        return self.plain.ratios

    @property
    def target_parents(self) -> PolicyParents:
        return replace(self.plain.target_parents, step=self.target_reads_step)


@dataclass(frozen=True, eq=False)
class WithMemory:
    """An estimator, run on the problem with a window in place of the one that it is given."""

    estimator: Estimator
    use: Use

    @property
    def name(self) -> str:
        return self.estimator.name

    def estimate(self, problem: Problem) -> PointEstimate:
        windowed = with_memory(problem, self.use)
        point = self.estimator.estimate(windowed)
        window = window_of(windowed.episodes)
        if not window:
            return point
        has_lags = any(lag.steps != FIRST for lag in window)
        evidence = WindowEvidence(describe(windowed.episodes), has_lags)
        return replace(point, evidence=(*point.evidence, evidence))

    def value(self, problem: Problem) -> float:
        windowed = with_memory(problem, self.use)
        if hasattr(self.estimator, "value"):
            return float(self.estimator.value(windowed))
        return self.estimator.estimate(windowed).value


def with_memory(problem: Problem, use: Use) -> Problem:
    """The problem itself, unless the dynamics or the target need more than the logged state."""
    if isinstance(problem, WindowedProblem) or problem.horizon == 1:
        return problem
    try:
        window = _window(problem, use)
        if not window and not _target_remembers(problem):
            return problem
        return _windowed(problem, window)
    except MissingData:  # the fit fails too, and says why
        return problem


def describe(log: Episodes) -> str:
    """A log's window, for a sentence."""
    state = state_of(log)
    names_by_depth: dict[int, list[str]] = {}
    for origin, depth in window_of(log):
        if origin.role != "action":
            name = state.name(origin)
        elif len(log.factors) == 1:
            name = "the action"
        else:
            name = f"the action of {log.factors[origin.factor]!r}"
        names_by_depth.setdefault(depth, []).append(name)
    phrases = []
    for depth, names in sorted(names_by_depth.items()):
        when = {FIRST: "at the first step", 1: "at the last step"}
        phrases.append(f"{listed(names, 4)} {when.get(depth, f'at the last {depth} steps')}")
    return "; ".join(phrases)


@cached
def _windowed(problem: Problem, window: Window) -> Problem:
    own = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    own["episodes"] = with_window(problem.episodes, window)
    reads_step = problem.target_parents.step
    if _target_remembers(problem):
        reads_step = _choice_memory(problem).reads_step
    return WindowedProblem(**own, plain=problem, target_reads_step=reads_step)


@cached
def _window(problem: Problem, use: Use) -> Window:
    log = problem.episodes
    if use in ("networks", "rough tables"):
        return _window_by_lines(problem, asks_networks=use == "networks")
    found = list(lags_for_dynamics(log, problem.given_edges))
    # A model runs a target that it is given, whatever that remembers.
    if _target_remembers(problem) and (use == "table values" or problem.policy is None):
        found += _choice_memory(problem).found
    if use == "table model":
        return deepest([one.lag for one in found])
    return _affordable(log, found)


def _window_by_lines(problem: Problem, asks_networks: bool) -> Window:
    """Where a regression leaves room for doubt, networks fitted to the logged state settle it."""
    log = problem.episodes
    proposal = lines.window_for_dynamics(log)
    lags: list[Lag] = []
    if proposal.window and (proposal.is_beyond_doubt or (asks_networks and needs_memory(problem))):
        lags += proposal.window
    if problem.policy is not None and has_memory(problem.policy):
        choices = problem.target_policy.in_logged_states(np.random.default_rng(0))
        lags += lines.window_for_choices(log, choices.actions, choices.probs)
    return deepest(lags)


def _affordable(log: Episodes, found: list[Found]) -> Window:
    """A value function is one table of the whole state, which a weak lag must not leave sparse."""
    lags = [one.lag for one in found if one.share >= _INDISPENSABLE]
    for one in sorted(found, key=lambda one: -one.share):
        wider = deepest([*lags, one.lag])
        if wider != deepest(lags) and _fills_its_tables(with_window(log, wider)):
            lags.append(one.lag)
    return deepest(lags)


def _fills_its_tables(log: Episodes) -> bool:
    """Those of each factor, if it has a view of its own; or else that of all factors."""
    state = state_of(log)
    actions = state.encoded.actions
    tables = [state.core + actions]
    if log.abstractions is not None:
        tables = [[*state.view(d), action] for d, action in enumerate(actions)]
    try:
        size = max(Table.of_keys(state.frame, keys, log.n_steps).n_coefficients for keys in tables)
    except TooManyCells:
        return False
    return size * ROWS_PER_COEFFICIENT <= log.n_steps


@cached
def _target_remembers(problem: Problem) -> bool:
    """Or may do so, as its logged probabilities are no table of the logged state."""
    if problem.policy is not None:
        return has_memory(problem.policy)
    try:
        _ = problem.target
    except MissingData:
        return True
    return False


@cached
def _choice_memory(problem: Problem) -> ChoiceMemory:
    log_probs = problem.target_log_probs
    if log_probs is None or problem.episodes.kinds[0] != "discrete":
        return ChoiceMemory((), reads_step=True)
    return lags_for_choices(problem.episodes, np.exp(log_probs.total()))
