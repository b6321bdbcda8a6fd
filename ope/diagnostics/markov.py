"""What speaks against taking the fitted state for all that the future depends on.

A test shows that something else matters. Its stake then says how far that moves this value.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ope.diagnostics import stakes, thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.stakes import Clue, Stake
from ope.errors import MissingData, listed
from ope.estimators.evidence import WindowEvidence
from ope.estimators.problem import Problem
from ope.learners.dynamics.tables import ROW, Search, learn_dynamics
from ope.learners.dynamics.whole import reward_errors, whole_searches
from ope.learners.evidence import FitEvidence
from ope.logs.arrays import LogProbs
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure import history
from ope.structure.edges import Edges
from ope.structure.learn import MIN_STEPS
from ope.structure.parents import Family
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
_FAINT = (
    "The actions that the target favors may have a delayed effect on the reward, or that may be "
    "chance. The intervals of fits allow for it."
)
_HARMLESS = (
    "Something besides the fitted state helps to predict {}, but the log shows little effect of it "
    "on the value. The intervals of fits allow for that."
)
# A stake is measured on so many of the variables that a test found, in so many tables.
_MAX_VARIABLES, _MAX_CLUES = 3, 16


class _Test(NamedTuple):
    predicted: str  # the variable, for a sentence
    p_value: float
    clue: Clue | None = None


class _Failure(NamedTuple):
    """The tests of one kind that fail."""

    sentence: str
    names: str  # of the variables that are predicted
    p_value: float  # the least, after Bonferroni's correction
    worst: Level  # that so small a p-value can justify
    clues: tuple[Clue, ...]


class _Carryover(NamedTuple):
    failure: _Failure
    stake: Stake


def markov_concerns(log: Episodes, problem: Problem, fit: FitEvidence | None) -> list[Concern]:
    """`log` holds the states that were fitted. `fit` is None for an estimator that reports none."""
    try:
        failures = _failures_for_any_target(log, problem.given_edges)
    except MissingData as error:
        return [Concern(Level.CAUTION, f"No check can tell whether the state is Markov. {error}")]
    concerns = {one.sentence: _weighed(one, log, problem, fit) for one in failures}
    carryover = _carryover(problem, log) if problem.horizon > 1 and problem.has_ratios else None
    if carryover is not None:  # the same fault, so the worse of the two stands for both
        aimed = _of_carryover(carryover, problem, fit)
        general = concerns.get(_NOT_MARKOV, aimed)
        worse = max(general, aimed, key=lambda concern: concern.level)
        concerns[_NOT_MARKOV] = worse._replace(bias=max(general.bias, aimed.bias))
    found = list(concerns.values())
    if log.n_steps < MIN_STEPS:
        reason = f"The log has {log.n_steps} steps, and checking a fit takes at least {MIN_STEPS}."
        found.append(Concern(Level.CAUTION, reason))
    return found


def window_note(evidence: WindowEvidence) -> Concern:
    return Concern(
        Level.OK,
        f"Earlier steps matter, so fitted estimators added to the logged state: {evidence.added}.",
    )


def unexplained_behavior(log: Episodes) -> Concern | None:
    """A doubt that the agreement of an importance sampling estimate can lift."""
    return _UNEXPLAINED if _behavior_reads_unlogged(log) else None


def _weighed(
    failure: _Failure, log: Episodes, problem: Problem, fit: FitEvidence | None
) -> Concern:
    if fit is None or fit.by_row is None:
        fit, influence = None, _influence_of_rewards(log, problem)
    else:
        influence = fit.by_row
    measured = _stakes_of(failure, influence, problem)
    if not measured:
        share = stakes.share_predicted(influence, failure.clues, problem)
        return _concern(failure, failure.worst, float(np.sqrt(share)) * problem.logged_spread)
    # Misfit to a curve need not act through the mix of histories, which is all that a stake sees.
    if fit is None or failure.sentence == _MISFIT:
        return _concern(failure, failure.worst, stakes.bound_of(measured))
    return _concern(failure, stakes.level_of(measured, fit, problem), stakes.bound_of(measured))


def _stakes_of(failure: _Failure, influence: Array, problem: Problem) -> list[Stake]:
    """Empty if the log does not allow any."""
    if failure.sentence == _CONFOUNDED:
        return [stakes.stake_of_confounding(influence, failure.clues, problem)]
    projected = stakes.projected_stake(influence, failure.clues, problem)
    if projected is None:
        return []
    plain = stakes.plain_stakes(influence, problem)
    # The clues may be a faint trace of a hidden state, and then only the plain sums show all of it.
    if failure.p_value < thresholds.P_HIDDEN:
        return [projected, *plain]
    return [projected, *(stake for stake in plain if stake.is_clear)]


def _of_carryover(carryover: _Carryover, problem: Problem, fit: FitEvidence | None) -> Concern:
    failure, stake = carryover
    level = failure.worst if fit is None else stakes.level_of([stake], fit, problem)
    if level == Level.OK and not stake.is_clear:  # one Markov log in fifty gets so far
        return Concern(Level.OK, _FAINT, abs(stake.shift))
    return _concern(failure, level, stake.bound)


def _concern(failure: _Failure, level: Level, bias: float) -> Concern:
    sentence = _HARMLESS if level == Level.OK else failure.sentence
    return Concern(min(level, failure.worst), sentence.format(failure.names), bias)


def _influence_of_rewards(log: Episodes, problem: Problem) -> Array:
    """(S,) on the logging policy's value. It stands in for influences that are not known."""
    rewards = learn_dynamics(log, problem.given_edges).rewards
    return np.asarray(_row_weights(problem) * sum(mean.residuals for mean in rewards.values()))


