"""A function from one observation to an action. Axes: B states, Z distinct ones, D factors."""

import random
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from xxhash import xxh3_128_digest

from ope.errors import InputError, show
from ope.policies.answers import Answer
from ope.policies.plain.actions import Actions, certain_choice
from ope.policies.plain.labeled import observed_labels, with_labels
from ope.policies.plain.watched import warn_if_compared_with_text
from ope.policies.protocol import Batch
from ope.policies.source import Source
from ope.spaces import ActionLayout, Array, Tree, leaves, map_tree, take_rows

Function: TypeAlias = Callable[[Any], Any]
Action: TypeAlias = tuple[float, ...]  # (D,) values

_MAX_REMEMBERED = 2**18
# A state with more bytes than this is remembered by its hash.
_MAX_KEY_BYTES = 64
# The first states are asked about again this many times in all. A function that strays one time in
# ten gets through with a chance of 1e-6.
_FIRST_REPEATS = 128
# States that come later get this many repeats each, until they too have had `_FIRST_REPEATS`.
_LATER_REPEATS = 8
# However many states there are, one in this many is asked about again.
_SPOT_CHECK = 10
# For a function that was seen to draw random numbers, which it may or may not act on.
_SUSPECT_REPEATS = 20_000
# Repeats alternate with this many earlier states, so that a memory of the last call shows.
_N_EARLIER = 4
# In so many states, a further call watches for a comparison of a number with text.
_N_WATCHED = 256


