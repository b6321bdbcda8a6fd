"""Features by which the thin cells of a discrete table borrow strength from each other.

Q is a sum of effects: of the state, of each factor's action, of each in that state, and of the
whole cell. This is an additive Q with a shrunk interaction (Tang et al., 2022). A target mostly
favors the better actions, which independent effects would shrink away. So Q also gets a slope in
the target's probability of the action, and one in the action's share of the state's rows.

Axes: S rows, U states, K joint actions, E entries (a state and an action), F coefficients.
"""

import math
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ope.learners.q.bellman import Design, Pooling
from ope.learners.q.features import FeatureSet, TargetChoices
from ope.spaces import Array
from ope.structure.tables import Table
from ope.structure.variables import STEP, Frame, Key, take

# A cell with fewer rows is thin. In a table with fewer cells, they could teach each other little.
_THIN, _MIN_CELLS = 5, 50
# Up to so many state variables each get effects of their own, and so many factors in each state.
_MAX_VARIABLES, _MAX_FACTORS = 8, 4
# The most coefficients of effects that the states share.
_MAX_CROSSED = 500
# The greatest penalties, in rows. A value sums over many cells, so their noise averages out where a
# bias would not, and it calls for less shrinking than each cell's own prediction does. Shrinking a
# state's effect costs most, as it happens again at every step.
_STATE_RIDGE, _CELL_RIDGE, _SHARED_RIDGE, _SLOPE_RIDGE = 0.1, 0.7, 10.0, 0.05


class _Entries(NamedTuple):
    """Each state and action that was logged, or that the target may take."""

    states: Array  # (E,)
    probs: Array  # (E,) the target's
    frame: Frame  # (E,) each
    logged: Array  # (C,) the entries that were logged
    pairs: Array  # (S,) each row's position among those


def is_worth_pooling(feature_set: FeatureSet, choices: TargetChoices) -> bool:
    table = feature_set.table
    return not table.centers and choices.actions.is_listed and is_thin(table)


def is_thin(table: Table) -> bool:
    """Whether it has many cells, and some with few rows."""
    return table.n_cells >= _MIN_CELLS and bool(table.counts.min() < _THIN)


def pooled_design(feature_set: FeatureSet, choices: TargetChoices, rows: Array) -> Design:
    """The design for Q(s, a), with the greatest penalties that the effects may get.

    It reads the actions of the (S,) masked `rows` alone. If Q in a held-out row depended on the
    action that was logged there, the doubly robust correction would be biased.
    """
    entries = _entries(feature_set, choices)
    n_entries, n_states = len(entries.states), len(choices.rows)
    ridges = _effects(feature_set)
    tables = [feature_set.table_of(list(keys)) for keys in ridges]
    blocks = [_one_hot(table, entries.frame, n_entries) for table in tables]
    counts = blocks[0] @ np.bincount(tables[0].cells, rows)  # (E,) of rows in the entry's cell

    states = feature_set.table_of(feature_set.keys)
    places = states.cells[choices.rows]  # (U,)
    state_counts = np.bincount(states.cells, rows)[places]
    divisors = np.maximum(state_counts, 1)[entries.states]
    for covariate in (entries.probs, counts / divisors):
        # Centered in each state, a slope compares actions and never states.
        sums = np.bincount(states.cells, rows * covariate[entries.logged][entries.pairs])
        centered = covariate - sums[places][entries.states] / divisors
        blocks.append(sparse.csr_array(centered[:, None]))
    blocks.append(sparse.csr_array(np.ones((n_entries, 1))))

    features = sparse.hstack(blocks, format="csr")
    effects = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    choice = (entries.probs, (entries.states, np.arange(n_entries)))
    by_state = sparse.csr_array(choice, shape=(n_states, n_entries))
    return Design(
        encoded=feature_set.state.encoded,
        pair_features=features[entries.logged],
        pairs=entries.pairs,
        state_features=by_state @ features,
        states=choices.of_row,
        unseen=np.maximum(by_state @ (counts == 0), choices.actions.unknown),
        intercepts=effects < len(tables),
        ridge=np.array([*ridges.values(), *[_SLOPE_RIDGE] * (len(blocks) - len(tables))])[effects],
        pooling=Pooling(effects, state_counts, seen_once=by_state @ (counts == 1)),
    )


def _effects(feature_set: FeatureSet) -> dict[tuple[Key, ...], float]:
    """The variables of each kind of effect, with its penalty.

    The finest come first, which keeps the factorization sparse.
    """
    state, actions = tuple(feature_set.keys), tuple(feature_set.actions)
    each_factor = [(action,) for action in actions]
    choices = [actions, *each_factor] if 1 < len(actions) <= _MAX_FACTORS else [actions]
    # Together they shrink a cell as far as one would, so stating the factors changes little there.
    ridges = {state + choice: _CELL_RIDGE * len(choices) for choice in choices}
    ridges[state] = _STATE_RIDGE

    untimed = tuple(key for key in state if key != STEP)
    for choice in [*choices, ()]:
        ridges.setdefault(untimed + choice, _SHARED_RIDGE)

    variables = [(key,) for key in state] if len(state) <= _MAX_VARIABLES else []
    crossed = [part + choice for part, choice in product([*variables, ()], [*choices, ()])]
    new = [keys for keys in dict.fromkeys([*crossed, *each_factor]) if keys not in ridges]
    ridges |= dict.fromkeys(_affordable(new, feature_set.frame), _SHARED_RIDGE)
    ridges.pop((), None)
    return ridges


def _affordable(effects: list[tuple[Key, ...]], frame: Frame) -> list[tuple[Key, ...]]:
    """The smallest of these kinds. They cut across each other, so their factorization is dense."""

    def size(keys: tuple[Key, ...]) -> int:
        return math.prod(frame[key].size for key in keys)

    ordered = sorted(effects, key=size)
    totals = accumulate(map(size, ordered))
    kept = [keys for keys, total in zip(ordered, totals, strict=True) if total <= _MAX_CROSSED]
    return kept[::-1]


def _entries(feature_set: FeatureSet, choices: TargetChoices) -> _Entries:
    frame, probs = feature_set.frame, choices.actions.probs  # (U, K)
    codes = [frame[key].codes for key in feature_set.actions]
    of_row = choices.of_row * probs.shape[1] + np.ravel_multi_index(codes, feature_set.action_sizes)
    is_logged = np.bincount(of_row, minlength=probs.size) > 0
    ids = np.flatnonzero(is_logged | (probs.ravel() > 0))
    states = ids // probs.shape[1]
    variables = {key: frame[key].take(choices.rows[states]) for key in feature_set.keys}
    return _Entries(
        states=states,
        probs=probs.ravel()[ids],
        frame=variables | take(choices.actions.actions, ids),
        logged=np.flatnonzero(is_logged[ids]),
        pairs=(np.cumsum(is_logged) - 1)[of_row],
    )


def _one_hot(table: Table, frame: Frame, n_entries: int) -> sparse.csr_array:
    """(E, cells) with a row of zeros where the log has no such cell."""
    cells, seen = table.locate(frame, n_entries)
    entries = np.flatnonzero(seen), cells[seen]
    return sparse.csr_array((np.ones(seen.sum()), entries), shape=(n_entries, table.n_cells))
