"""The nodes of a table model that carry a window forward. Nothing about them is fitted.

Axes: R logged rows, B visits.
"""

from dataclasses import dataclass

import numpy as np

from ope.learners.dynamics.nodes import Continuous, Discrete, Draw
from ope.learners.evidence import RowInfluence
from ope.spaces import Array
from ope.structure.parents import Rows
from ope.structure.state import StateVariables
from ope.structure.tables import Table
from ope.structure.variables import Frame, Key, Variable


@dataclass(frozen=True, eq=False)
class Sum(Continuous):
    """The sum of its table's parents, within the logged range."""

    def draw(self, frame: Frame, size: int, rng: np.random.Generator) -> Draw:
        values = np.sum([frame[key].numbers for key in self.table.parents], axis=0)
        low, high = self.coding.points[[0, -1]]
        # Where the log piles up on a limit, the variable is bounded. Elsewhere the log ran out.
        seen = (values >= low) | (self.coding.points[1] == low)
        seen &= (values <= high) | (self.coding.points[-2] == high)
        return Draw(self.coding.encode(values.clip(low, high)), seen, np.zeros(size, np.intp))

    def tally(self, draw: Draw, occupancy: Array, weighted_returns: Array) -> Array:
        return np.zeros(1)

    def evidence(self, tally: Array) -> RowInfluence:
        nothing = np.zeros(len(self.episodes))
        return RowInfluence(self.episodes, nothing, nothing, nothing)


def drawing_order(state: StateVariables) -> list[Key]:
    """A remembered change is drawn first, and its variable follows from it."""
    changes = [key for key, update in state.updates.items() if update.kind == "change"]
    return changes + [key for key in state.core if key not in changes]


def known_node(
    state: StateVariables, key: Key, child: Variable, rows: Rows
) -> Discrete | Continuous | None:
    """The node for a core variable's next value, if the window settles that."""
    parents = _known_parents(state, key)
    if not parents:
        return None
    table = Table.of_keys(rows.frame, parents, len(rows))
    if child.is_discrete:
        return Discrete(key.as_("next"), table, child, rows.episodes)
    return Sum(key.as_("next"), table, child, rows.episodes, state.codings[key])


def _known_parents(state: StateVariables, key: Key) -> list[Key]:
    for added, update in state.updates.items():
        if update.kind == "change" and update.source == key:
            return [key, added.as_("next")]
    own = state.updates.get(key)
    if own is None or own.kind == "change":
        return []
    return [key if own.kind == "count" else own.source]
