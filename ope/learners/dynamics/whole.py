"""The model's tables as a search for memory needs them: with the whole state and action.

A log of hundreds of states is too thin for the model to give each variable all its parents. Earlier
steps would then stand in for those that it left out, and a Markov state would look otherwise.
"""

from ope.learners.dynamics.tables import LAST_STEP, Search, learn_dynamics
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure.dependence import residuals_of
from ope.structure.edges import Edges
from ope.structure.parents import Family
from ope.structure.state import StateVariables, state_of
from ope.structure.tables import Table, TooManyCells

# With fewer rows to a cell on average, too few are left to compare with each other.
_MIN_ROWS_PER_CELL = 1.5


@cached
def whole_searches(log: Episodes, given: Edges) -> list[Search]:
    """The model's own searches, but for those that fell short where one table can hold it all."""
    state, searches = state_of(log), learn_dynamics(log, given).searches
    keys = state.core + state.encoded.actions
    has_own_views = state.has_narrow_views and len(log.factors) > 1
    if has_own_views or not all(state.frame[key].is_discrete for key in keys):
        return searches
    return [_with_every_parent(search, state) if search.is_short else search for search in searches]


def reward_errors(log: Episodes, given: Edges) -> dict[str, Array]:
    """(S,) what those tables leave of each part of the reward, unless they give it exactly."""
    rewards = learn_dynamics(log, given).rewards
    searches = whole_searches(log, given)[-len(rewards) :]  # the rewards are fitted last
    errors = {}
    for name, search in zip(rewards, searches, strict=True):
        residuals = search.families[0].residuals
        if residuals:
            is_a_sum = len(search.families) > 1
            errors[name] = rewards[name].residuals if is_a_sum else residuals[0].errors
    return errors


def _with_every_parent(search: Search, state: StateVariables) -> Search:
    rows, child = search.rows, search.child
    keys = state.core + state.encoded.actions
    if any(LAST_STEP in family.parents for family in search.families):
        keys.append(LAST_STEP)
    try:
        table = Table.of_keys(rows.frame, keys, len(rows))
    except TooManyCells:
        return search
    if table.n_cells * _MIN_ROWS_PER_CELL > len(rows):
        return search
    residuals = residuals_of(table, child, mean_only=not child.is_discrete)
    return search._replace(families=[Family(table, residuals)], is_curve=False)
