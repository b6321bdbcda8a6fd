"""Find the earlier steps that a log's tables need, one at a time, by held-out fit.

Axes: S logged rows, R rows that a table is probed on, Y functions of a child.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ope.learners.choice import MIN_STEPS
from ope.learners.dynamics.tables import ROW, Search
from ope.learners.dynamics.whole import whole_searches
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.sampling import sampling_of
from ope.spaces import Array
from ope.structure.contrasts import held_out_gain, rough_share
from ope.structure.dependence import is_exact, residuals_of
from ope.structure.edges import Edges
from ope.structure.parents import Family, Rows, widened
from ope.structure.state import StateVariables, state_of
from ope.structure.tables import Regression, Table
from ope.structure.variables import STEP, Frame, Key, Variable, distinct
from ope.structure.window import FIRST, Lag, lagged

MAX_LAG = 8
# The share of a table's squared error that a lag must predict, for each step that it adds. Misfit
# to a curve changes slowly along an episode, so it passes for a little memory.
_MIN_SHARE, _MIN_SHARE_OF_A_CURVE = 0.005, 0.1
# The best of some hundred idle candidates seldom gains so many standard errors.
_CLEAR_GAIN = 5
# All the variables are tried if there are so few, and otherwise those of a table's own factors.
_FEW_VARIABLES = 8
# Rows times candidates, over all the tables, within these bounds on the rows. It keeps the search
# brief on the usual log, in which there is nothing to find.
_WORK, _MIN_ROWS, _MAX_ROWS = 3_000_000, 4000, 40_000
_ROWS_PER_COEFFICIENT = 10
_MAX_ROUNDS = 8
_BITS = 2  # a continuous candidate is tried in four bins


class Found(NamedTuple):
    lag: Lag
    share: float  # of some table's squared error, which it predicts


class ChoiceMemory(NamedTuple):
    """What a target's choice follows, besides the logged state."""

    found: tuple[Found, ...]
    reads_step: bool


@cached
def lags_for_dynamics(log: Episodes, given: Edges) -> tuple[Found, ...]:
    """Those that help to predict the next state, termination or a reward."""
    state = state_of(log)
    probed = []
    for search in whole_searches(log, given):
        if not search.is_curve or log.n_steps >= MIN_STEPS:
            probed += [(search, family) for family in search.families if family.residuals]
    n_origins = sum(len(_origins(state, family.table)) for _, family in probed)
    n_rows = int(np.clip(_WORK / max(n_origins * MAX_LAG, 1), _MIN_ROWS, _MAX_ROWS))
    found: list[Found] = []
    for search, family in probed:
        found += _lags_for_family(state, search, family, n_rows)
    return tuple(found)


def lags_for_choices(log: Episodes, target_probs: Array) -> ChoiceMemory:
    """Those that help to predict the target's (S,) probabilities of the logged actions."""
    state = state_of(log)
    rows = state.rows.adding({ROW: Variable(np.arange(log.n_steps), log.n_steps)})
    rows = rows.take(slice(_MAX_ROWS))
    actions = state.encoded.actions
    table = rows.first_table(state.core + actions) or rows.first_table(actions)
    if table is None:
        return ChoiceMemory((), reads_step=True)
    probs = target_probs[: len(rows)]
    errors = Regression([table]).residuals(probs)
    if is_exact(errors, probs):
        return ChoiceMemory((), reads_step=False)
    added = dict(_grow(state, rows, table, errors[None], _MIN_SHARE))
    found = tuple(Found(one, share) for one, share in added.items() if isinstance(one, Lag))
    return ChoiceMemory(found, reads_step=STEP in added)


