"""The rules of the sepsis simulator of Oberst and Sontag (2019), version 2, as exact tables.

Axes: S = 1,440 states and J = 8 joint actions, both numbered in row-major order, and K successors.
"""

import itertools
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from factored_envs.arguments import Array

_NO_YES, _THREE_LEVELS = ("no", "yes"), ("low", "normal", "high")
# Vasopressors come before ventilation in the state, and after it in the action.
VARIABLES = {
    "diabetic": _NO_YES,
    "heart rate": _THREE_LEVELS,
    "pressure": _THREE_LEVELS,
    "oxygen": ("low", "normal"),
    "glucose": ("very low", "low", "normal", "high", "very high"),
    "antibiotics": _NO_YES,
    "vasopressors": _NO_YES,
    "ventilation": _NO_YES,
}
TREATMENTS = ("antibiotics", "ventilation", "vasopressors")
SHAPE = tuple(len(levels) for levels in VARIABLES.values())

_VITALS = ("heart rate", "pressure", "oxygen", "glucose")
_HEALTHY = [VARIABLES[vital].index("normal") for vital in _VITALS]
_EVERYONE, _NON_DIABETIC, _DIABETIC = (0, 1), (0,), (1,)

# Treatment, mode, patients, vital, and for each level that moves, where it goes. They apply in
# this order.
_EFFECTS: list[tuple[str, str, tuple[int, ...], str, dict[int, list[float]]]] = [
    ("antibiotics", "given", _EVERYONE, "heart rate", {2: [0, 0.5, 0.5]}),
    ("antibiotics", "given", _EVERYONE, "pressure", {2: [0, 0.5, 0.5]}),
    ("antibiotics", "withdrawn", _EVERYONE, "heart rate", {1: [0, 0.9, 0.1]}),
    ("antibiotics", "withdrawn", _EVERYONE, "pressure", {1: [0, 0.9, 0.1]}),
    ("ventilation", "given", _EVERYONE, "oxygen", {0: [0.3, 0.7]}),
    ("ventilation", "withdrawn", _EVERYONE, "oxygen", {1: [0.1, 0.9]}),
    ("vasopressors", "given", _NON_DIABETIC, "pressure", {0: [0.3, 0.7, 0], 1: [0, 0.3, 0.7]}),
    ("vasopressors", "given", _DIABETIC, "pressure", {0: [0.1, 0.5, 0.4], 1: [0, 0.1, 0.9]}),
    (
        "vasopressors",
        "given",
        _DIABETIC,
        "glucose",
        {level: [0] * level + [0.5, 0.5] + [0] * (3 - level) for level in range(4)},
    ),
    ("vasopressors", "withdrawn", _NON_DIABETIC, "pressure", {1: [0.1, 0.9, 0], 2: [0, 0.1, 0.9]}),
    ("vasopressors", "withdrawn", _DIABETIC, "pressure", {1: [0.05, 0.95, 0], 2: [0, 0.05, 0.95]}),
]


class Model(NamedTuple):
    states: Array  # (S, 8)
    start: Array  # (S,)
    outcomes: Array  # (S,) paid on arrival: -1 for death, +1 for discharge, 0 while in care
    next_states: Array  # (S, J, K)
    probs: Array  # (S, J, K), padded with zeros
    rewards: Array  # (S, J) expected


@cache
def model() -> Model:
    """The tables, read-only since all environments share them."""
    states = np.indices(SHAPE).reshape(len(SHAPE), -1).T
    abnormal = (states[:, 1:5] != _HEALTHY).sum(axis=1)
    discharged = (abnormal == 0) & ~states[:, 5:].any(axis=1)
    outcomes = discharged - (abnormal >= 3).astype(np.float64)

    next_states, probs = _transitions()
    ended = np.flatnonzero(outcomes)
    next_states[ended] = ended[:, None, None]
    probs[ended] = np.arange(probs.shape[-1]) == 0
    rewards = (probs * outcomes[next_states]).sum(axis=-1) * (outcomes == 0)[:, None]
    start = _admissions() * (outcomes == 0)

    tables = Model(states, start / start.sum(), outcomes, next_states, probs, rewards)
    for table in tables:
        table.flags.writeable = False
    return tables


