"""An imitation of the logging policy, to run in a table model. It needs no logged probabilities.

Axes: S logged rows, B visits.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ope.learners.returns.conditional import Conditional, table_for
from ope.learners.returns.noise import step_variable
from ope.logs.sampling import sampling_of
from ope.spaces import Array
from ope.structure.state import StateVariables
from ope.structure.tables import Table, TooManyCells
from ope.structure.variables import STEP, Frame, Key, Variable


@dataclass(frozen=True, eq=False)
class Imitation:
    """In a state that the log shows, it does as a row of that state did. Elsewhere it generalizes.

    It has no memory, so it cannot imitate a policy that differs from one episode to the next.
    """

    state: StateVariables
    by_factor: dict[Key, Conditional]  # each may read the sub-actions before it
    same_state: Conditional | None  # draws a row's number; None if states never recur

    @classmethod
    def fit(cls, state: StateVariables) -> "Imitation":
        rows = state.rows
        weights = sampling_of(state.encoded.log).row_weights(rows.episodes)
        by_factor: dict[Key, Conditional] = {}
        for key in state.encoded.actions:
            action = rows.frame[key]
            start = rows.first_table(state.view(key.factor))
            table = table_for(action, rows, start, [*state.core, STEP, *by_factor])
            by_factor[key] = Conditional.fit(table, action.numbers, weights, not action.is_discrete)

        is_timed = any(STEP in conditional.table.parents for conditional in by_factor.values())
        keys = [*state.core, STEP] if is_timed else state.core
        same_state = None
        if all(rows.frame[key].is_discrete for key in keys):
            with suppress(TooManyCells):
                table = Table.of_keys(rows.frame, keys, len(rows))
                same_state = Conditional.of_rows(table, weights)
        return cls(state, by_factor, same_state)

    def act(self, states: Frame, step: int, episodes: Array, rng: np.random.Generator) -> Frame:
        """The sub-actions in B states."""
        encoded, size = self.state.encoded, len(episodes)
        frame = states | {STEP: step_variable(self.state, np.full(size, step))}
        is_seen, rows = np.zeros(size, bool), np.zeros(size, np.intp)
        if self.same_state is not None:
            is_seen = self.same_state.table.locate(frame, size).seen
            rows = self.same_state.at(frame, rng.random(size))

        for key, conditional in self.by_factor.items():
            logged, coding = encoded.frame[key], encoded.codings[key]
            drawn = np.where(is_seen, logged.numbers[rows], conditional.at(frame, rng.random(size)))
            if logged.is_discrete:
                frame[key] = Variable(drawn, logged.size)
            else:
                frame[key] = coding.encode(drawn.clip(coding.points[0], coding.points[-1]))
        return {key: frame[key] for key in self.by_factor}
