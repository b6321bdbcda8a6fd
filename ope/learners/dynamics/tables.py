"""A factored model of the environment, with each variable's parents learned from the log.

It is a dynamic Bayesian network of tables. The next state's variables are drawn one at a time, so
each may depend on those before it. Then come termination and the expected rewards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ope.learners.dynamics.additive import find_terms
from ope.learners.dynamics.nodes import Continuous, Discrete, Draw, Mean
from ope.learners.memory.nodes import drawing_order, known_node
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.rewards import REMAINDER, TOTAL, unowned, unused
from ope.spaces import Array
from ope.structure.edges import TERMINATED, Edges
from ope.structure.encoded import totals
from ope.structure.parents import (
    ROWS_PER_COEFFICIENT,
    Family,
    Option,
    Rows,
    each_alone,
    find_parents,
    threshold_for,
)
from ope.structure.state import StateVariables, state_of
from ope.structure.tables import Features, Regression, Table
from ope.structure.variables import STEP, Frame, Key, Variable, distinct, take

LAST_STEP = Key("last step")
ROW = Key("row")  # never a parent: it tells the checks which of the log's rows a search read
# The chance of giving a variable a needless parent. That costs a little variance, where missing a
# parent costs bias, so the chance is high.
_PARENTS_ALPHA = 0.2
# So many expected parents are taken untested. Among more, most are usually irrelevant.
_MAX_UNTESTED = 4
# Past so many pairs of a state variable and an action, only a few of each factor's own are tried.
_MAX_PAIRS = 64
_OWN_PAIRS = 2
# If continuous parents leave less than this share of the variance, the rest may be misfit.
_MAX_MISFIT = 0.02


class Search(NamedTuple):
    """What was learned about one variable, for the checks."""

    name: str  # for a sentence
    child: Variable
    families: list[Family]  # one, or one for each term of a sum
    rows: Rows
    options: Sequence[Option]
    starved: bool  # whether the rows were too few even for the expected parents
    is_curve: bool  # whether the residuals may be mostly misfit to a curve, and not noise

    @property
    def is_short(self) -> bool:
        """Whether the rows were too few for some parent."""
        return self.starved or any(family.left_out for family in self.families)


class Inputs(NamedTuple):
    """The variables that the model reads in B visits."""

    frame: Frame
    seen: Array  # (B,) False where a total over the factors has a value that the log never shows


class ExpectedRewards(NamedTuple):
    """The model's reward in B visits."""

    values: Array  # (B,) summed over the parts of the reward
    seen: Array  # (B,) False where the log shows nothing like the visit
    features: list[Features]  # for each part


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The fitted model."""

    state: StateVariables
    # The next state and termination, in the order in which they are drawn.
    nodes: list[Discrete | Continuous]
    rewards: dict[str, Mean]  # by part
    searches: list[Search]

    @cached_property
    def parents(self) -> set[Key]:
        """The variables on which anything depends."""
        keys: set[Key] = set()
        for search in self.searches:
            for family in search.families:
                keys.update(family.table.parents)
        return keys

    @property
    def is_timed(self) -> bool:
        """Whether anything depends on the step."""
        return STEP in self.parents or LAST_STEP in self.parents

    @property
    def is_factored(self) -> bool:
        """Whether it has the factors' own states, and all that matters to each variable."""
        is_short = any(search.is_short for search in self.searches)
        return self.state.has_narrow_views and not is_short

    def inputs(self, frame: Frame, step: int, size: int) -> Inputs:
        """Add the step and the totals to B states and actions, as far as they are parents."""
        encoded_log = self.state.encoded
        frame = dict(frame)
        seen = np.ones(size, bool)
        if self.is_timed:  # copy the codes from that step of the longest episode
            log = encoded_log.log
            row = log.starts[log.lengths.argmax()] + step
            frame |= take(self._logged_steps, np.full(size, row))
        needed_totals = [key for key in encoded_log.totals if key in self.parents]
        if needed_totals:
            sums = self._totals(frame, size)
            for key in needed_totals:
                coding = encoded_log.codings[key]
                frame[key] = coding.encode(sums[key])
                seen &= coding.decode(frame[key]) == sums[key]
        return Inputs(frame, seen)

    def expected_rewards(self, frame: Frame, size: int) -> ExpectedRewards:
        """In B visits. The frame holds their inputs and the nodes' outcomes."""
        values = np.zeros(size)
        seen = np.ones(size, bool)
        features = []
        for mean in self.rewards.values():
            prediction = mean.predict(frame, size)
            values += prediction.values
            seen &= prediction.seen
            features.append(prediction.features)
        return ExpectedRewards(values, seen, features)

    def draws_seen(self, draws: Sequence[Draw], continuing: Array, is_last: bool) -> Array:
        """(B,) whether the log backs all the draws that matter, given (B,) who continues."""
        seen = np.ones(len(continuing), bool)
        for node, draw in zip(self.nodes, draws, strict=True):
            if node.key in self.parents or (node.key == TERMINATED and not is_last):
                seen &= draw.seen
            elif not is_last:  # the draw matters only to the next step
                seen &= draw.seen | ~continuing
        return seen

    def _totals(self, frame: Frame, size: int) -> dict[Key, Array]:
        """(B,) the sums over factors, of abstractions that may first have to be derived."""
        encoded_log = self.state.encoded
        abstractions = {
            key: coding.encode(self.state.column(key, frame, size))
            for key, coding in encoded_log.codings.items()
            if key.role == "abstraction" and key.column == 0
        }
        return totals(frame | abstractions, len(encoded_log.log.factors))

    @cached_property
    def _logged_steps(self) -> Frame:
        encoded_log = self.state.encoded
        return {STEP: encoded_log.frame[STEP], LAST_STEP: is_last_step(encoded_log.log)}


