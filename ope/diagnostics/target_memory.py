"""What speaks against a fit, for a target that remembers more than the fitted state holds.

Its choice may follow something that the outcome follows too, which misleads any fit. A value
function also averages its choices over the histories that the behavior made.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ope.diagnostics import stakes
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.stakes import Clue, Stake
from ope.estimators.problem import Problem
from ope.learners.evidence import FitEvidence
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure.dependence import is_exact
from ope.structure.state import state_of
from ope.structure.tables import TINY, Regression, Table
from ope.structure.variables import quartiles

_READS_MORE = (
    "The target reads more than the fitted state, so its value is no function of that state. "
    "Use WDR, or pass the policy to Model."
)
_KNOWS_MORE = (
    "What the target remembers helps to predict what follows, so the fitted state is not Markov "
    "and a fit to it is biased. Log what the target remembers, or use WDR."
)
_HARMLESS = (
    "The fitted state does not explain all of the target's choices, but the log shows little "
    "effect of the rest on the value. The intervals of fits allow for that."
)


class _Choices(NamedTuple):
    """The target's probabilities of the S logged actions, beside their fit to state and action."""

    table: Table
    is_whole_state: bool  # or else the rows were too few, and the table has the action alone
    errors: Array  # (S,)
    pulls: Array  # (S,) each probability over its fit, less 1


def value_function_concerns(
    log: Episodes, problem: Problem, fit: FitEvidence | None, is_weighted: bool
) -> list[Concern]:
    """`log` holds the states that were fitted. Rows weighted by their ratios allow for one step."""
    unmeasured = [Concern(Level.BIASED, _READS_MORE)]
    if fit is None or fit.by_row is None or problem.target_log_probs is None:
        return unmeasured
    choices = _choices(problem, log)
    if choices is None:
        return []
    # A choice sets its state's value, and so also moves the step before it.
    influence = fit.by_row + np.roll(fit.by_row, 1) * (log.row_steps > 0)
    levels = quartiles(choices.errors, choices.errors.std())
    clue = Clue(np.arange(log.n_steps), choices.table, choices.errors, [levels])
    projected = stakes.projected_stake(influence, [clue], problem)
    if projected is None:
        return unmeasured

    plain = stakes.plain_stakes(fit.by_row, problem)
    measured = [projected, *(one for one in plain if one.is_clear or not choices.is_whole_state)]
    if not is_weighted:
        measured.append(stakes.summed(fit.by_row * choices.pulls, problem))
    return [_concern(measured, _READS_MORE, fit, problem)]


def model_concerns(log: Episodes, problem: Problem, fit: FitEvidence | None) -> list[Concern]:
    """A model runs the target itself, so its memory matters only if it predicts the errors."""
    if fit is None or fit.by_row is None or problem.target_log_probs is None:
        return []
    choices = _choices(problem, log)
    if choices is None:
        return []
    stake = stakes.summed(fit.by_row * choices.pulls, problem)
    return [_concern([stake], _KNOWS_MORE, fit, problem)] if stake.is_clear else []


def _concern(measured: list[Stake], reason: str, fit: FitEvidence, problem: Problem) -> Concern:
    level = stakes.level_of(measured, fit, problem)
    return Concern(level, reason if level else _HARMLESS, stakes.bound_of(measured))


@cached
def _choices(problem: Problem, log: Episodes) -> _Choices | None:
    """None if the state explains them all."""
    assert problem.target_log_probs is not None
    probs = np.exp(problem.target_log_probs.total())
    state = state_of(log)
    actions = state.encoded.actions
    whole = state.rows.first_table(state.core + actions)
    table = whole or state.rows.first_table(actions) or Table.of(state.frame, {}, log.n_steps)
    table = replace(table, weights=None)
    errors = Regression([table]).residuals(probs)
    if is_exact(errors, probs):
        return None
    pulls = errors / (table.means(probs)[table.cells] + TINY)
    return _Choices(table, whole is not None, errors, pulls)
