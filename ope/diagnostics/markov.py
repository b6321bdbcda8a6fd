"""What speaks against taking the logged state for all that the future depends on."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.errors import MissingData, listed
from ope.estimators.evidence import WindowEvidence
from ope.estimators.problem import Problem
from ope.learners.dynamics.tables import ROW, Dynamics, learn_dynamics
from ope.logs.arrays import LogProbs
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure.dependence import is_exact
from ope.structure.edges import Edges
from ope.structure.history import (
    carryover_p_value,
    confounding_p_value,
    memory_p_value,
    with_finer_bins,
)
from ope.structure.learn import MIN_STEPS
from ope.structure.state import StateVariables, state_of, why_opaque
from ope.structure.tables import Table, TooManyCells
from ope.structure.variables import STEP, Key, Variable, variable

_MISFIT = (
    "The errors in predicting {} are not random: the fit is too coarse, or the logged state is not "
    "Markov. Log more, or use an importance sampling estimator."
)
_NOT_MARKOV = (
    "Earlier steps help to predict {}, so the logged state is not Markov and a fit to it is "
    "biased. Log the rest of the state, or use an importance sampling estimator."
)
_CONFOUNDED = (
    "The behavior's probabilities help to predict {}, so it saw something that the log lacks. Log "
    "that too, or use an importance sampling estimator."
)
_UNEXPLAINED = Concern(
    Level.CAUTION,
    "The behavior's probabilities vary in ways that the logged state does not explain, and no "
    "importance sampling estimate is good enough to show that this is harmless.",
)


class _Test(NamedTuple):
    predicted: str  # the variable, for a sentence
    p_value: float


def markov_concerns(log: Episodes, problem: Problem) -> Sequence[Concern]:
    """`log` holds the states that were fitted, which may be fewer than the problem's."""
    try:
        concerns = _concerns_for_any_target(log, problem.given_edges)
    except MissingData as error:
        return [Concern(Level.CAUTION, f"No check can tell whether the state is Markov. {error}")]
    if concerns or problem.horizon == 1 or not problem.has_ratios:
        return concerns
    return list(_carryover(learn_dynamics(log, problem.given_edges), problem))


def window_note(evidence: WindowEvidence) -> Concern:
    return Concern(
        Level.OK,
        f"Earlier steps matter, so fitted estimators added to the logged state: {evidence.added}.",
    )


def unexplained_behavior(log: Episodes) -> Concern | None:
    """A doubt that the agreement of an importance sampling estimate can lift."""
    return _UNEXPLAINED if _behavior_reads_unlogged(log) else None


@cached
def _concerns_for_any_target(log: Episodes, given: Edges) -> tuple[Concern, ...]:
    """Test whether earlier steps, or the behavior's probabilities, explain the tables' errors."""
    searches = learn_dynamics(log, given).searches
    log_probs = []
    if log.behavior is not None and _behavior_reads_unlogged(log) is not False:
        log_probs = _varying_columns(log.behavior)
    misfit, memory, confounding = [], [], []
    for search in searches:
        rows = search.rows
        own_log_probs = [column.take(rows.frame[ROW].codes) for column in log_probs]
        actions = []
        if len(log.factors) <= thresholds.MAX_FACTORS_FOR_ALL_ACTIONS:
            actions = [key for key in rows.frame if key.role == "action"]
        for coarse in search.families:
            family = with_finer_bins(coarse, rows)
            p_memory = memory_p_value(family, rows, [*family.table.parents, *actions])
            p_confounding = confounding_p_value(family, rows, own_log_probs) if log_probs else 1.0
            if search.is_curve:  # misfit to a continuous parent looks like either fault
                misfit.append(_Test(search.name, 2 * min(p_memory, p_confounding)))
            else:
                memory.append(_Test(search.name, p_memory))
                confounding.append(_Test(search.name, p_confounding))
    concerns = [
        *_graded(misfit, _MISFIT, can_be_certain=False),
        *_graded(memory, _NOT_MARKOV),
        *_graded(confounding, _CONFOUNDED),
    ]
    if log.n_steps < MIN_STEPS:
        reason = f"The log has {log.n_steps} steps, and checking a fit takes at least {MIN_STEPS}."
        concerns.append(Concern(Level.CAUTION, reason))
    return tuple(concerns)


