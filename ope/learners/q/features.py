"""Features for value functions: a table of states and actions, with slopes where continuous.

Axes: S rows, U states, K actions that stand for the target's choice in each.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ope.errors import MissingData
from ope.learners.q.bellman import Design
from ope.learners.target import SUM_TOLERANCE, Target, coded_actions, joint_probs
from ope.logs.arrays import Group
from ope.spaces import Array
from ope.structure.parents import ROWS_PER_COEFFICIENT
from ope.structure.state import StateVariables
from ope.structure.tables import Regression, Table, TooManyCells
from ope.structure.variables import STEP, Frame, Key, take

# Joint actions are all listed if there are so few, or so few over all the states together.
_ALWAYS_LISTED = 4
_MAX_LISTED = 500_000
# Otherwise so many are drawn in each state.
_N_DRAWS = 3
# Just enough to keep a cell without weight from making the fit singular.
_INTERCEPT_RIDGE = 1e-12


class TargetActions(NamedTuple):
    """The target's choice in U states."""

    actions: Frame  # (U * K,) each
    probs: Array  # (U, K)
    unknown: Array  # (U,) how much of the choice is a guess
    is_listed: bool  # whether the K are all the joint actions, in row-major order


class _States(NamedTuple):
    """The U states of a log's rows."""

    of_row: Array  # (S,) from 0 to U - 1
    rows: Array  # (U,) a row of each, ascending


class TargetChoices(NamedTuple):
    """The U states of a log's rows, and the target's choice in each."""

    of_row: Array  # (S,) from 0 to U - 1
    rows: Array  # (U,) a row of each, ascending
    actions: TargetActions


