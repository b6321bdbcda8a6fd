"""A log's variables, coded once, and a sample of it that the checks can afford."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.sampling import sampling_of
from ope.spaces import ActionLayout, Array, Tree, map_tree
from ope.structure.blanks import carried_forward
from ope.structure.numbered import state_coding
from ope.structure.parents import Option, Rows, each_alone
from ope.structure.variables import (
    ALL_ABSTRACTIONS,
    ALL_ACTIONS,
    STEP,
    WEIGHT,
    Coding,
    Frame,
    Key,
    Variable,
    columns,
)

# Past so many, a factor's actions are coded by those that were seen.
MAX_ACTIONS = 4096
# Up to this horizon, each step is a level of its own.
_MAX_DISCRETE_STEPS = 32
# An abstraction's columns are also tried in pairs with the action, if it has no more than these.
_MAX_PAIRED_COLUMNS = 2
# With fewer factors, a sum over them would show little that each does not.
_MIN_FACTORS_FOR_TOTALS = 3


@dataclass(frozen=True, eq=False)
class EncodedLog:
    """A log's S steps as variables: abstractions, actions, their totals, and the step itself."""

    log: Episodes
    codings: dict[Key, Coding]
    frame: Frame

    @property
    def rows(self) -> Rows:
        return Rows(self.frame, self.log.row_episodes)

    @cached_property
    def actions(self) -> list[Key]:
        """Each factor's action."""
        return [Key("action", d) for d in range(len(self.log.factors))]

    def view(self, d: int) -> list[Key]:
        """Factor d's view of the state: the columns of its abstraction that vary."""
        return list(self._views[d])

    @cached_property
    def _views(self) -> list[list[Key]]:
        views: list[list[Key]] = [[] for _ in self.log.factors]
        for key, column in self.frame.items():
            if key.role == "abstraction" and column.size > 1:
                views[key.factor].append(key)
        return views

    def options(self, d: int) -> list[Option]:
        """Factor d's variables as possible parents: each alone, and in pairs with its action."""
        view = self.view(d)
        action = Key("action", d)
        options = each_alone([*view, action])
        if len(view) <= _MAX_PAIRED_COLUMNS:
            options += [(key, action) for key in view]
        return options

    @cached_property
    def totals(self) -> list[Key]:
        """The sums over factors that are in the frame."""
        return [key for key in (ALL_ABSTRACTIONS, ALL_ACTIONS) if key in self.frame]

    @cached_property
    def is_last(self) -> Array:
        """(S,) whether the row ends its episode."""
        return np.asarray(np.roll(self.log.row_steps, -1) == 0)

    @cached_property
    def is_before_limit(self) -> Array:
        """(S,) whether the row comes before the longest episode's last step."""
        return np.asarray(self.log.row_steps < self.log.lengths.max() - 1)

    @cached_property
    def before_limit(self) -> Array:
        """The rows before the longest episode's last step. Only there can an end be early."""
        return np.flatnonzero(self.is_before_limit)

    @property
    def next_rows(self) -> Array:
        """(S,) where each row's successor lies, among the S rows followed by the N final states."""
        rows = np.arange(1, self.log.n_steps + 1)
        rows[self.is_last] = self.log.n_steps + np.arange(len(self.log))
        return rows


@cached
def encoded(log: Episodes) -> EncodedLog:
    codings: dict[Key, Coding] = {}
    frame: Frame = {}

    def add(key: Key, values: Array, coding: Coding | None = None) -> None:
        codings[key] = coding or Coding.of(values)
        frame[key] = encode_column(codings[key], values, log)

    logged = columns("abstraction", log.abstractions)
    for key, visited in columns("abstraction", with_final(log, "abstractions")).items():
        add(key, logged[key].astype(visited.dtype, copy=False), state_coding(visited, log))
    for d, values in enumerate(log.actions.T):
        add(Key("action", d), values, _action_coding(log, d))
    if log.lengths.max() <= _MAX_DISCRETE_STEPS:
        add(STEP, log.row_steps)
    else:
        add(STEP, log.row_steps + 0.5)  # so many fractions are coded as continuous
    if len(log.factors) >= _MIN_FACTORS_FOR_TOTALS:
        for key, values in totals(frame, len(log.factors)).items():
            add(key, values)
    return EncodedLog(log, codings, frame | weight_column(log))


def weight_column(log: Episodes) -> Frame:
    """What a frame of the log's rows needs for its tables to follow the sample weights."""
    if log.sample_weights is None:
        return {}
    return {WEIGHT: Variable.of_numbers(sampling_of(log).row_weights(log.row_episodes))}


def encode_column(coding: Coding, values: Array, log: Episodes) -> Variable:
    """A blank is a level of a discrete column. In a continuous one, the last known value stays."""
    return coding.encode(values if coding.discrete else carried_forward(values, log))


def totals(frame: Frame, n_factors: int) -> dict[Key, Array]:
    """(S,) the sums of the factors' first abstraction columns and of their actions, if present."""
    sums = {}
    for total, role in ((ALL_ABSTRACTIONS, "abstraction"), (ALL_ACTIONS, "action")):
        keys = [Key(role, d) for d in range(n_factors)]
        if all(key in frame for key in keys):
            sums[total] = np.asarray(sum(frame[key].numbers for key in keys))
    return sums


def with_final(log: Episodes, name: Literal["obs", "abstractions"]) -> Tree:
    """The S logged values, followed by the N final ones if the log has them."""
    logged = getattr(log, name)
    final = getattr(log, f"final_{name}")
    if logged is None or final is None:
        return logged
    return map_tree(lambda *both: np.concatenate(both), logged, final)


class Sample(NamedTuple):
    """Some of a log's episodes."""

    log: Episodes
    rows: Array | slice  # where their steps lie in the whole log


@cached
def sample(log: Episodes, n_steps: int) -> Sample:
    """Whole episodes, drawn at random, with about `n_steps` steps in all."""
    if log.n_steps <= n_steps:
        return Sample(log, slice(None))
    n_episodes = max(len(log) * n_steps // log.n_steps, 1)
    chosen = np.sort(np.random.default_rng(0).choice(len(log), n_episodes, replace=False))
    taken = log.take(chosen)
    return Sample(taken, np.repeat(log.starts[chosen], taken.lengths) + taken.row_steps)


def _action_coding(log: Episodes, d: int) -> Coding:
    """A discrete factor gets a code for every action in its range, whether or not it was taken."""
    actions = log.actions[:, d]
    if log.kinds[d] != "discrete":
        return Coding.continuous(actions)
    if log.action_space is None:
        low, high = actions.min(), actions.max()
    else:
        layout = ActionLayout.of(log.action_space)
        low, high = layout.low[d], layout.high[d]
    if high - low >= MAX_ACTIONS:
        return Coding(discrete=True, points=np.unique(actions))
    return Coding(discrete=True, points=np.arange(low, high + 1))