def continues(frame: Frame, size: int) -> Array:
    """(B,) False where the episode was drawn to end."""
    return frame[TERMINATED].codes == 0 if TERMINATED in frame else np.ones(size, bool)


@cached
def learn_dynamics(log: Episodes, given: Edges) -> Dynamics:
    """Fit the model. `given` holds each factor's own edges, and any others that were declared."""
    state = state_of(log)
    learner = _Learner(state, given)
    row_numbers = Variable(np.arange(log.n_steps, dtype=np.int32), log.n_steps)
    rows = state.rows.adding({LAST_STEP: is_last_step(log), ROW: row_numbers})
    if log.lengths.max() > 1:
        with_next_state = learner.fit_next_state(rows)
        if state.has_final:  # every row has a next state, so what follows may depend on it
            rows = with_next_state
    if log.lengths.min() < log.lengths.max():
        learner.fit_termination(rows)

    rewards = {}
    if log.sub_rewards is None:
        rewards[TOTAL] = learner.fit_sum("the reward", log.rewards, rows)
    else:
        for d, name in enumerate(log.factors):
            rewards[name] = learner.fit_sub_reward(d, log.sub_rewards[:, d], rows)
        remainder = unowned(log)
        if remainder is not None:
            rewards[unused(REMAINDER, log)] = learner.fit_sum("the remainder", remainder, rows)
    return Dynamics(state, learner.nodes, rewards, learner.searches)