def _carryover(dynamics: Dynamics, problem: Problem) -> Iterator[Concern]:
    """The test for memory again, aimed at the earlier actions that this target favors."""
    log, ratios = problem.episodes, problem.ratios

    def pull(log_ratios: Array) -> Array:
        """(S,) the ratio less 1, which has mean 0 in every state."""
        return np.expm1(np.minimum(log_ratios, thresholds.MAX_CARRYOVER_LOG_RATIO))

    if ratios.has_marginals:
        by_factor = dict(zip(log.factors, map(pull, ratios.by_factor), strict=True))
        overall = np.sum(list(by_factor.values()), axis=0)
    else:
        by_factor, overall = {}, pull(ratios.joint)
    row_weights = problem.discounts.take(log.row_steps) * problem.sample_weights[log.row_episodes]
    errors_and_pulls = (
        (row_weights * mean.residuals, by_factor.get(name, overall))
        for name, mean in dynamics.rewards.items()
        if not is_exact(mean.residuals, mean.values)
    )
    test = _Test("the reward", carryover_p_value(errors_and_pulls, log.row_steps))
    has_curves = any(search.is_curve for search in dynamics.searches)
    return _graded([test], _NOT_MARKOV, can_be_certain=not has_curves)


def _graded(
    tests: Sequence[_Test], sentence: str, can_be_certain: bool = True
) -> Iterator[Concern]:
    """One concern for all the tests that fail, after Bonferroni's correction."""
    failed = [test for test in tests if test.p_value * len(tests) < thresholds.P_SUSPECT]
    if failed:
        least = min(test.p_value for test in failed) * len(tests)
        level = Level.BIASED if can_be_certain and least < thresholds.P_CERTAIN else Level.CAUTION
        names = dict.fromkeys(test.predicted for test in failed)
        yield Concern(level, sentence.format(listed(names, 3)))


@cached
def _behavior_reads_unlogged(log: Episodes) -> bool | None:
    """Whether one state, step and action come with several probabilities. None if unknown."""
    behavior = log.behavior
    if behavior is None or why_opaque(log):
        return None
    if behavior.fitted:  # to the logged state, and differently in each fold
        return False
    state = state_of(log)
    actions = [Key("action", d) for d in range(len(log.factors))]
    if behavior.is_product and behavior.factors is not None:
        within_own_views = (
            _varies(state, [*state.view(d), action], behavior.factors[:, d])
            for d, action in enumerate(actions)
        )
        if all(varies is False for varies in within_own_views):
            return False
    return _varies(state, [*state.core, *actions], behavior.total())


def _varies(state: StateVariables, keys: list[Key], log_probs: Array) -> bool | None:
    """Whether (S,) values differ among rows with the same `keys` and step. None if unknown."""
    if np.ptp(log_probs) < thresholds.SAME_LOG_PROB:
        return False
    if any(state.frame[key].values is not None for key in keys):  # continuous states never recur
        return None
    for parents in (keys, [*keys, STEP]):
        try:
            table = Table.of(state.frame, dict.fromkeys(parents, 0), len(log_probs))
        except TooManyCells:
            return None
        deviations = log_probs - table.means(log_probs)[table.cells]
        if np.abs(deviations).max() < thresholds.SAME_LOG_PROB:
            # With fewer than two rows to a cell, anything would look constant.
            return False if 2 * len(table.counts) <= len(log_probs) else None
    return True


def _varying_columns(behavior: LogProbs) -> list[Variable]:
    columns = [behavior.total()] if behavior.factors is None else behavior.factors.T
    varying = [column for column in columns if np.ptp(column) > thresholds.COARSE_ROUNDING]
    return [variable(column.round(6)) for column in varying]
