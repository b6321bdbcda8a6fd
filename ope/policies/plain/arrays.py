"""An array of probabilities, or of actions, by discrete state.

Axes: S states, B states of a batch, A actions, D factors.
"""

import math

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show
from ope.policies.answers import Answer, as_probabilities
from ope.policies.distributions import Categorical
from ope.policies.plain.actions import GIVE_THE_SPACE, Actions, certain_choice
from ope.policies.plain.states import StateRows, entries_of
from ope.policies.protocol import Batch
from ope.policies.source import Source
from ope.spaces import ActionLayout, Array, Space


class ArrayPolicy:
    """The array on one log or environment."""

    def __init__(self, array: Array, source: Source, actions: Actions) -> None:
        self.states, by_state = _by_state(array, source, actions)
        self.holds_actions = _holds_actions(by_state, actions)
        if self.holds_actions:
            self.table = _action_values(by_state, actions)  # (S, D)
            self.action_space = actions.space_holding(list(self.table.T))
        else:
            self.action_space = _space_of_probabilities(by_state, actions)
            self.table = _probabilities(by_state, self.action_space, actions)  # (S, A_1, ..., A_D)
        self._layout = ActionLayout.of(self.action_space)
        content = "actions" if self.holds_actions else "probabilities"
        index = "state" if self.states.factor is None else "abstraction"
        self.description = f"an array of {content} by {index}"

    def distribution(self, batch: Batch) -> Answer:
        rows = self.states.rows(batch)
        if self.holds_actions:
            return certain_choice(self.table[rows], np.arange(len(rows)), self._layout)
        if len(self._layout) == 1:
            return [Categorical(self.table, rows)]
        return self.table[rows]


def _by_state(array: Array, source: Source, actions: Actions) -> tuple[StateRows, Array]:
    """How states are numbered, and the array (S, ...) with one axis for them.

    One factor's array goes by that factor's abstraction if it is too short for the whole state.
    """
    space, n_rows = source.observation_space, len(array)
    by_abstraction = StateRows((0,), (n_rows,), actions.part)
    if space is None:
        is_short = actions.part is not None and not _has_a_row_for_each_state(n_rows, source)
        return (by_abstraction if is_short else StateRows((0,), (n_rows,))), array

    states = StateRows.of(space)
    if states is not None and n_rows == states.count:
        return states, array
    if actions.part is not None and (states is None or _is_too_short(array, states)):
        return by_abstraction, array
    if states is None:
        raise InputError(
            f"An array needs a row for each state, but the observations are in {space}. Give a "
            "function of the observation."
        )
    n_axes = len(states.sizes)
    if array.shape[:n_axes] != states.sizes:
        raise InputError(
            f"The policy's array has shape {array.shape}, but {space} has {states.count:,} states. "
            "Give it a row for each. For the same probabilities in every state, use "
            "ope.FactoredPolicy([probabilities, ...])."
        )
    return states, array.reshape(states.count, *array.shape[n_axes:])


def _is_too_short(array: Array, states: StateRows) -> bool:
    """Whether one factor's array has neither a row for each state nor an axis for each entry."""
    if array.shape[: len(states.sizes)] != states.sizes:
        return len(array) < states.count
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        return False
    if array.dtype.kind != "f" and (array.sum(axis=1) == 1).all():
        raise InputError(
            f"The array {show(array.tolist())} may be probabilities by abstraction, or actions by "
            "the observation's two entries. Give probabilities as floats, or flatten the actions."
        )
    return array.dtype.kind == "f"  # probabilities (Z, A)


def _has_a_row_for_each_state(n_rows: int, source: Source) -> bool:
    """For a log without an observation space, which may still have abstractions to go by."""
    if source.sample is None:
        return False
    batch = source.sample(None)
    entries = entries_of(batch.obs)
    is_index = entries.shape[1] == 1 and entries.dtype.kind in "biuf"
    return batch._abstractions is None or bool(is_index and entries.max() < n_rows)


def _holds_actions(by_state: Array, actions: Actions) -> bool:
    if not actions.discrete or by_state.ndim == 1:
        return True
    return by_state.shape[1:] == (len(actions),)