class _Learner:
    """Fits one variable after another, and collects the nodes and the searches."""

    def __init__(self, state: StateVariables, given: Edges) -> None:
        self.state = state
        self.given = given
        self.actions = state.encoded.actions
        self.nodes: list[Discrete | Continuous] = []
        self.searches: list[Search] = []

    def fit_next_state(self, rows: Rows) -> Rows:
        """Add a node for each core variable. Returns the rows that show a next state, with it."""
        state = self.state
        shown = slice(None) if state.has_final else np.flatnonzero(~state.encoded.is_last)
        rows = rows.take(shown)
        for key in drawing_order(state):
            next_key = key.as_("next")
            child = state.visited[key].take(state.encoded.next_rows[shown])
            known = known_node(state, key, child, rows)
            if known is not None:
                self.nodes.append(known)
                rows = rows.adding({next_key: child})
                continue
            expected = self._expected_parents(next_key.without_column(), itself=[key])
            table = self._search(state.name(key), child, rows, expected, fallback=[key])
            if child.is_discrete:
                node: Discrete | Continuous = Discrete(next_key, table, child, rows.episodes)
            else:
                node = Continuous(next_key, table, child, rows.episodes, state.codings[key])
            self.nodes.append(node)
            rows = rows.adding({next_key: child})
        return rows

    def fit_termination(self, rows: Rows) -> None:
        """Add a node for the ends that come before the longest episode's."""
        early = self.state.encoded.before_limit
        rows = rows.take(early)
        child = Variable.of_flags(self.state.encoded.is_last[early])
        expected = self._expected_parents(TERMINATED)
        table = self._search("termination", child, rows, expected, fallback=[])
        self.nodes.append(Discrete(TERMINATED, table, child, rows.episodes))

    def fit_sub_reward(self, d: int, rewards: Array, rows: Rows) -> Mean:
        """Factor d's (S,) rewards, as one table."""
        name = f"the reward of {self.state.encoded.log.factors[d]!r}"
        child = Variable.of_numbers(rewards)
        expected = self._expected_parents(Key("reward", d))
        table = self._search(name, child, rows, expected, [self.actions[d]], mean_only=True)
        return Mean(Regression([table]), rewards, rows.episodes)

    def fit_sum(self, name: str, rewards: Array, rows: Rows) -> Mean:
        """(S,) rewards that no one factor owns, as a sum of tables.

        It starts from a term for each factor's expected parents, and one for each other variable.
        """
        expected = [self._expected_parents(Key("reward", d)) for d in range(len(self.actions))]
        tried = [rows.first_table(keys) for keys in expected if 0 < len(keys) <= _MAX_UNTESTED]
        starved = None in tried
        covered: set[Key] = set().union(*(table.parents for table in tried if table))
        others = [key for key in self.state.core + self.actions if key not in covered]
        tried += [rows.first_table([key]) for key in others]
        starts = list({frozenset(table.parents): table for table in tried if table}.values())
        starved |= sum(table.n_coefficients for table in starts) * ROWS_PER_COEFFICIENT > len(rows)

        options = self._options(rows)
        threshold = threshold_for(_PARENTS_ALPHA, len(options))
        terms = find_terms(rewards, rows, starts, options, threshold)
        child, is_curve = Variable.of_numbers(rewards), _is_curve(terms, rewards)
        self.searches.append(Search(name, child, terms, rows, options, starved, is_curve))
        return Mean(Regression([term.table for term in terms]), rewards, rows.episodes)

    def _search(
        self,
        name: str,
        child: Variable,
        rows: Rows,
        expected: list[Key],
        fallback: list[Key],
        mean_only: bool = False,
    ) -> Table:
        """Search from the expected parents, or from the fallback if those are too many."""
        start = None
        starved = False
        if len(expected) <= _MAX_UNTESTED:
            start = rows.first_table(expected)
            starved = start is None
        if start is None:
            sole_action = self.actions if len(self.actions) == 1 else []
            start = rows.first_table(fallback + sole_action)
        options = self._options(rows)
        threshold = threshold_for(_PARENTS_ALPHA, len(options))
        family = find_parents(child, rows, start, options, threshold, mean_only=mean_only)
        # A discrete child gets no slopes, so it follows continuous parents only in steps.
        is_stepwise = child.is_discrete and bool(family.table.centers)
        is_curve = is_stepwise or _is_curve([family], child.numbers)
        self.searches.append(Search(name, child, [family], rows, options, starved, is_curve))
        return family.table

    def _expected_parents(self, child: Key, itself: Sequence[Key] = ()) -> list[Key]:
        """The core variables and actions behind the given edges. Without any, the whole state."""
        state = self.state
        given = sorted(edge.parent for edge in self.given if edge.child == child)
        if not given or state.encoded.log.abstractions is None:
            actions = [self.actions[child.factor]] if child.role == "reward" else self.actions
            return state.core + actions
        viewed = [parent.factor for parent in given if parent.role == "abstraction"]
        actions = [parent for parent in given if parent.role == "action"]
        return distinct([*itself, *state.view(*viewed), *actions])

    def _options(self, rows: Rows) -> list[Option]:
        """The possible parents: the current step's, and the next state as far as it is drawn."""
        next_state = [key.as_("next") for key in self.state.core if key not in self.state.updates]
        return self._current_options + each_alone(key for key in next_state if key in rows.frame)

    @cached_property
    def _current_options(self) -> list[Option]:
        state = self.state
        options = each_alone([*state.core, *self.actions, LAST_STEP, STEP, *state.encoded.totals])
        if len(state.core) * len(self.actions) <= _MAX_PAIRS:
            return options + list(product(state.core, self.actions))
        for d, action in enumerate(self.actions):
            options += [(key, action) for key in state.view(d)[:_OWN_PAIRS]]
        return options


def _is_curve(families: list[Family], values: Array) -> bool:
    """Whether continuous parents explain nearly all of the (S,) values, but not all."""
    for family in families:
        if family.residuals and family.table.centers:
            return bool(family.residuals[0].errors.var() < _MAX_MISFIT * values.var())
    return False


def is_last_step(log: Episodes) -> Variable:
    """Whether each row is at the longest episode's last step."""
    return Variable.of_flags(log.row_steps == log.lengths.max() - 1)
