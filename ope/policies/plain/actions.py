"""Read what a function, an array or a classifier calls an action: a number, or a label.

Axes: B states, Z distinct choices, S logged rows, D factors.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show, show_all, suggest
from ope.policies.answers import Answer
from ope.policies.distributions import Categorical
from ope.policies.plain.entries import sub_actions
from ope.policies.source import Source
from ope.spaces import ActionLayout, Array, Space

# Without a stored space, whole numbers that span more than this are ids or amounts.
_MAX_IMPLIED_ACTIONS = 10_000
GIVE_THE_SPACE = "Load the log with action_space=... (--actions)."


@dataclass(frozen=True, eq=False)
class Actions:
    """What is known of the sub-actions that a policy is to choose."""

    factors: tuple[str, ...]
    discrete: bool
    space: Space | None
    logged: Array | None  # (S, D)
    labels: Mapping[str, tuple[str, ...]]  # by factor
    unordered: frozenset[str]  # the factors whose labels are merely those that were logged
    part: int | None = None  # the factor's position, if this is one of several policies

    @classmethod
    def of(cls, source: Source) -> Self:
        space, logged, names = source.action_space, source.actions, source.names
        if space is not None:
            layout = ActionLayout.of(space)
            factors, discrete = names.factors or layout.names, layout.discrete
        else:
            assert logged is not None  # only a log can lack a space
            factors = names.factors
            discrete = bool((logged == np.rint(logged)).all())
        return cls(factors, discrete, space, logged, names.labels, names.unordered)

    def __len__(self) -> int:
        return len(self.factors)

    def only(self, d: int) -> Self:
        """Those of factor d."""
        space: Space | None = None
        if self.layout is not None and self.discrete:
            space = spaces.Discrete(self.layout.sizes[d], start=self.layout.low[d])
        elif self.layout is not None:
            space = spaces.Box(self.layout.low[[d]], self.layout.high[[d]], dtype=np.float64)
        logged = None if self.logged is None else self.logged[:, [d]]
        return replace(self, factors=(self.factors[d],), space=space, logged=logged, part=d)

    @cached_property
    def layout(self) -> ActionLayout | None:
        return None if self.space is None else ActionLayout.of(self.space)

    @property
    def are_counted(self) -> bool:
        """Whether the number of actions is known, from the space or from full lists of labels."""
        listed = set(self.labels) - self.unordered
        return self.space is not None or listed >= set(self.factors)

    def values(self, action: Any) -> tuple[float, ...]:
        """(D,) the environment's values for one whole action."""
        entries = self.entries(action)
        return tuple(self.value(entry, d) for d, entry in enumerate(entries))

    def entries(self, action: Any) -> list[Any]:
        """(D,) the sub-actions of one whole action, as they were given."""
        entries = sub_actions(action, self.factors, self.space)
        if len(entries) != len(self):
            raise InputError(
                f"That is {len(entries)} sub-actions, not {len(self)} ({show_all(self.factors)}). "
                f"{self.on_miscount()}"
            )
        return entries

    def on_miscount(self) -> str:
        """The remedy for a policy that chooses too many sub-actions, or too few."""
        if self.part is not None:
            return (
                "In a list or dict, each entry chooses one factor from the whole observation. To "
                "rank whole policies, use ope.compare."
            )
        if len(self) > 1:
            return (
                "Give one per factor. Policies for single factors go in a list, as in "
                "ope.evaluate(logs, [f, g]) or ope.compare(logs, {'rule': [f, g]})."
            )
        return "Give the action itself. For probabilities, use an array or a distribution method."

    def value(self, entry: Any, d: int) -> float:
        """The environment's value for one sub-action of factor d."""
        factor = self.factors[d]
        if factor in self.labels:
            start = 0 if self.layout is None else int(self.layout.low[d])
            return start + self._place_among_labels(entry, factor, start)
        if not (isinstance(entry, Real | np.bool_) and math.isfinite(entry)):
            raise InputError(f"The actions of {show(factor)} are numbers, not {show(entry)}.")
        number = float(entry)
        if not self.discrete:
            return number
        if not number.is_integer():
            advice = "" if self.space is not None else f" If they need not be: {GIVE_THE_SPACE}"
            raise InputError(
                f"The actions of {show(factor)} are whole numbers, not {show(entry)}.{advice}"
            )
        if self.layout is not None and not self.layout.low[d] <= number <= self.layout.high[d]:
            raise InputError(
                f"The actions of {show(factor)} go from {self.layout.low[d]} to "
                f"{self.layout.high[d]}, which leaves out {show(entry)}."
            )
        return int(number)

    def _place_among_labels(self, entry: Any, factor: str, start: int) -> int:
        """A number is an action's own, unless some labels are numbers themselves."""
        names = self.labels[factor]
        text = str(entry).strip()
        if text in names:
            return names.index(text)
        numbers = [_as_number(name) for name in names]
        if isinstance(entry, Real | np.bool_):
            if float(entry) in numbers:
                return numbers.index(float(entry))
            are_words = all(number is None for number in numbers)
            is_action = float(entry) - start in range(len(names))
            if are_words and is_action and factor not in self.unordered:
                return int(float(entry)) - start
        raise InputError(
            f"The actions of {show(factor)} are {show_all(names)}, not {show(entry)}."
            f"{suggest(text, names)} Give one of these labels. {self.list_the_labels(factor)}"
        )

    def list_the_labels(self, factor: str) -> str:
        key = "action" if self.part is None and self.factors == ("0",) else factor
        return (
            f"To add labels, or to number them, load the log with labels={{{show(key)}: [...]}} "
            "(--labels)."
        )

    def refuse_two_readings(self, chosen: Iterable[Any]) -> None:
        """Under the labels 1, 2 and 3, a policy that takes only 1 and 2 may count from 0."""
        by_action = [self.entries(action) for action in chosen]
        for d, factor in enumerate(self.factors):
            if factor not in self.labels or factor in self.unordered:
                continue
            names = self.labels[factor]
            entries = {entries[d] for entries in by_action}
            if not all(isinstance(entry, Real) and entry in range(len(names)) for entry in entries):
                continue
            numbers = [_as_number(name) for name in names]
            for entry in entries:
                counted = names[int(entry)]
                if _as_number(counted) != entry and entry in numbers:
                    raise InputError(
                        f"The policy takes the action {show(entry)} for {show(factor)}, which may "
                        f"be that label, or {show(counted)} if it counts the labels from 0. Give "
                        f"labels as text: {show(names[numbers.index(entry)])} or {show(counted)}."
                    )

    def space_holding(self, chosen: Sequence[Array]) -> Space:
        """The space, or for a log without one, the least that holds its actions and these.

        `chosen` has some values for each factor. A policy that gives all other actions probability
        0 is worth the same however many there are.
        """
        if self.space is not None:
            return self.space
        if not self.discrete:
            return spaces.Box(-np.inf, np.inf, (len(self),), np.float64)
        assert self.logged is not None
        starts, sizes = [], []
        for d, factor in enumerate(self.factors):
            logged = self.logged[:, d]
            last_label = len(self.labels.get(factor, ())) - 1
            low = int(min(0, logged.min(), chosen[d].min(initial=0)))
            high = int(max(last_label, logged.max(), chosen[d].max(initial=0)))
            if high - low >= _MAX_IMPLIED_ACTIONS and factor not in self.labels:
                raise InputError(
                    f"The actions of {show(factor)} go from {low:,} to {high:,}, and the log does "
                    f"not say which exist. {GIVE_THE_SPACE} {self.list_the_labels(factor)}"
                )
            starts.append(low)
            sizes.append(high - low + 1)
        return spaces.MultiDiscrete(sizes, start=starts)


def certain_choice(values: Array, rows: Array, layout: ActionLayout) -> list[Answer]:
    """The answer that takes, in each of B states, the row (B,) of the (Z, D) values."""
    if not layout.discrete:
        return list(values[rows].astype(np.float64).T)
    outside = (values < layout.low) | (values > layout.high)
    if outside.any():  # only a space that was implied can be too small
        raise InputError(
            f"The policy takes the action {show(values[outside][0])}, which the log neither took "
            f"nor lists. {GIVE_THE_SPACE}"
        )
    answer = []
    for positions, size in zip(layout.positions(values).T, layout.sizes, strict=True):
        taken, places = np.unique(positions, return_inverse=True)
        one_hot = np.equal.outer(taken, np.arange(size)).astype(np.float64)
        answer.append(Categorical(one_hot, places[rows]))
    return answer


def _as_number(label: str) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None