def _lags_for_family(
    state: StateVariables, search: Search, family: Family, n_rows: int
) -> list[Found]:
    rows = search.rows.take(slice(n_rows))
    table = Table.of(rows.frame, family.table.parents, len(rows))
    # An earlier step may matter only together with the action, as a cue does that must be named.
    if len(state.encoded.actions) == 1 and rows.frame[state.encoded.actions[0]].is_discrete:
        table = rows.table(table.parents | dict.fromkeys(state.encoded.actions, 0)) or table
    first = family.residuals[0]
    if first.outcomes is None:
        # The spread of a continuous child, which comes second, seldom matters to the value.
        functions = family.residuals if not family.table.centers else [first]
        errors = [one.errors[:n_rows] for one in functions]
    else:
        scrambled = Variable(first.outcomes.codes[:n_rows], first.outcomes.size)
        errors = [first.errors[:n_rows], np.sin(1e3 * scrambled.codes)][: first.outcomes.size - 1]
    min_share = _MIN_SHARE_OF_A_CURVE if search.is_curve else _MIN_SHARE
    added = _grow(state, rows, table, np.array(errors), min_share)
    return [Found(one, share) for one, share in added if isinstance(one, Lag)]


def _grow(
    state: StateVariables,
    rows: Rows,
    table: Table,
    errors: Array,
    min_share: float,
) -> Iterator[tuple[Lag | Key, float]]:
    """Widen the table by the best candidate, while one predicts enough of its (Y, R) errors.

    The present step's variables are candidates too, or a lag would stand in for one that the table
    lacks. Shares are of the first errors: what little is left of them is not worth a sparser table.
    """
    log = state.encoded.log
    subjects = sampling_of(log).row_subjects(rows.episodes)
    lags = _lags(state, table, rows)
    present = [key for key in [*_origins(state, table), STEP] if key not in table.parents]
    rows = rows.adding({_key_of(lag): values for lag, values in lags.items()})
    candidates: dict[Key, Lag | Key] = {key: key for key in present}
    candidates |= {_key_of(lag): lag for lag in lags}

    first_squares = None
    for _ in range(_MAX_ROUNDS):
        errors = _unexplained(table, errors)
        if not len(errors) or not candidates:
            return
        first_squares = first_squares or np.sum(errors**2)
        left = float(np.sum(errors**2) / first_squares)
        weighted = table.weighted(errors)
        binned = {key: rows.frame[key].binned(_BITS) for key in candidates}
        shares = {key: left * rough_share(weighted, table, binned[key]) for key in candidates}
        best = max(candidates, key=lambda key: shares[key] - min_share * _cost(candidates[key]))
        needed = min_share * max(_cost(candidates[best]), 1)
        if shares[best] < needed:
            return
        gains = [held_out_gain(own, table, binned[best], subjects) for own in weighted]
        share = left * max((gain.share for gain in gains if gain.z > _CLEAR_GAIN), default=0.0)
        wider = rows.table(widened(table.parents, (best,)))
        if share < needed or wider is None:
            return
        if wider.n_coefficients * _ROWS_PER_COEFFICIENT > log.n_steps:
            return
        yield candidates.pop(best), share
        table = wider


def _unexplained(table: Table, errors: Array) -> Array:
    """What the table leaves of (Y, R) values, without the functions that it gives exactly."""
    left = [residuals_of(table, Variable.of_numbers(own), mean_only=True) for own in errors]
    return np.array([residuals[0].errors for residuals in left if residuals])


def _cost(candidate: Lag | Key) -> int:
    """How many variables it adds to the state."""
    return max(candidate.steps, 1) if isinstance(candidate, Lag) else 0


def _key_of(lag: Lag) -> Key:
    return lag.origin.as_(f"{lag.steps} back")


def _origins(state: StateVariables, table: Table) -> list[Key]:
    """The variables whose past may matter to a table."""
    every = state.core + state.encoded.actions
    if len(every) <= _FEW_VARIABLES:
        return every
    parents = distinct(key.as_current() for key in table.parents)
    factors = {key.factor for key in parents if key.factor >= 0}
    return [key for key in every if key in parents or key.factor in factors]


def _lags(state: StateVariables, table: Table, rows: Rows) -> dict[Lag, Variable]:
    """Each candidate from the past, in these rows."""
    log = state.encoded.log
    logged_rows = rows.frame[ROW].codes
    steps = log.row_steps[: logged_rows[-1] + 1]
    frame: Frame = state.frame
    lags = {}
    for origin in _origins(state, table):
        depths = list(range(1, min(MAX_LAG, int(steps.max())) + 1))
        if origin.role != "action":
            depths.append(FIRST)
        for depth in depths:
            lag = Lag(origin, depth)
            lags[lag] = lagged(frame[origin], lag, steps).take(logged_rows)
    return lags
