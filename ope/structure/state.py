"""The logged state as a few core variables, from which all its other columns are derived.

Observations and abstractions often repeat each other. A model that drew each column on its own
would show the target states that cannot exist. Axes: S logged rows, N episodes, B states, C cells.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ope.errors import MissingData
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.magnitudes import why_out_of_range
from ope.spaces import Array, Tree, leaves, map_tree
from ope.structure.encoded import EncodedLog, encode_column, encoded, with_final
from ope.structure.numbered import state_coding
from ope.structure.parents import ROWS_PER_COEFFICIENT, Rows
from ope.structure.tables import Table
from ope.structure.variables import (
    STEP,
    Coding,
    Frame,
    Key,
    Variable,
    columns,
    distinct,
    take,
    width,
)
from ope.structure.window import Update, added_variables

MAX_COLUMNS = 256
# A rule is tried on so many rows first, on which most false ones fail.
_TRIAL_ROWS = 400
# A lookup on k variables is tried if their levels make at most this times k⁴ combinations.
# The more variables there are, the fewer of their combinations tend to occur.
_MAX_COMBINATIONS = 1e6
# A line may miss by this share of the largest value, which allows for float32.
_LINE_TOLERANCE = 1e-5


class Lookup(NamedTuple):
    """A column that is a function of discrete core variables."""

    table: Table  # without its rows, as it only locates new ones
    values: Array  # (C,)

    @property
    def sources(self) -> list[Key]:
        return list(self.table.parents)

    def of(self, frame: Frame, n_rows: int) -> Array:
        """(B,) the column, given the core variables."""
        return self.values[self.table.locate(frame, n_rows).cells]


class Line(NamedTuple):
    """A column that is a continuous core variable, perhaps rescaled."""

    source: Key
    slope: float
    intercept: float

    @property
    def sources(self) -> list[Key]:
        return [self.source]

    def of(self, frame: Frame, n_rows: int) -> Array:
        """(B,) the column, given the core variables."""
        return self.slope * frame[self.source].numbers + self.intercept


class StateTrees(NamedTuple):
    """B states as a policy sees them, shaped like the log's. Each is None if the log has none."""

    masks: Array | None
    obs: Tree
    abstractions: tuple[Array, ...] | None


@dataclass(frozen=True, eq=False)
class StateVariables:
    """Every column of a log's state, as either a core variable or a function of those."""

    encoded: EncodedLog
    codings: dict[Key, Coding]  # of the core variables
    derived: dict[Key, Lookup | Line]
    # The core variables in the S rows. Those whose final values are logged have N more rows.
    visited: Frame
    has_final: bool  # whether all the core variables have their final values
    updates: dict[Key, Update] = field(default_factory=dict)  # of a window's core variables

    @property
    def core(self) -> list[Key]:
        return list(self.codings)

    @cached_property
    def rows(self) -> Rows:
        """The S rows, with the core variables beside those of the encoded log."""
        return self.encoded.rows.adding(take(self.visited, slice(self.encoded.log.n_steps)))

    @cached_property
    def frame(self) -> Frame:
        """The rows' variables, with a level for every step however many there are."""
        log = self.encoded.log
        return self.rows.frame | {STEP: Variable(log.row_steps, int(log.lengths.max()))}

    def name(self, key: Key) -> str:
        """A variable, for a sentence."""
        if key in self.updates:  # only a change is ever predicted, and that is its origin's move
            return self.name(self.updates[key].origins[0])
        if key.role != "abstraction":
            whole = "observation" if key.role == "obs" else key.role
            return f"entry {key.column} of the {whole}"
        abstraction = f"the abstraction of {self.encoded.log.factors[key.factor]!r}"
        if len(self.encoded.view(key.factor)) > 1:
            return f"entry {key.column} of {abstraction}"
        return abstraction

    def sources(self, key: Key) -> list[Key]:
        """The core variables behind a column."""
        return self.derived[key].sources if key in self.derived else [key]

    def view(self, *factors: int) -> list[Key]:
        """The core variables behind these factors' abstractions, and a window's on their past."""
        keys = []
        for d in factors:
            for key in self.encoded.view(d):
                keys += self.sources(key)
        own = {*keys, *(Key("action", d) for d in factors)}
        keys += [key for key, update in self.updates.items() if own.intersection(update.origins)]
        return distinct(keys)

    @property
    def has_narrow_views(self) -> bool:
        """Whether some abstraction leaves out part of the state. Copies of it all say nothing."""
        log = self.encoded.log
        views = (self.view(d) for d in range(len(log.factors)))
        return log.abstractions is not None and any(len(view) < len(self.core) for view in views)

    def column(self, key: Key, frame: Frame, n_rows: int) -> Array:
        """(B,) the values of any column, given the core variables."""
        if key in self.derived:
            return self.derived[key].of(frame, n_rows)
        return self.codings[key].decode(frame[key])

    def trees(self, frame: Frame, n_rows: int) -> StateTrees:
        """The whole of B states, given their core variables."""
        log = self.encoded.log
        abstractions = None
        if log.abstractions is not None:
            abstractions = tuple(
                self._tree(Key("abstraction", d), logged, frame, n_rows)
                for d, logged in enumerate(log.abstractions)
            )
        return StateTrees(
            masks=self._tree(Key("mask"), log.masks, frame, n_rows),
            obs=self._tree(Key("obs"), log.obs, frame, n_rows),
            abstractions=abstractions,
        )

    def _tree(self, whole: Key, logged: Tree, frame: Frame, n_rows: int) -> Tree:
        """B rows of the columns of `whole`, in the nesting, shapes and dtypes of `logged`."""
        keys = (Key(whole.role, whole.factor, column) for column in itertools.count())

        def rebuild(leaf: Array) -> Array:
            shape = leaf.shape[1:]
            by_column = np.empty((math.prod(shape), n_rows), leaf.dtype)
            for column in by_column:
                values = self.column(next(keys), frame, n_rows)
                if values.dtype.kind == "f" and leaf.dtype.kind != "f":
                    values = values.round()
                column[:] = values
            return by_column.T.reshape(n_rows, *shape)

        return map_tree(rebuild, logged)