def _action_values(by_state: Array, actions: Actions) -> Array:
    """(S, D) the environment's values."""
    if by_state.ndim == 1 and actions.discrete:
        _refuse_one_distribution(by_state)
        if len(actions) > 1:
            return _from_joint_numbers(by_state, actions)
    if not actions.discrete and by_state[0].size != len(actions):
        raise InputError(
            f"The policy's array has {by_state[0].size} numbers per state, but the action is "
            f"{len(actions)} continuous numbers. Give the actions themselves."
        )
    rows = [tuple(row) for row in by_state.reshape(len(by_state), -1).tolist()]
    values = {}
    for row in dict.fromkeys(rows):
        try:
            values[row] = actions.values(row)
        except InputError as error:
            raise InputError(
                f"The policy's array has shape {by_state.shape}, so it holds actions, and row "
                f"{rows.index(row)} is {show(list(row))}. {error}"
            ) from None
    actions.refuse_two_readings(values)
    return np.array([values[row] for row in rows])


def _refuse_one_distribution(by_state: Array) -> None:
    """Probabilities that are not 0 or 1 fail as actions, but would be told only that."""
    if by_state.dtype.kind != "f" or (by_state % 1 == 0).all():
        return
    if by_state.min() >= 0 and math.isclose(by_state.sum(), 1, abs_tol=1e-3):
        raise InputError(
            f"An array of shape {by_state.shape} holds each state's action, but {show(by_state)} "
            "looks like probabilities. Give a row of them for each state, or use "
            "ope.FactoredPolicy([probabilities, ...])."
        )


def _from_joint_numbers(numbers: Array, actions: Actions) -> Array:
    """(S, D) values from (S,) joint actions, numbered in row-major order as `argmax` gives them."""
    layout = actions.layout
    if layout is not None and numbers.dtype.kind in "iuf" and not actions.unordered:
        are_valid = (numbers % 1 == 0) & (numbers >= 0) & (numbers < math.prod(layout.sizes))
        # Small numbers alone may be the actions of a single factor.
        if are_valid.all() and numbers.max() >= max(layout.sizes):
            positions = np.unravel_index(numbers.astype(np.int64), layout.sizes)
            return layout.values(np.column_stack(positions))
    raise InputError(
        f"The policy's array has one number per state, but there are {len(actions)} factors. "
        f"{actions.on_miscount()} Split numbered joint actions with "
        "np.column_stack(np.unravel_index(array, sizes))."
    )


def _space_of_probabilities(by_state: Array, actions: Actions) -> Space:
    for factor in actions.unordered.intersection(actions.factors):
        raise InputError(
            f"The actions of {show(factor)} are labels, and nothing says which column of the "
            f"policy's array is for which. {actions.list_the_labels(factor)}"
        )
    if actions.are_counted:
        return actions.space_holding([np.empty(0)] * len(actions))
    if by_state.ndim - 1 != len(actions):
        raise InputError(
            f"The policy's array has shape {by_state.shape}, which does not show how many actions "
            f"each of the {len(actions)} factors has. {GIVE_THE_SPACE}"
        )
    return spaces.MultiDiscrete(np.array(by_state.shape[1:]))


def _probabilities(by_state: Array, space: Space, actions: Actions) -> Array:
    """(S, A_1, ..., A_D), from that shape or from (S, joint actions) in row-major order."""
    sizes = ActionLayout.of(space).sizes
    n_states, n_joint = len(by_state), math.prod(sizes)
    if by_state.shape[1:] not in (sizes, (n_joint,)):
        advice = actions.on_miscount() if len(actions) > 1 or actions.part is not None else ""
        raise InputError(
            f"The policy's array has shape {by_state.shape}, but {space} calls for "
            f"{(n_states, n_joint)} probabilities, or {(n_states, len(sizes))} actions. {advice}"
        )
    probs = as_probabilities(by_state.reshape(n_states, n_joint), "The policy's array")
    return probs.reshape(n_states, *sizes)
