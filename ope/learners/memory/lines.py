"""Choose the length of a window for a log that calls for networks, by quick held-out regressions.

A flexible function of the present step is the base, and earlier steps add a line to it.
Axes: B probed rows, F features, Y predicted variables.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ope.learners.inputs import Encoder, Inputs, center_and_scale
from ope.learners.probes import RandomFeatures
from ope.learners.transitions import transitions_of
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure.state import state_of
from ope.structure.window import Lag, Window, moves_slowly

_MAX_DEPTH = 4
_PROBED_STEPS = 10_000
_MAX_FEATURES_PER_STEP = 128
_RIDGE = 1e-5  # per row, on standardized features
# The shortest window is taken that leaves at most this much more of any variance than the best.
_TOLERANCE = 0.02
# Earlier steps also help with a regression's own misfit. That cannot be all, if they explain this
# share of a variance, and either leave next to nothing or meet no curve that could be misfitted.
_GROSS_GAIN, _NEXT_TO_NOTHING = 0.25, 0.02


class Proposal(NamedTuple):
    window: Window
    is_beyond_doubt: bool  # or else it may only make up for the regression's misfit


@cached
def window_for_dynamics(log: Episodes) -> Proposal:
    """For the changes of the state, the rewards and termination."""
    data = transitions_of(log, None)
    changes = data.changes[:, np.equal(data.state_sizes, 0)]
    codes = np.flatnonzero(data.state_sizes)
    sizes = [data.state_sizes[k] for k in codes]
    next_codes = Encoder.of(data.next_states[:, codes], sizes)
    rows = _probed_rows(log)
    rows = rows[data.has_next[rows]]
    outcomes = [changes[rows], data.rewards[rows], data.terminated[rows, None]]
    if sum(sizes) <= _MAX_FEATURES_PER_STEP:
        outcomes.append(next_codes(data.next_states[rows][:, codes]))
    return _propose(log, rows, np.hstack(outcomes), reads_action=True)


def window_for_choices(log: Episodes, actions: Array, probs: Array) -> Window:
    """For the mean of a target's (S, J, D) actions, which have (S, J) probabilities."""
    data, rows = transitions_of(log, None), _probed_rows(log)
    encoder = Encoder.of(data.actions, data.action_sizes)
    by_draw = [probs[rows, j, None] * encoder(actions[rows, j]) for j in range(probs.shape[1])]
    return _propose(log, rows, np.sum(by_draw, axis=0), reads_action=False).window


def _probed_rows(log: Episodes) -> Array:
    return transitions_of(log, None).sample_rows(_PROBED_STEPS)


def _propose(log: Episodes, rows: Array, outcomes: Array, reads_action: bool) -> Proposal:
    state, data = state_of(log), transitions_of(log, None)
    inputs = Inputs.of(data, timed=True)
    now = inputs(data.states[rows], data.actions[rows] * reads_action, data.steps[rows])
    base = RandomFeatures.of(now)(now)

    # A variable that never changes has no past, and one with blanks has no sure one.
    is_usable = data.changes.any(axis=0) & ~inputs.states.has_blanks
    origins = [key for key, usable in zip(state.core, is_usable, strict=True) if usable]
    slow = np.array([moves_slowly(key, state.frame[key], data.steps) for key in state.core], bool)
    read = is_usable[inputs.states.variables]
    as_change = slow[inputs.states.variables]
    max_depth = min(_MAX_DEPTH, data.horizon - 1)

    past_states, past_actions = [], []
    for depth in range(1, max_depth + 1):
        is_known = data.steps[rows, None] >= depth
        earlier = rows - np.minimum(data.steps[rows], depth)
        later = rows - np.minimum(data.steps[rows], depth - 1)
        states = inputs.states(data.states[earlier])
        states = np.where(as_change, inputs.states(data.states[later]) - states, states)
        past_states.append(is_known * states[:, read])
        past_actions.append(is_known * inputs.actions(data.actions[earlier]))
    if not origins or read.sum() > _MAX_FEATURES_PER_STEP:
        past_states = []
    if len(inputs.actions.variables) > _MAX_FEATURES_PER_STEP:
        past_actions = []

    # Before the window fills, the past is missing for every length alike.
    judged = data.steps[rows] > 0
    errors = _held_out_errors(
        base, past_states, past_actions, outcomes, data.subjects[rows], judged
    )
    least = np.min(list(errors.values()), axis=0)
    enough = [depths for depths in errors if (errors[depths] <= least + _TOLERANCE).all()]
    best = min(errors, key=lambda depths: errors[depths].sum())
    state_depth, action_depth = min(enough or [best], key=sum)

    window = [Lag(key, state_depth) for key in origins if state_depth]
    window += [Lag(key, action_depth) for key in state.encoded.actions if action_depth]
    by_a_line = _held_out_errors(now, [], [], outcomes, data.subjects[rows], judged)[0, 0]
    # Rare jolts can make the flexible fit worse than a line, and mending that is no gain.
    before = np.minimum(errors[0, 0], by_a_line)
    is_no_misfit = (least < _NEXT_TO_NOTHING * before) | (by_a_line - before < _NEXT_TO_NOTHING)
    is_gross = (before - least > _GROSS_GAIN) & is_no_misfit
    return Proposal(tuple(sorted(window)), bool(is_gross.any()))


def _held_out_errors(
    base: Array,
    past_states: list[Array],
    past_actions: list[Array],
    outcomes: Array,
    subjects: Array,
    judged: Array,
) -> dict[tuple[int, int], Array]:
    """(Y,) the share of each variance that is left, by the number of earlier states and actions.

    Each half of the subjects is predicted by a fit to the other. Only (B,) `judged` rows count.
    """
    blocks = [np.ones((len(base), 1)), base, *past_states, *past_actions]
    owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    x, y = _standardized(np.hstack(blocks)[judged]), _standardized(outcomes[judged])
    x[:, 0] = 1
    is_even = np.unique(subjects[judged], return_inverse=True)[1] % 2 == 0
    halves = [(x[half].T @ x[half], x[half].T @ y[half]) for half in (is_even, ~is_even)]
    n_rows = max(len(x), 1)

    errors = {}
    first_action = 2 + len(past_states)
    for n_states, n_actions in product(range(len(past_states) + 1), range(len(past_actions) + 1)):
        is_action = (owners >= first_action) & (owners < first_action + n_actions)
        used = np.flatnonzero((owners < 2 + n_states) | is_action)
        square = np.ix_(used, used)
        penalty = max(_RIDGE * n_rows, 1) * np.eye(len(used))
        squares = np.sum(y * y, axis=0)
        for (gram, moments), (other_gram, other_moments) in (halves, halves[::-1]):
            slopes = np.linalg.solve(gram[square] + penalty, moments[used])
            squares += np.sum(slopes * (other_gram[square] @ slopes - 2 * other_moments[used]), 0)
        errors[n_states, n_actions] = squares / n_rows
    return errors


def _standardized(values: Array) -> Array:
    centers, scales = center_and_scale(values.astype(np.float64))
    return np.asarray((values - centers) / scales)