@cached
def why_opaque(log: Episodes) -> str | None:
    """Why the logged state cannot be taken apart into variables, if it cannot."""
    trees = (log.obs, log.abstractions, log.masks)
    for _, leaf in leaves(trees):
        if leaf.dtype == object and not isinstance(leaf.flat[0], str):
            return "The logged state is not made of numbers and labels."
    if width(trees) > MAX_COLUMNS:
        return f"The logged state has {width(trees):,} columns, over the limit of {MAX_COLUMNS}."
    return why_out_of_range(log)


@cached
def state_of(log: Episodes) -> StateVariables:
    """Go through the columns in turn. One is core unless it follows from those before it."""
    reason = why_opaque(log)
    if reason:
        raise MissingData(reason)
    encoded_log = encoded(log)
    all_columns = (
        columns("abstraction", with_final(log, "abstractions"))
        | columns("obs", with_final(log, "obs"))
        | columns("mask", log.masks)
    )
    codings: dict[Key, Coding] = {}
    derived: dict[Key, Lookup | Line] = {}
    visited: Frame = {}
    for key, values in all_columns.items():
        rule = _derive(values, visited)
        if rule is None:
            codings[key] = encoded_log.codings.get(key) or state_coding(values, log)
            visited[key] = encode_column(codings[key], values, log)
        else:
            derived[key] = rule
    has_final = bool(visited) and all(len(core.codes) > log.n_steps for core in visited.values())
    updates = {}
    for key, added in added_variables(encoded_log, codings, visited, has_final).items():
        codings[key], visited[key], updates[key] = added
    return StateVariables(encoded_log, codings, derived, visited, has_final, updates)


def _derive(values: Array, core: Frame) -> Lookup | Line | None:
    """How a column follows from the core variables found so far, if it does."""
    n_rows = min([len(values)] + [len(column.codes) for column in core.values()])
    values = values[:n_rows]
    if any(len(column.codes) > n_rows for column in core.values()):
        core = take(core, slice(n_rows))
    return _find_lookup(values, core) or _find_line(values, core)


def _find_lookup(values: Array, core: Frame) -> Lookup | None:
    discrete = [key for key, column in core.items() if column.is_discrete]
    trial = values[:_TRIAL_ROWS]
    for keys in _source_sets(discrete):
        if len(keys) == 1:  # there are many of these, and they need no table
            may_fit = _is_function_of(trial, core[keys[0]])
        else:
            may_fit = _fit_lookup(trial, core, keys) is not None
        if not may_fit:
            continue
        lookup = _fit_lookup(values, core, keys)
        if lookup is None:
            continue
        # With a cell for nearly every row, anything would look like a function.
        if len(keys) <= 1 or lookup.table.n_cells * ROWS_PER_COEFFICIENT <= len(values):
            return lookup
    return None


def _source_sets(discrete: list[Key]) -> Iterator[list[Key]]:
    """What a column may be a function of: nothing, one variable, one factor's, or all of them."""
    yield []
    for key in discrete:
        yield [key]
    by_whole = defaultdict(list)
    for key in discrete:
        by_whole[key.role, key.factor].append(key)
    by_factor = {factor: keys for (_, factor), keys in by_whole.items()}
    for keys in (*by_factor.values(), discrete):
        if len(keys) > 1:
            yield keys


def _is_function_of(values: Array, source: Variable) -> bool:
    """Whether the values follow from a discrete variable's first rows."""
    codes = source.codes[: len(values)]
    by_level = np.empty(source.size, values.dtype)
    by_level[codes] = values
    return bool((by_level[codes] == values).all())


def _fit_lookup(values: Array, core: Frame, keys: list[Key]) -> Lookup | None:
    """The values as a function of these variables' first rows, if they are one."""
    n_combinations = math.prod(float(core[key].size) for key in keys)
    if n_combinations > _MAX_COMBINATIONS * max(len(keys), 1) ** 4:
        return None
    frame = {key: core[key].take(slice(len(values))) for key in keys}
    table = Table.of_keys(frame, keys, len(values))
    by_cell = table.one_per_cell(values)
    if not (by_cell[table.cells] == values).all():
        return None
    return Lookup(replace(table, cells=table.cells[:0].copy(), frame={}), by_cell)


def _find_line(values: Array, core: Frame) -> Line | None:
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    for key, source in core.items():
        if source.is_discrete:
            continue
        if _fit_line(values[:_TRIAL_ROWS], source.numbers[:_TRIAL_ROWS], key) is None:
            continue
        line = _fit_line(values, source.numbers, key)
        if line is not None:
            return line
    return None


def _fit_line(y: Array, x: Array, source: Key) -> Line | None:
    """The line through the points of least and greatest x, if all the others lie on it."""
    low, high = x.argmin(), x.argmax()
    slope = (float(y[high]) - float(y[low])) / (x[high] - x[low] or 1)
    intercept = float(y[low]) - slope * x[low]
    errors = np.abs(slope * x + intercept - y)
    if errors.max() <= _LINE_TOLERANCE * np.abs(y).max():
        return Line(source, slope, intercept)
    return None