class FunctionPolicy:
    """The function on one log or environment. It is asked once in each distinct state."""

    def __init__(self, function: Function, source: Source, actions: Actions) -> None:
        self._function = function
        self._actions = actions
        self._labels = observed_labels(source.names.obs_labels)
        self._name = str(getattr(function, "__name__", type(function).__name__))
        self._known: dict[Hashable, Action] = {}
        self._earlier: list[tuple[Tree, Action]] = []  # a few observations, and its answers
        self._later_repeats_left = _FIRST_REPEATS
        self._watched_left = _N_WATCHED if source.names.obs_columns else 0  # only for a table
        self._may_draw = False  # whether it is known to use random numbers and not act on them
        self._refusal: str | None = None  # kept, since a caller may swallow the first error

        chosen = np.empty((0, len(actions)))
        if source.sample is not None and (actions.space is None or actions.labels):
            obs = source.sample(None).obs
            chosen, _ = self._choose(obs)
            if actions.labels:
                actions.refuse_two_readings(self._one_of_each(obs))
        self.action_space = actions.space_holding(list(chosen.T))
        self.description = f"the function {self._name}"
        self._layout = ActionLayout.of(self.action_space)

    def distribution(self, batch: Batch) -> list[Answer]:
        values, rows = self._choose(batch.obs)
        return certain_choice(values, rows, self._layout)

    def _choose(self, obs: Tree) -> tuple[Array, Array]:
        """(Z, D) the actions in the distinct states, and (B,) each state's row among them."""
        if self._refusal is not None:
            raise InputError(self._refusal)
        rows, keys = pd.factorize(_keys(obs))
        examples = np.empty(len(keys), int)  # (Z,) a row of the batch for each
        examples[rows] = np.arange(len(rows))
        new = [z for z, key in enumerate(keys) if key not in self._known]
        found: dict[Hashable, Action] = {}
        if new:
            states = with_labels(take_rows(obs, examples[new]), self._labels)
            answers = self._ask_and_check(states, len(new))
            found = dict(zip(keys[new], answers, strict=True))
        values = np.array([found.get(key) or self._known[key] for key in keys])
        if len(self._known) < _MAX_REMEMBERED:
            self._known.update(found)
        return values, rows

    def _one_of_each(self, obs: Tree) -> list[Any]:
        """Each distinct action in these states, as the function writes it."""
        values, rows = self._choose(obs)
        _, firsts = np.unique(values[rows], axis=0, return_index=True)
        states = with_labels(take_rows(obs, firsts), self._labels)
        return [self._function(_observation(states, row)) for row in range(len(firsts))]

    def _ask_and_check(self, obs: Tree, n_states: int) -> list[Action]:
        """The actions in new states. Some are asked about again, in another order."""
        generators_before = _generator_states(self._function)
        answers = [self._ask(obs, row) for row in range(n_states)]
        has_drawn = _generator_states(self._function) != generators_before

        n_repeats = self._n_repeats(n_states, has_drawn)
        rng = np.random.default_rng(0)
        # The first call is among them, since a function with memory may treat it apart.
        rows = [0, *(1 + rng.permutation(n_states - 1))][:n_repeats]
        cases = [(take_rows(obs, slice(row, row + 1)), answers[row]) for row in rows]
        candidates = cases + self._earlier
        for i in rng.permutation(n_repeats):
            self._ask_again(*candidates[i % len(candidates)])
        self._earlier = (self._earlier + cases)[:_N_EARLIER]

        for row in range(min(n_states, self._watched_left)):
            warn_if_compared_with_text(self._function, _observation(obs, row))
            self._watched_left -= 1
        return answers

    def _n_repeats(self, n_states: int, has_drawn: bool) -> int:
        if has_drawn and not self._may_draw:
            self._may_draw = True
            return _SUSPECT_REPEATS
        if not self._earlier:
            return max(_FIRST_REPEATS, n_states // _SPOT_CHECK)
        n_repeats = min(_LATER_REPEATS * n_states, self._later_repeats_left)
        self._later_repeats_left -= n_repeats
        return max(n_repeats, n_states // _SPOT_CHECK)

    def _ask_again(self, obs: Tree, first: Action) -> None:
        """`obs` is a batch of one state."""
        second = self._ask(obs, 0)
        if second != first:
            self._refusal = (
                f"The function {self._name} chose {show(list(first))} and then "
                f"{show(list(second))} for the observation {show(_observation(obs, 0))}, so it is "
                "random or has memory. Its draws cannot stand in for its probabilities. Give "
                "those: as an array (states, actions), or from a method distribution(batch) that "
                "returns [probabilities (B, A)], with has_memory = True if need be. For a rule "
                "that explores, pass the rule alone: ope.as_policy(rule, epsilon=0.1)."
            )
            raise InputError(self._refusal)

    def _ask(self, obs: Tree, row: int) -> Action:
        try:
            action = self._function(_observation(obs, row))
        except Exception as error:  # the user's code can raise anything
            raise InputError(
                f"The function {self._name} failed on the observation "
                f"{show(_observation(obs, row))} ({type(error).__name__}: {error}). It is given "
                "one whole observation, and must return an action."
            ) from error
        try:
            return self._actions.values(action)
        except InputError as error:
            raise InputError(
                f"The function {self._name} returned {show(action)} for the observation "
                f"{show(_observation(obs, row))}. {error}"
            ) from None


def _observation(obs: Tree, row: int) -> Tree:
    """One state as an environment shows it. It is a copy, which the function may change."""

    def entry(leaf: Array) -> object:
        if leaf.ndim > 1:
            return leaf[row].copy()
        # NumPy's small integers overflow, and its True + True is True.
        return leaf[row].item() if leaf.dtype.kind in "biu" else leaf[row]

    return map_tree(entry, obs)


def _keys(obs: Tree) -> Array:
    """(B,) bytes that are equal where the states are."""
    parts = []  # (B, bytes) each
    for _, leaf in leaves(obs):
        if leaf.dtype.hasobject:
            digests = [xxh3_128_digest(repr(row).encode()) for row in leaf.tolist()]
            leaf = np.frombuffer(b"".join(digests), np.uint8).reshape(len(leaf), -1)
        parts.append(np.ascontiguousarray(leaf).reshape(len(leaf), -1).view(np.uint8))
    joined = np.hstack(parts)
    if joined.shape[1] > _MAX_KEY_BYTES:
        return np.array([xxh3_128_digest(row.data) for row in joined], object)
    return joined.view(f"V{joined.shape[1]}")[:, 0].astype(object)


def _generator_states(function: Function) -> list[object]:
    """Of the global random generators, and of those that the function names."""
    states = [random.getstate(), _legacy_state(np.random)]
    for value in _named_by(function):
        if isinstance(value, np.random.Generator):
            states.append(repr(value.bit_generator.state))
        elif isinstance(value, np.random.RandomState):
            states.append(_legacy_state(value))
        elif type(value) is random.Random:
            states.append(value.getstate())
    return states


def _legacy_state(generator: Any) -> object:
    state = generator.get_state(legacy=False)["state"]
    return [np.asarray(part).tobytes() for part in state.values()]


def _named_by(function: Any) -> Iterator[object]:
    """Its bound arguments, its object's attributes, and the outer variables that it uses."""
    if isinstance(function, partial):
        yield from (*function.args, *function.keywords.values())
        function = function.func
    owner = getattr(function, "__self__", function)
    yield from getattr(owner, "__dict__", {}).values()
    if hasattr(function, "__code__"):
        yield from (function.__globals__.get(name) for name in function.__code__.co_names)
        yield from function.__defaults__ or ()
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                yield cell.cell_contents
