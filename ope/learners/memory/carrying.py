"""Carry a window forward in a model of `Transitions`, which then need not learn to.

Axes: B rows, K state variables, D factors.
"""

from dataclasses import dataclass

import numpy as np

from ope.spaces import Array
from ope.structure.state import StateVariables


@dataclass(frozen=True, eq=False)
class Carrier:
    """The variables whose next values follow from the others. Each is given by its column."""

    copies: dict[int, int]  # with its source, among the K variables and then the D sub-actions
    sums: dict[int, int]  # with the column of its remembered change
    counts: dict[int, int]  # with its last code
    lows: Array  # (K,) in the log
    highs: Array  # (K,)

    @classmethod
    def of(cls, state: StateVariables, visited: Array, sizes: list[int]) -> "Carrier":
        """From (B, K) logged states, and the number of codes of the K + D columns."""
        columns = {key: k for k, key in enumerate(state.core + state.encoded.actions)}
        copies, sums, counts = {}, {}, {}
        for key, update in state.updates.items():
            own = columns[key]
            if update.kind == "count":
                counts[own] = sizes[own] - 1
                continue
            source = columns[update.source]
            # A source with blanks, or one held as numbers and copied as codes, is left to the fit.
            has_blanks = source < len(state.core) and np.isnan(visited[:, source]).any()
            if has_blanks or bool(sizes[own]) != bool(sizes[source]):
                continue
            if update.kind == "change":
                sums[source] = own
            else:
                copies[own] = source
        rows = visited if sums else visited[:1]
        return cls(copies, sums, counts, np.fmin.reduce(rows), np.fmax.reduce(rows))

    def left_to_learn(self, states: Array, next_states: Array) -> Array:
        """(B, K) the next states, as if the variables that follow from others never changed."""
        known = [*self.copies, *self.sums, *self.counts]
        if not known:
            return next_states
        return np.where(np.isin(np.arange(states.shape[1]), known), states, next_states)

    def completed(self, states: Array, actions: Array, drawn: Array) -> Array:
        """(B, K) the next states, given those in which only the learned variables have moved."""
        if not (self.copies or self.sums or self.counts):
            return drawn
        present, next_states = np.hstack([states, actions]), drawn.copy()
        for column, source in self.copies.items():
            next_states[:, column] = present[:, source]
        for column, last_code in self.counts.items():
            next_states[:, column] = np.minimum(states[:, column] + 1, last_code)
        for column, change in self.sums.items():
            moved = states[:, column] + drawn[:, change]
            next_states[:, column] = moved.clip(self.lows[column], self.highs[column])
            next_states[:, change] = next_states[:, column] - states[:, column]
        return next_states
