"""What single choices explain of the rewards, and what the state records of earlier choices.

Axes: S logged rows.
"""

from collections.abc import Sequence

import numpy as np

from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.rewards import unowned
from ope.spaces import Array
from ope.structure.dependence import residuals_of
from ope.structure.edges import Edges
from ope.structure.encoded import encoded
from ope.structure.parents import Rows, each_alone, threshold_for
from ope.structure.state import state_of, why_opaque
from ope.structure.tables import Table
from ope.structure.variables import STEP, Key, Variable, distinct

# The factors are drawn almost independently, so a few sweeps fit their sum.
_SWEEPS = 4
# A state's ratio is that of so many steps before it. More would be mostly noise.
_WINDOW = 8
_LEAST_LOG_RATIO = -30
# The search for a variable with memory: its rows, its actions, and its chance of a false find.
_MAX_ROWS, _MAX_ACTIONS, _FALSE_FINDS = 20_000, 8, 0.02
# Moves recur if they do so this much more often than by chance, and by so many standard errors.
_RECURRING_TIMES, _RECURRING_ERRORS = 1.5, 6


@cached
def additive_residuals(log: Episodes, edges: Edges | None) -> Array:
    """(S,) the rewards, less a table for each factor. `edges` give the sub-rewards' parents."""
    if log.sub_rewards is None:
        return _less_a_sum_of_tables(log.rewards, log)
    encoded_log = encoded(log)
    parents: dict[int, list[Key]] = {d: [] for d in range(len(log.factors))}
    for child, parent in sorted(edges or ()):
        if child.role == "reward" and parent.role == "abstraction":
            parents[child.factor] += encoded_log.view(parent.factor)
        elif child.role == "reward" and parent.role == "action":
            parents[child.factor].append(parent)

    remainder = unowned(log)
    residuals = np.zeros(log.n_steps)
    if remainder is not None:
        residuals += _less_a_sum_of_tables(remainder, log)
    for d, keys in parents.items():
        residuals += _table(encoded_log.rows, keys).demeaned(log.sub_rewards[:, d])
    return residuals


def _less_a_sum_of_tables(rewards: Array, log: Episodes) -> Array:
    """(S,) by backfitting: the step, each state variable, and each factor's own variables."""
    encoded_log = encoded(log)
    rows, parent_sets, whole_state = encoded_log.rows, [[STEP]], []
    if not why_opaque(log):
        rows = state_of(log).rows
        parent_sets += [[key] for key in state_of(log).core]
        if log.abstractions is None:  # then any factor's reward may follow all of it
            whole_state = state_of(log).core
    for d, action in enumerate(encoded_log.actions):
        parent_sets.append([action, *(encoded_log.view(d) or whole_state)])
    tables = [_table(rows, keys) for keys in parent_sets]
    residuals = rewards
    for table in _SWEEPS * tables:
        residuals = table.demeaned(residuals)
    return residuals


def have_own_states(log: Episodes) -> bool:
    """Whether the factors have abstractions, and no two of those share a variable."""
    if log.abstractions is None or why_opaque(log):
        return False
    state, factors = state_of(log), range(len(log.factors))
    return sum(len(state.view(d)) for d in factors) == len(state.view(*factors))


def marginalized(log: Episodes, d: int, log_ratios: Array) -> Array:
    """(S,) log-ratios of factor d's abstraction and sub-action together, from those of the latter.

    An abstraction's ratio is the mean weight of the few steps that led to it.
    """
    clipped = np.maximum(log_ratios, _LEAST_LOG_RATIO)
    running = np.concatenate([[0.0], np.cumsum(clipped)])
    first = np.arange(log.n_steps) - np.minimum(log.row_steps, _WINDOW)
    earlier = np.exp(np.minimum(running[:-1] - running[first], -_LEAST_LOG_RATIO))
    # The weights of a step average 1, though a log that lacks the largest shows less.
    step_means = np.bincount(log.row_steps, earlier) / np.bincount(log.row_steps)
    earlier /= step_means[log.row_steps]
    table = _table(encoded(log).rows, [*encoded(log).view(d), STEP])
    # One row's worth of a ratio of 1 steadies the cells that have few.
    means = (table.means(earlier) * table.counts + 1) / (table.counts + 1)
    return np.asarray(np.log(means)[table.cells] + log_ratios)


def _table(rows: Rows, keys: Sequence[Key]) -> Table:
    """Of these variables; or of the first alone, or of none, if the rows are too few."""
    table = rows.first_table(keys) or rows.first_table(keys[:1])
    return table or Table.of({}, {}, len(rows))


@cached
def state_has_memory(log: Episodes) -> bool:
    """Whether some state variable changes, and follows its own last value or an action.

    One that is fixed for an episode, counts its steps or is drawn afresh records no choice.
    """
    if why_opaque(log):
        return True
    state = state_of(log)
    earlier = np.flatnonzero(~state.encoded.is_last)[:_MAX_ROWS]
    rows = state.rows.take(earlier)
    by_step = _table(rows, [STEP])
    for key in state.core:
        following = state.rows.frame[key].take(earlier + 1)
        if np.array_equal(following.numbers, rows.frame[key].numbers):
            continue
        if following.is_discrete and _moves_recur(rows.frame[key], following, rows.frame[STEP]):
            return True
        own_action = [Key("action", key.factor)] if key.factor >= 0 else []
        options = each_alone(distinct([key, *own_action, *state.encoded.actions[:_MAX_ACTIONS]]))
        threshold = threshold_for(_FALSE_FINDS, len(options) * len(state.core))
        residuals = residuals_of(by_step, following, mean_only=False)
        if rows.significant(residuals, options, threshold):
            return True
    return False


def _moves_recur(before: Variable, after: Variable, steps: Variable) -> bool:
    """Whether two rows share both ends more often than if each step's ends were shuffled.

    This finds the memory of a variable with hundreds of labels, whose order means nothing.
    """
    by_step = np.argsort(steps.codes, kind="stable")
    shuffled = np.lexsort([np.random.default_rng(0).random(len(by_step)), steps.codes])

    def n_alike(ends: Array) -> float:
        moves = before.codes[by_step] * after.size + after.codes[ends]
        counts = np.unique(moves, return_counts=True)[1]
        return float(counts @ (counts - 1) / 2)

    by_chance = n_alike(shuffled) + 1
    return n_alike(by_step) > _RECURRING_TIMES * by_chance + _RECURRING_ERRORS * by_chance**0.5
