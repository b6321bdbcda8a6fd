"""Check what a policy returns for B states, and turn it into a `Distribution`."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ope.errors import InputError
from ope.policies.by_key import entries_by_key
from ope.policies.distributions import (
    Categorical,
    Continuous,
    Density,
    Distribution,
    Marginal,
    Point,
    is_density,
)
from ope.spaces import ActionLayout, Array

# What a policy returned, or one factor's entry in it, before it is checked.
Answer: TypeAlias = Any

# Float32 softmax outputs and probabilities typed with four digits both pass.
SUM_TOLERANCE = 1e-3
# Several rows of continuous actions do not all come this close to a sum of 1 by chance.
_EXACT_SUM_TOLERANCE = 1e-6


def entries_of(answer: Answer) -> list[Answer]:
    """A policy with one factor need not put its entry in a list."""
    return list(answer) if isinstance(answer, list | tuple) else [answer]


def as_distribution(answer: Answer, n_states: int, layout: ActionLayout) -> Distribution:
    """Check an answer against the action space. `Policy.distribution` lists its forms."""
    if isinstance(answer, Mapping):
        answer = entries_by_key(answer, layout)
    if isinstance(answer, np.ndarray) and layout.discrete:
        return _joint(answer, n_states, layout)
    if isinstance(answer, np.ndarray) and answer.ndim > 1:
        answer = _action_columns(answer, n_states, layout)

    entries = entries_of(answer)
    if layout.discrete and len(entries) == 1 and len(layout) > 1:
        return _joint(_row_per_state(entries[0], n_states), n_states, layout)
    if len(entries) != len(layout):
        raise InputError(
            f"The policy chooses {len(entries)} sub-actions, but {layout.space} has "
            f"{len(layout)}. Return one entry per factor."
        )
    marginals = [_marginal(entry, d, n_states, layout) for d, entry in enumerate(entries)]
    return Distribution(tuple(marginals))


def as_probabilities(values: object, place: str) -> Array:
    """Check (..., A) probabilities, and return them in float64 with rows that sum to 1."""
    try:
        probs = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{place} must be an array of probabilities, not {values!r}.") from None
    if probs.ndim == 0 or probs.size == 0:
        raise InputError(f"{place} is {values!r}. Give one probability per sub-action.")

    n_actions = probs.shape[-1]
    sums = probs @ np.ones((n_actions, 1))  # NumPy is slow to sum over a short last axis
    if probs.min() >= 0 and np.abs(sums - 1).max() <= SUM_TOLERANCE:
        return probs / sums

    rows = probs.reshape(-1, n_actions)
    valid = (rows >= 0).all(axis=1) & (np.abs(sums.ravel() - 1) <= SUM_TOLERANCE)
    row = int(np.argmin(valid))
    raise InputError(
        f"{place} has {rows[row]} in row {row}. Probabilities must be at least 0 and sum to 1."
    )


def refuse_joint_probabilities(answer: Answer, layout: ActionLayout) -> None:
    """Catch a discrete policy on a `Box`, whose (B, A) probabilities look like (B, D) actions."""
    if not _is_numeric_array(answer) or answer.ndim < 2:
        return
    if len(answer) < 2 or answer[0].size < 2:  # a single row may sum to 1 by chance
        return
    rows = answer.reshape(len(answer), -1)
    if rows.min() >= 0 and np.abs(rows.sum(axis=1) - 1).max() <= _EXACT_SUM_TOLERANCE:
        raise InputError(
            f"The policy returned rows that sum to 1, such as {rows[0]}, as probabilities do, but "
            f"{layout.space} is continuous. If they are actions, set the policy's action_space."
        )


def _joint(table: Array, n_states: int, layout: ActionLayout) -> Distribution:
    """From a table (B, A_1, ..., A_D), which may be flattened in row-major order."""
    shape = (n_states, *layout.sizes)
    flat_shape = (n_states, math.prod(layout.sizes))
    if table.shape not in (shape, flat_shape):
        raise InputError(
            f"The policy returned one array of shape {table.shape}, but a joint distribution on "
            f"{layout.space} has shape {shape}. For independent factors, return a list with one "
            "entry per factor."
        )
    place = "The policy's joint distribution (return a list for independent factors)"
    probs = as_probabilities(table.reshape(flat_shape), place)
    return Distribution.of_joint(probs.reshape(shape))


def _row_per_state(entry: Answer, n_states: int) -> Array:
    """(B, A) from probabilities that may be one row (A,) for all states."""
    probs = np.asarray(entry)
    return np.tile(probs, (n_states, 1)) if probs.ndim == 1 else probs


def _action_columns(actions: Array, n_states: int, layout: ActionLayout) -> list[Array]:
    """Each factor's (B,) actions, from one array that is (B, D) or has the space's own shape."""
    flat_shape = (n_states, len(layout))
    if actions.shape not in (flat_shape, (n_states, *layout.shape)):
        raise InputError(
            f"The policy returned one array of shape {actions.shape}, but actions in "
            f"{layout.space} have shape {flat_shape}: one row per state, and one column per factor."
        )
    return list(actions.reshape(flat_shape).T)


def _marginal(entry: Answer, d: int, n_states: int, layout: ActionLayout) -> Marginal:
    if layout.discrete:
        return _categorical(entry, d, n_states, layout)
    if is_density(entry):
        return _continuous(entry, d, n_states, layout)
    return _point(entry, d, n_states, layout)


def _categorical(entry: Answer, d: int, n_states: int, layout: ActionLayout) -> Categorical:
    if is_density(entry):
        raise InputError(f"{_place(d)} does not fit {layout.space}. Return probabilities.")
    if not isinstance(entry, Categorical):
        probs = as_probabilities(entry, _place(d))
        entry = Categorical.shared(probs, n_states) if probs.ndim == 1 else Categorical.of(probs)

    shape = (len(entry.rows), *entry.table.shape[1:])
    wanted_shape = (n_states, int(layout.high[d] - layout.low[d]) + 1)
    if shape != wanted_shape:
        raise InputError(
            f"{_place(d)} has shape {shape}, but {layout.space} calls for {wanted_shape}: "
            "one row per state, and one column per sub-action."
        )
    return entry


def _continuous(density: Density, d: int, n_states: int, layout: ActionLayout) -> Continuous:
    # The density at any one point shows the shape of the parameters, and whether they are valid.
    at_zero = np.asarray(density.logpdf(np.float64(0)))
    if at_zero.shape not in ((), (1,), (n_states,)):
        raise InputError(
            f"{_place(d)} has parameters of shape {at_zero.shape}. Give each as one number, or as "
            f"one per state, of shape ({n_states},)."
        )
    if np.isnan(at_zero).any():
        raise InputError(f"{_place(d)} is NaN. Give finite parameters, and a scale above 0.")
    return Continuous(density, layout.low[d], layout.high[d], layout.dtype)


def _point(entry: Answer, d: int, n_states: int, layout: ActionLayout) -> Point:
    if not _is_numeric_array(entry) or entry.shape != (n_states,):
        raise InputError(
            f"{_place(d)} does not fit {layout.space}. Return a density, such as "
            "scipy.stats.norm(...), or the actions themselves as a NumPy array of shape "
            f"({n_states},)."
        )
    actions = np.clip(entry, layout.low[d], layout.high[d]).astype(layout.dtype)
    finite = np.isfinite(actions)
    if not finite.all():
        row = int(np.argmin(finite))
        raise InputError(f"{_place(d)} has {entry[row]} in row {row}. Return finite actions.")
    return Point(actions.astype(np.float64))


def _is_numeric_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _place(d: int) -> str:
    return f"The policy's answer for factor {d}"
