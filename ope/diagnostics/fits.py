"""What speaks against a fitted model or value function: too few rows, or too coarse a fit."""

from collections.abc import Iterator

from ope.diagnostics import stakes, thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.weights import ess_concerns
from ope.errors import listed
from ope.estimators.evidence import ValueFunctionEvidence
from ope.estimators.problem import Problem
from ope.learners.choice import has_continuous_states
from ope.learners.dynamics.tables import Dynamics, Search
from ope.learners.evidence import FitEvidence
from ope.learners.transitions import has_time_limit
from ope.structure.parents import threshold_for

LEARNED_SUB_REWARDS = Concern(
    Level.OK,
    "The log has only a total reward, so the Dec forms of DM, DR, WDR and MIS learned its parts by "
    "additive regression. A constant can move freely between those parts.",
)
OWN_REGRESSOR = Concern(
    Level.CAUTION,
    "The regressor's own bias is unknown, and its variance is judged from two halves of the log. "
    "WDR corrects the same fit, and has an interval that holds.",
)
DIVERGED = Concern(
    Level.BIASED,
    "The fit of the value function diverged, so it gives no value. Use Model, or log a policy "
    "closer to the target.",
)
TOO_COARSE = Concern(
    Level.CAUTION,
    "The fitted value function is too coarse: its errors still follow the state. Log more, or use "
    "WDR, which corrects it.",
)
_BLENDED = (
    "The fit's errors follow the target's choices, so it blends states that the target tells "
    "apart. If numbers in the state are ids, write them as text. Otherwise use WDR."
)


def coverage_concerns(name: str, fit: FitEvidence, problem: Problem) -> list[Concern]:
    """Where the target goes beyond the logged rows. Guesses too few to matter get a note."""
    log = problem.episodes
    concerns = list(ess_concerns(fit.ess, len(log)))

    guessed = (
        f"had to guess for {fit.unseen:.2g} steps per episode, in which the target needs a pair "
        "of state and action that the log never shows."
    )
    possible_bias = fit.unseen * problem.logged_spread
    if fit.unseen > thresholds.MAX_UNSEEN:
        concerns.append(Concern(Level.UNRELIABLE, f"The fit {guessed} Log more widely."))
    elif possible_bias > thresholds.HARMLESS_BIAS * fit.stderr + thresholds.NEGLIGIBLE:
        concerns.append(Concern(Level.CAUTION, f"The fit {guessed} Log more widely."))

    concerns += outliving_concerns(fit.outliving, problem)
    if fit.unseen > thresholds.ROUNDING and not concerns:
        concerns.append(Concern(Level.OK, f"{name} {guessed}"))
    if fit.pooled or fit.bias:
        concerns.append(_pooling_note(name, fit))
    return concerns


def _pooling_note(name: str, fit: FitEvidence) -> Concern:
    reason = (
        f"{name} pooled its thin cells across states and actions. In {fit.pooled:.2g} steps per "
        "episode the target needs a pair that chance left out of the log, and the interval allows "
        "for that."
    )
    return Concern(Level.OK, reason, fit.bias)


def blending_concerns(fit: FitEvidence, problem: Problem) -> Iterator[Concern]:
    """Against bins and slopes whose errors lean one way where the target favors the action.

    The target then chooses by something in the state that the fit smooths away.
    """
    if fit.by_row is None or not has_continuous_states(problem.episodes):
        return
    stake = stakes.stake_of_own_step(fit.by_row, problem)
    if stake is None or abs(stake.shift) <= thresholds.LONE_STAKE * stake.stderr:
        return
    level = stakes.level_of([stake], fit, problem)
    if level > Level.OK:
        yield Concern(level, _BLENDED, stake.bound)


def outliving_concerns(outliving: float, problem: Problem) -> Iterator[Concern]:
    if outliving > thresholds.MAX_OUTLIVING and not has_time_limit(problem.episodes):
        yield Concern(
            Level.CAUTION,
            f"The target often lasts as long as the longest logged episode ({problem.horizon} "
            "steps), where the fit stops. What it would earn later is left out.",
        )


def value_function_concerns(evidence: ValueFunctionEvidence) -> Iterator[Concern]:
    if evidence.learned_sub_rewards:
        yield LEARNED_SUB_REWARDS
    if evidence.diverged:
        yield DIVERGED
    if evidence.own_regressor:
        yield OWN_REGRESSOR
    if abs(evidence.drift) > thresholds.HARMLESS_BIAS * evidence.stderr:
        yield TOO_COARSE


def missing_parents(dynamics: Dynamics) -> Iterator[Concern]:
    """Against tables that had to leave out something that their variable depends on."""
    searches = dynamics.searches
    names = [s.name for s in searches if s.starved or _has_left_out(s, len(searches))]
    if names:
        yield Concern(
            Level.UNRELIABLE if _is_blind(dynamics) else Level.CAUTION,
            f"The log has too few steps to fit {listed(dict.fromkeys(names), 3)} on everything "
            "that matters to it. Log more.",
        )


def _is_blind(dynamics: Dynamics) -> bool:
    """Whether the model cannot show what a policy gains.

    Without the action, it gives every policy the same value. If no table had the rows for an
    action beside the state, it misses the gain of choosing by the state.
    """
    state, actions = set(dynamics.state.core), set(dynamics.state.encoded.actions)
    if dynamics.parents.isdisjoint(actions):
        return True
    parent_sets = []
    for search in dynamics.searches:
        parent_sets += [set(family.table.parents) for family in search.families]
    is_crossed = any(parents & state and parents & actions for parents in parent_sets)
    return bool(state) and not is_crossed and any(search.starved for search in dynamics.searches)


def _has_left_out(search: Search, n_searches: int) -> bool:
    """At a strict threshold, since the search's own lets idle parents through."""
    threshold = threshold_for(thresholds.P_SUSPECT, len(search.options) * n_searches)
    return any(
        family.left_out and search.rows.significant(family.residuals, search.options, threshold)
        for family in search.families
    )
