"""Learn from a log which factors influence which, beyond the edges that are taken as given."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure.dependence import residuals_of
from ope.structure.edges import TERMINATED, Edge, Edges, parents_by_child
from ope.structure.encoded import EncodedLog, Sample, encoded, sample, with_final
from ope.structure.parents import (
    Family,
    Option,
    Rows,
    each_alone,
    find_parents,
    keys_of,
    threshold_for,
)
from ope.structure.tables import Regression
from ope.structure.variables import (
    ALL_ABSTRACTIONS,
    ALL_ACTIONS,
    STEP,
    Frame,
    Key,
    Variable,
    columns,
    previous,
    running_score,
    width,
)

# The chance of any false edge in a log, over all the tests.
FALSE_ALARMS = 0.03
# Below this, only a gross influence would show: one of about a third of the noise.
MIN_STEPS = 150
MAX_COLUMNS = 256
# The sample that is checked shrinks as the pairs of columns multiply, within these bounds.
_MAX_STEPS_TIMES_PAIRS = 50_000_000
_MIN_SAMPLE = 20_000
_MAX_SAMPLE = 1_000_000
# With more factors than this, delayed effects are looked for in the factors' total alone.
_MAX_FACTORS_FOR_DELAYS = 8
# The chance of adding a given parent needlessly. That makes no false edge, so it can be high.
_GIVEN_PARENTS_ALPHA = 0.05
# A total reward is additive if the residuals are this small beside its range.
_ADDITIVE_TOLERANCE = 1e-5
# The role of each factor's variable that goes into a total.
_ROLE_IN_TOTAL = {
    ALL_ABSTRACTIONS.role: "abstraction",
    ALL_ACTIONS.role: "action",
    ALL_ACTIONS.as_("earlier").role: "earlier action",
}


@dataclass(frozen=True, eq=False)
class Learned:
    """What a log shows about its structure."""

    found: Edges  # beyond those that were given
    spared: Array  # (D,) True where an early end of the episode costs the factor no reward
    doubt: str | None  # why the log cannot tell, if it cannot


@dataclass(frozen=True, eq=False)
class _Child:
    """One variable whose parents are sought, with the rows in which it is known."""

    key: Key
    variable: Variable
    rows: Rows
    mean_only: bool


def checked_sample(log: Episodes) -> Sample:
    """The part of a log that the checks read."""
    n_steps = _MAX_STEPS_TIMES_PAIRS // _n_columns(log) ** 2
    return sample(log, min(max(n_steps, _MIN_SAMPLE), _MAX_SAMPLE))


@cached
def learn(whole: Episodes, given: Edges) -> Learned:
    """Search for the parents of each reward, each next abstraction, and termination."""
    n_factors = len(whole.factors)
    if is_too_wide(whole):
        too_wide = f"it has more than {MAX_COLUMNS} factors or columns of abstractions"
        return Learned(frozenset(), np.zeros(n_factors, bool), too_wide)
    log = checked_sample(whole).log
    encoded_log = encoded(log)
    spared = np.array([not whole.earns[d] or _is_spared(encoded_log, d) for d in range(n_factors)])
    history = _action_history(encoded_log)
    rows = encoded_log.rows.adding(history)
    children = list(_children(encoded_log, rows, spared))
    unlogged_rewards = [Key("reward", d) for d in range(n_factors) if log.sub_rewards is None]

    factor_options = []
    for d in range(n_factors):
        factor_options += encoded_log.options(d)
    options = factor_options + each_alone([*history, *encoded_log.totals])
    child_keys = [child.key for child in children] + unlogged_rewards
    new_options = _not_given(child_keys, options, given, n_factors)
    threshold = threshold_for(FALSE_ALARMS, sum(len(new) for new in new_options.values()))

    found: set[Edge] = set()
    for child in children:
        new = new_options[child.key]
        is_new = set(new)
        given_options = [option for option in factor_options if option not in is_new]
        family = _search(child, given_options, new, threshold)
        found |= _edges(child.key, family.parents, n_factors)

    doubt = None
    if unlogged_rewards:
        interactions = _reward_interactions(encoded_log, rows, new_options, threshold)
        if interactions is None:
            doubt = "its steps are too few to fit each factor's share of the reward"
        else:
            found |= interactions
    if log.n_steps < MIN_STEPS:
        doubt = f"it has {log.n_steps} steps, and the tests need at least {MIN_STEPS}"
    return Learned(frozenset(found) - given, spared, doubt)


def is_too_wide(log: Episodes) -> bool:
    return _n_columns(log) > MAX_COLUMNS


def _n_columns(log: Episodes) -> int:
    return max(width(log.abstractions), len(log.factors))


def _children(encoded_log: EncodedLog, rows: Rows, spared: Array) -> Iterator[_Child]:
    """The sub-rewards, the next abstractions, and termination if it can cost any factor."""
    log = encoded_log.log
    if log.sub_rewards is not None:
        for d, rewards in enumerate(log.sub_rewards.T):
            yield _Child(Key("reward", d), Variable.of_numbers(rewards), rows, mean_only=True)

    continuing = np.flatnonzero(~encoded_log.is_last)
    if len(continuing) and log.abstractions is not None:
        before = rows.take(continuing)
        for d in range(len(log.factors)):
            for key in encoded_log.view(d):
                after = encoded_log.frame[key].take(continuing + 1)
                yield _Child(key.as_("next"), after, before, mean_only=False)

    if not spared.all():
        early = encoded_log.before_limit
        ends = Variable.of_flags(encoded_log.is_last[early])
        yield _Child(TERMINATED, ends, rows.take(early), mean_only=False)


def _action_history(encoded_log: EncodedLog) -> Frame:
    """Each previous action, and in column 1 a summary of all the earlier ones.

    If those matter, their effect has passed through something that is not logged.
    """
    log = encoded_log.log
    horizon = log.lengths.max()
    if horizon == 1:
        return {}
    keys = encoded_log.actions if len(log.factors) <= _MAX_FACTORS_FOR_DELAYS else [ALL_ACTIONS]
    history = {}
    for key in keys:
        action = encoded_log.frame[key]
        earlier = key.as_("earlier")
        history[earlier] = previous(action)
        if horizon > 2:
            history[earlier._replace(column=1)] = running_score(action.numbers, log.row_steps)
    return history


def _not_given(
    children: list[Key], options: list[Option], given: Edges, n_factors: int
) -> dict[Key, list[Option]]:
    """For each child, the options that would add an edge. A given action may act with a delay."""
    given_parents = parents_by_child(given)
    needs = {}
    for option in options:
        needs[option] = {parent.as_current() for parent in _factor_parents(option, n_factors)}
    new_options = {}
    for child in children:
        own = given_parents.get(child.without_column(), set())
        new_options[child] = [option for option, needed in needs.items() if not needed <= own]
    return new_options


def _search(child: _Child, given: list[Option], new: list[Option], threshold: float) -> Family:
    """Let the given parents and the step explain all that they can, and only then the others."""
    variable, rows = child.variable, child.rows
    keys = [option[0] for option in given if len(option) == 1]
    actions = [key for key in keys if key.role == "action"]
    start = rows.first_table(keys) or rows.first_table(actions)

    allowed = [*given, (STEP,)]
    lenient = threshold_for(_GIVEN_PARENTS_ALPHA, len(allowed))
    own = find_parents(variable, rows, start, allowed, lenient, mean_only=child.mean_only)
    if not own.residuals:
        return own
    options = allowed + new
    return find_parents(variable, rows, own.table, options, threshold, mean_only=child.mean_only)


def _edges(child: Key, parents: Iterable[Key], n_factors: int) -> set[Edge]:
    """The edges between factors that these variables' influence on a child stands for."""
    return {Edge(child.without_column(), parent) for parent in _factor_parents(parents, n_factors)}