@dataclass(frozen=True, eq=False)
class FeatureSet:
    """The variables that the value of a group of factors is a function of."""

    state: StateVariables
    group: Group
    timed: bool  # whether each step needs a table of its own
    # Continuous variables get up to 2^max_bits bins, as long as that leaves so many rows.
    max_bits: int = 4
    rows_per_coefficient: int = 100

    @cached_property
    def keys(self) -> list[Key]:
        """The state's variables: all of them for the group of all factors, and else its own."""
        has_all_factors = len(self.group) == len(self.state.encoded.log.factors)
        keys = self.state.core if has_all_factors else self.state.view(*self.group)
        return [*keys, STEP] if self.timed else keys

    @property
    def actions(self) -> list[Key]:
        return [Key("action", d) for d in self.group]

    @property
    def action_sizes(self) -> list[int]:
        return [self.frame[key].size for key in self.actions]

    @property
    def frame(self) -> Frame:
        return self.state.frame

    @property
    def is_discrete(self) -> bool:
        """Whether the state's variables are. The actions may not be."""
        return all(self.frame[key].is_discrete for key in self.keys)

    @property
    def can_be_pooled(self) -> bool:
        """Whether the table is discrete, and small enough to list every action in every state."""
        if self.table.centers:
            return False
        return math.prod(self.action_sizes) * self.table_of(self.keys).n_cells <= _MAX_LISTED

    @cached_property
    def table(self) -> Table:
        """Of states and actions, with continuous ones in as many bins as the rows can fill."""
        keys = self.keys + self.actions
        n_rows = self.state.encoded.log.n_steps
        table = self.table_of(keys)
        if not table.centers:
            return table
        for bits in range(1, self.max_bits + 1):
            try:
                finer = Table.of_keys(self.frame, keys, n_rows, bits)
            except TooManyCells:
                break
            if finer.n_coefficients * self.rows_per_coefficient > n_rows:
                break
            table = finer
        return table

    def refined(self) -> "FeatureSet | None":
        """With twice as many bins, if the rows allow."""
        bits = max(self.table.parents.values()) + 1
        finer = replace(self, max_bits=bits, rows_per_coefficient=ROWS_PER_COEFFICIENT)
        return finer if bits in finer.table.parents.values() else None

    def table_of(self, keys: list[Key]) -> Table:
        """A table of these variables, with one bin for each that is continuous."""
        try:
            return Table.of_keys(self.frame, keys, self.state.encoded.log.n_steps)
        except TooManyCells:
            raise MissingData("The states and actions are too many for one table.") from None

    def target_actions(
        self, target: Target, rows: Array, rng: np.random.Generator
    ) -> TargetActions:
        """The group's actions, listed or drawn, in the states of these (U,) ascending rows."""
        log = self.state.encoded.log
        max_listed = max(_ALWAYS_LISTED, _MAX_LISTED // len(rows))
        is_listed = log.kinds[0] == "discrete" and math.prod(self.action_sizes) <= max_listed
        listed_probs, drawn_actions, unknown = [], [], []
        for run, choice in target.logged():
            size = min(run.stop, log.n_steps) - run.start
            first, stop = np.searchsorted(rows, [run.start, run.stop])
            selected = rows[first:stop] - run.start
            unknown.append(np.broadcast_to(choice.unknown, size)[selected])
            if is_listed:
                listed_probs.append(joint_probs(choice.distribution, self.group, selected))
            else:
                draws = [choice.distribution.sample(rng, size)[selected] for _ in range(_N_DRAWS)]
                drawn_actions.append(np.stack([draw[:, self.group] for draw in draws], axis=1))

        if is_listed:
            probs = np.concatenate(listed_probs)
            all_actions = np.indices(self.action_sizes).reshape(len(self.group), -1).T
            actions = np.tile(all_actions, (len(rows), 1))
        else:
            probs = np.full((len(rows), _N_DRAWS), 1 / _N_DRAWS)
            actions = np.concatenate(drawn_actions).reshape(-1, len(self.group))
        frame = coded_actions(self.state.encoded, actions, self.group)
        return TargetActions(frame, probs, np.concatenate(unknown), is_listed)


def target_choices(
    feature_set: FeatureSet, target: Target, rng: np.random.Generator
) -> TargetChoices:
    of_row, rows = _distinct_states(feature_set, target)
    return TargetChoices(of_row, rows, feature_set.target_actions(target, rows, rng))


def q_design(feature_set: FeatureSet, states: TargetChoices) -> Design:
    """The design for Q(s, a), in which V(s) is the mean of Q over the target's choice."""
    table = feature_set.table
    regression = Regression([table])
    choice = states.actions

    # An entry for each state and each action that the target may take in it.
    state, action = np.nonzero(choice.probs)
    probs = choice.probs[state, action]
    frame = {key: feature_set.frame[key].take(states.rows[state]) for key in feature_set.keys}
    frame |= take(choice.actions, state * choice.probs.shape[1] + action)
    cells, seen = table.locate(frame, len(state))
    features = regression.features(frame, [cells])
    weighted = (features.values * (probs * seen)).ravel()
    entries = np.tile(state, len(features.columns)), features.columns.ravel()
    shape = len(states.rows), regression.size

    if table.centers:  # no two rows are alike
        pair_features = regression.logged.matrix(regression.size)
        pairs = np.arange(len(table.cells))
    else:
        pair_features = sparse.eye_array(table.n_cells, format="csr")
        pairs = table.cells
    return Design(
        encoded=feature_set.state.encoded,
        pair_features=pair_features,
        pairs=pairs,
        state_features=sparse.csr_array((weighted, entries), shape=shape),
        states=states.of_row,
        unseen=np.maximum(np.bincount(state, probs * ~seen), choice.unknown),
        intercepts=regression.intercepts,
        ridge=np.where(regression.intercepts, _INTERCEPT_RIDGE, regression.ridge),
    )


def v_design(feature_set: FeatureSet, target_probs: Array) -> Design:
    """The design for V(s) alone, to be fitted to rows that are weighted by their ratios.

    `target_probs` (S,) are the target's probabilities of the logged actions.
    """
    states = feature_set.table_of(feature_set.keys)
    unseen: Array = np.zeros(states.n_cells)
    if feature_set.state.encoded.log.kinds[0] == "discrete":
        pairs = feature_set.table
        unseen = 1 - np.bincount(pairs.one_per_cell(states.cells), pairs.means(target_probs))
        unseen[unseen < SUM_TOLERANCE] = 0
    one_hot = sparse.eye_array(states.n_cells, format="csr")
    cells = states.cells.astype(np.int32)  # to halve what the fit holds
    return Design(
        encoded=feature_set.state.encoded,
        pair_features=one_hot,
        pairs=cells,
        state_features=one_hot,
        states=cells,
        unseen=unseen,
        intercepts=np.ones(states.n_cells, bool),
        ridge=np.full(states.n_cells, _INTERCEPT_RIDGE),
    )


def _distinct_states(feature_set: FeatureSet, target: Target) -> _States:
    """Merge the rows that share a state, if the target's actions in it can be listed.

    Actions that are drawn must differ from row to row, or their noise would not average out.
    """
    all_rows = np.arange(feature_set.state.encoded.log.n_steps)
    if feature_set.table.centers or target.has_memory:
        return _States(all_rows, all_rows)
    states = feature_set.table_of(feature_set.keys)
    if math.prod(feature_set.action_sizes) * states.n_cells > _MAX_LISTED:
        return _States(all_rows, all_rows)
    rows = states.one_per_cell(all_rows)
    ranks = np.argsort(np.argsort(rows)).astype(np.int32)
    return _States(ranks[states.cells], np.sort(rows))