@cache
def stationary_actions() -> Array:
    """(S,) the best joint action for discount 0.99 and no time limit, by value iteration."""
    tables = model()
    live = np.flatnonzero(tables.outcomes == 0)
    next_states, probs = tables.next_states[live], tables.probs[live]
    values, change = np.zeros(len(tables.states)), np.inf
    while change > 1e-10:
        worth = tables.rewards[live] + 0.99 * np.vecdot(probs, values.take(next_states))
        change = np.abs(worth.max(axis=1) - values[live]).max()
        values[live] = worth.max(axis=1)
    actions = np.zeros(len(values), np.int64)
    actions[live] = worth.argmax(axis=1)
    actions.flags.writeable = False
    return actions


def _admissions() -> Array:
    """(S,) the distribution of new patients, before deaths and discharges are dropped."""
    glucose = np.array([[0.05, 0.15, 0.6, 0.15, 0.05], [0.01, 0.05, 0.15, 0.6, 0.19]])
    three_levels, diabetic, oxygen = [0.25, 0.5, 0.25], [0.8, 0.2], [0.2, 0.8]
    probs = np.zeros(SHAPE)
    probs[..., 0, 0, 0] = np.einsum(
        "d,h,p,o,dg->dhpog", diabetic, three_levels, three_levels, oxygen, glucose
    )
    return probs.ravel()


def _transitions() -> tuple[Array, Array]:
    """(S, J, K) the successors of every state and joint action, and their probabilities."""
    index = np.arange(np.prod(SHAPE)).reshape(2, -1, 2, 2, 2)  # diabetic, vitals, running
    width = 3 * 3 * 2 * 3  # at most three next levels for a vital, and two for oxygen
    next_states, probs = (
        np.zeros((index.size, 8, width), np.int64),
        np.zeros((index.size, 8, width)),
    )
    switches = list(itertools.product((0, 1), repeat=3))  # in the order of TREATMENTS
    for diabetic, before, (action, now) in itertools.product((0, 1), switches, enumerate(switches)):
        modes = {
            treatment: "given" if on else "withdrawn" if was_on else "idle"
            for treatment, was_on, on in zip(TREATMENTS, before, now, strict=True)
        }
        # Given the modes, the vitals move independently.
        moves = reduce(np.kron, [_vital_moves(vital, diabetic, modes) for vital in _VITALS])
        possible = np.argsort(moves == 0, axis=1, kind="stable")[:, :width]
        sources, targets = (index[diabetic, :, on[0], on[2], on[1]] for on in (before, now))
        next_states[sources, action] = targets[possible]
        probs[sources, action] = np.take_along_axis(moves, possible, axis=1)
    return next_states, probs


def _vital_moves(vital: str, diabetic: int, modes: dict[str, str]) -> Array:
    """(levels, levels) one vital's transition matrix: the treatments' effects, then its drift."""
    stay = np.eye(len(VARIABLES[vital]))
    moves = stay
    for treatment, mode, patients, affected, rows in _EFFECTS:
        if (affected, mode) == (vital, modes[treatment]) and diabetic in patients:
            moves = moves @ np.array([rows.get(level, row) for level, row in enumerate(stay)])

    drifts = {
        "heart rate": modes["antibiotics"] == "idle",
        "pressure": modes["antibiotics"] == modes["vasopressors"] == "idle",
        "oxygen": modes["ventilation"] == "idle",
        "glucose": modes["vasopressors"] != "given",
    }
    if not drifts[vital]:
        return moves
    chance = 0.3 if vital == "glucose" and diabetic else 0.1
    drift = chance * (np.eye(len(stay), k=-1) + np.eye(len(stay), k=1))
    return np.asarray(moves @ (drift + np.diag(1 - drift.sum(axis=1))))