def _factor_parents(parents: Iterable[Key], n_factors: int) -> set[Key]:
    """The factors' whole abstractions and actions that these variables stand for."""
    keys: set[Key] = set()
    for parent in parents:
        if parent.role in _ROLE_IN_TOTAL:
            keys.update(Key(_ROLE_IN_TOTAL[parent.role], d) for d in range(n_factors))
        elif parent != STEP:
            keys.add(parent.without_column())
    return keys


def _reward_interactions(
    encoded_log: EncodedLog, rows: Rows, new_options: dict[Key, list[Option]], threshold: float
) -> set[Edge] | None:
    """What keeps the total reward from being a sum of one term per factor. None if unknown."""
    tables = []
    for d, action in enumerate(encoded_log.actions):
        table = rows.first_table([*encoded_log.view(d), action])
        if table is None:
            return None
        tables.append(table)
    rewards = encoded_log.log.rewards
    unexplained = Regression(tables).residuals(rewards)
    if np.abs(unexplained).max() <= _ADDITIVE_TOLERANCE * np.ptp(rewards):
        return set()

    edges: set[Edge] = set()
    for d, table in enumerate(tables):
        reward = Key("reward", d)
        residuals = residuals_of(table, Variable.of_numbers(unexplained), mean_only=True)
        passed = rows.significant(residuals, new_options[reward], threshold)
        edges |= _edges(reward, keys_of(passed), len(tables))
    return edges


def _is_spared(encoded_log: EncodedLog, d: int) -> bool:
    """Whether episodes end early only once factor d has finished for good.

    A column of its abstraction must then show it. The values that the column has at the early ends
    are absorbing, earn nothing, and start no episode.
    """
    log = encoded_log.log
    ends_early = log.lengths < log.lengths.max()
    if not ends_early.any():
        return True
    if log.final_abstractions is None or log.sub_rewards is None:
        return False
    for key, values in columns("abstraction", with_final(log, "abstractions")).items():
        if key.factor != d or not encoded_log.codings[key].discrete:
            continue
        final_values = values[log.n_steps :]
        finished = np.isin(values, final_values[ends_early])
        finished_now = finished[: log.n_steps]
        finished_next = finished[encoded_log.next_rows]
        is_absorbing = finished_next[finished_now].all()
        earns = log.sub_rewards[finished_now, d].any()
        if is_absorbing and not earns and not finished_now[log.starts].any():
            return True
    return False