def _row_weights(problem: Problem) -> Array:
    """(S,) each reward's weight in the mean return."""
    log = problem.episodes
    discounts = problem.discounts.take(log.row_steps)
    return np.asarray(discounts * problem.sample_weights[log.row_episodes] / len(log))


@cached
def _failures_for_any_target(log: Episodes, given: Edges) -> tuple[_Failure, ...]:
    """Test whether earlier steps, or the behavior's probabilities, explain the tables' errors."""
    searches = whole_searches(log, given)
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
            family = history.with_finer_bins(coarse, rows)
            by_memory = history.find_memory(family, rows, [*family.table.parents, *actions])
            by_behavior = history.find_confounding(family, rows, own_log_probs)
            if search.is_curve:  # misfit to a continuous parent looks like either fault
                p_value = 2 * min(by_memory.p_value, by_behavior.p_value)
                either = history.Finding(p_value, by_memory.variables + by_behavior.variables)
                misfit.append(_test(search, family, either))
            else:
                memory.append(_test(search, family, by_memory))
                confounding.append(_test(search, family, by_behavior))
    return (
        *_failure(misfit, _MISFIT, can_be_certain=False),
        *_failure(memory, _NOT_MARKOV),
        *_failure(confounding, _CONFOUNDED),
    )


def _test(search: Search, family: Family, finding: history.Finding) -> _Test:
    if not finding.variables:
        return _Test(search.name, finding.p_value)
    residuals, rows = family.residuals[0], search.rows.frame[ROW].codes
    clue = Clue(rows, residuals.table, residuals.values, finding.variables[:_MAX_VARIABLES])
    return _Test(search.name, finding.p_value, clue)


def _failure(
    tests: Sequence[_Test], sentence: str, can_be_certain: bool = True
) -> Iterator[_Failure]:
    """Once one test fails, all that found anything at all count toward the stake."""
    failed = [test for test in tests if test.p_value * len(tests) < thresholds.P_SUSPECT]
    if failed:
        ranked = sorted(tests, key=lambda test: test.p_value)
        p_value = ranked[0].p_value * len(tests)
        worst = Level.BIASED if can_be_certain and p_value < thresholds.P_CERTAIN else Level.CAUTION
        names = listed(dict.fromkeys(test.predicted for test in failed), 3)
        clues = tuple(test.clue for test in ranked[:_MAX_CLUES] if test.clue)
        yield _Failure(sentence, names, p_value, worst, clues)


@cached
def _carryover(problem: Problem, log: Episodes) -> _Carryover | None:
    """The test for memory again, aimed at the earlier actions that this target favors."""
    ratios = problem.ratios

    def pull(log_ratios: Array) -> Array:
        """(S,) the ratio less 1, which has mean 0 in every state."""
        return np.expm1(np.minimum(log_ratios, thresholds.MAX_CARRYOVER_LOG_RATIO))

    if ratios.has_marginals:
        by_factor = dict(zip(log.factors, map(pull, ratios.by_factor), strict=True))
        overall = np.sum(list(by_factor.values()), axis=0)
    else:
        by_factor, overall = {}, pull(ratios.joint)
    row_weights = _row_weights(problem)
    errors_and_pulls = (
        (row_weights * errors, by_factor.get(name, overall))
        for name, errors in reward_errors(log, problem.given_edges).items()
    )
    products = history.carryover(errors_and_pulls, log.row_steps)
    test = _Test("the reward", history.carryover_p_value(products, log.row_steps))
    has_curves = any(search.is_curve for search in whole_searches(log, problem.given_edges))
    failure = next(_failure([test], _NOT_MARKOV, can_be_certain=not has_curves), None)
    if failure is None:
        return None
    by_window = [stakes.summed(own, problem) for own in products]
    clear = [stake for stake in by_window if stake.is_clear]
    if clear:
        return _Carryover(failure, max(clear, key=lambda stake: stake.bound))
    return _Carryover(failure, max(by_window, key=lambda one: abs(one.shift) / (one.stderr or 1)))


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
