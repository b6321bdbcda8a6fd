"""Arrays with a row for each step, and what each one means."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from ope.errors import InputError, show
from ope.logs.table.cells import Cells
from ope.logs.table.column_groups import ColumnGroup
from ope.logs.table.header import resolve_header
from ope.logs.table.metadata import Metadata
from ope.logs.table.names import ColumnMap, Matches, Name, match_columns, option
from ope.logs.table.read import Table
from ope.logs.table.write import list_column
from ope.spaces import Array, Tree, leaves, map_tree

# A format's own array for each of our column names. `obs` and `next_obs` may have a tree of them.
Roles: TypeAlias = dict[str, Tree]

# The columns that may have several numbers in a row.
_WIDE_STEMS = ("action", "obs", "next_obs", "abstraction", "next_abstraction", "mask")
# A user's choice of one of these overrules the format's own array for any that it lists.
_OVERRULES = {
    "action": ("action",),
    "obs": ("obs", "next_obs"),
    "next_obs": ("next_obs",),
    "behavior_prob": ("behavior_prob", "behavior_logprob"),
    "behavior_logprob": ("behavior_prob", "behavior_logprob"),
}


@dataclass(frozen=True, eq=False)
class ArrayLog:
    arrays: dict[str, Array]  # (S, ...) by their names in the source
    roles: Roles
    columns: ColumnMap | None = None  # the user's option
    place: Callable[[int], str] = "row {}".format
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    from_file: bool = True  # whether a message may offer the options of `load`

    @cached_property
    def matches(self) -> Matches:
        return match_arrays(list(self.arrays), self.roles, self.columns)

    @property
    def n_rows(self) -> int:
        return len(next(iter(self.arrays.values())))

    def name_of(self, ours: str) -> str | None:
        """The name of the array for one of our columns, if it has one."""
        return self.matches.columns.get(Name(ours))

    def declines(self, ours: str) -> bool:
        """Whether the user mapped one of our columns to None."""
        return Name(ours) in self.matches.specified and self.name_of(ours) is None

    def cells(self, name: str) -> Cells:
        return Cells({name: _series(self.arrays[name])}, self.place)

    def flags(self, ours: str) -> Array:
        """(S,) bool for "terminated" or "truncated"; all False if there is no such array."""
        name = self.name_of(ours)
        if name is None:
            return np.zeros(self.n_rows, bool)
        cells = self.cells(name)
        with cells.converting():
            return cells.flags(name)

    def how_to_leave_out(self, ours: str, name: str) -> str:
        return f"pass {option(ours, None)}" if self.from_file else f"leave out {show(name)}"

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def doubting(self, doubt: str) -> Self:
        return replace(self, doubts=(*self.doubts, doubt))

    def take(self, rows: Array | slice) -> Self:
        """Some rows, whose errors still name their places in the source."""
        place = self.place
        positions = range(self.n_rows)[rows] if isinstance(rows, slice) else rows
        arrays = {name: values[rows] for name, values in self.arrays.items()}
        return replace(self, arrays=arrays, place=lambda row: place(positions[row]))


def match_arrays(names: Sequence[str], roles: Roles, columns: ColumnMap | None) -> Matches:
    """The array for each of our columns: by the user's option, the format's roles, or its name."""
    return match_columns(names, _column_map(_standing(names, roles, columns), columns))


def _standing(names: Sequence[str], roles: Roles, columns: ColumnMap | None) -> Roles:
    """The roles whose arrays are there, and which the user's option does not overrule."""
    overruled: set[str] = set()
    chosen = match_columns(names, columns).specified
    for name in chosen:
        overruled.update(_OVERRULES.get(name.stem, [str(name)]))
    if "behavior_prob" in overruled:
        overruled.update(ours for ours in roles if ours.startswith("behavior_prob_"))
    present = set(names)
    standing = {}
    for ours, tree in roles.items():
        theirs = _names_in(tree)
        if theirs and present.issuperset(theirs) and ours not in overruled:
            standing[ours] = tree
    return standing


def _column_map(roles: Roles, columns: ColumnMap | None) -> ColumnMap:
    mapped: dict[str, str | Sequence[str] | None] = {}
    for ours, tree in roles.items():
        mapped[ours] = tree if isinstance(tree, str) else _names_in(tree)
    return {**mapped, **(columns or {})}


def _names_in(tree: Tree) -> list[str]:
    return [str(name) for _, name in leaves(tree)]


def tree_under(root: str, names: Iterable[str]) -> Tree:
    """The name `root` if it is there, or else nested dicts of the names such as `root/arm/x`."""
    tree: dict[str, Tree] = {}
    for name in sorted(names):
        if name == root:
            return root
        if name.startswith(f"{root}/"):
            *parents, key = name.removeprefix(f"{root}/").split("/")
            branch = tree
            for parent in parents:
                branch = branch.setdefault(parent, {})
                if not isinstance(branch, dict):
                    raise InputError(f"{show(name)} is a part of another array. Rename either.")
            branch[key] = name
    return tree or None


def name_arrays(tree: Tree, root: str, arrays: dict[str, Array]) -> Tree:
    """Add a tree's arrays to `arrays`, as `root['arm'][0]`, and return the tree of those names."""
    if isinstance(tree, Mapping):
        return {key: name_arrays(part, f"{root}[{key!r}]", arrays) for key, part in tree.items()}
    if isinstance(tree, tuple):
        return tuple(name_arrays(part, f"{root}[{i}]", arrays) for i, part in enumerate(tree))
    if tree is None:
        return None
    arrays[root] = tree
    return root


def check_lengths(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse arrays that have no rows, or not all the same number."""
    first = next(iter(shapes))
    for name, shape in shapes.items():
        if not shape or 0 in shape:
            raise InputError(
                f"{show(name)} has the shape {shape}. Give a row of values for each step."
            )
        if shape[0] != shapes[first][0]:
            raise InputError(
                f"The arrays differ in length: {show(first)} has {shapes[first][0]:,} rows, "
                f"and {show(name)} has {shape[0]:,}. Give each one row for each step."
            )


def checked(log: ArrayLog) -> ArrayLog:
    """The log with plain dtypes, and with (S,) in place of (S, 1) where one number is due."""
    check_lengths({name: values.shape for name, values in log.arrays.items()})
    arrays = {name: _plain(name, values) for name, values in log.arrays.items()}
    wide = {name for ours, name in log.matches.columns.items() if ours.stem in _WIDE_STEMS}
    for name, values in arrays.items():
        if name in wide or values.ndim == 1:
            continue
        if values[0].size == 1:
            arrays[name] = values.reshape(-1)
        elif name in log.matches.columns.values():
            raise InputError(
                f"{show(name)} has the shape {values.shape}. Give one value for each step, with "
                "the episodes end to end."
            )
    return replace(log, arrays=arrays)


def _plain(name: str, values: Array) -> Array:
    """In a dtype that pandas and Arrow both take."""
    kind = values.dtype.kind
    if kind == "S":
        values = np.strings.decode(values, "utf-8", "backslashreplace")
    if kind in "SUT":
        return values.astype(object)
    if kind in "cV" or (kind in "Mm" and values.ndim > 1):
        raise InputError(f"{show(name)} has the type {show(values.dtype)}. Give real numbers.")
    if kind == "O" and isinstance(values.flat[0], Mapping):
        raise InputError(f"{show(name)} holds a dict for each step. Give numbers or labels.")
    if kind == "O" and values.ndim > 1:
        values = np.array(values.tolist())
        return values if values.dtype.kind in "biuf" else values.astype(str).astype(object)
    if kind == "f" and values.itemsize not in (4, 8):
        return values.astype(np.float32 if values.itemsize < 4 else np.float64)
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


def open_arrays(log: ArrayLog) -> Table:
    """The log table of `checked` arrays that hold whole episodes."""
    names = list(log.arrays)
    roles = _standing(names, log.roles, log.columns)
    every = Cells({name: _series(values) for name, values in log.arrays.items()}, log.place)
    columns = _column_map(roles, log.columns)
    header = resolve_header(names, log.n_rows, columns, Metadata(), every.width)

    def shaped(group: ColumnGroup) -> ColumnGroup:
        """A column of lists is flat, so the array's shape goes beside it."""
        row_shape = log.arrays[group.columns[0]].shape[1:]
        return replace(group, shape=row_shape) if len(group.columns) == 1 and row_shape else group

    def groups(ours: str, matched: Tree) -> Tree:
        if matched is not None and ours in roles:  # nested as the source has it
            matched = map_tree(lambda name: ColumnGroup((name,)), roles[ours])
        return map_tree(shaped, matched)

    header = replace(
        header,
        obs=groups("obs", header.obs),
        final_obs=groups("next_obs", header.final_obs),
        notes=(*header.notes, *log.notes),
        doubts=(*header.doubts, *log.doubts),
    )
    used = {name: every.columns[name] for name in header.columns}
    return Table(header, Cells(used, log.place, unmapped=lambda name, n_rows: every.columns[name]))


def _series(values: Array) -> pd.Series:
    if values.ndim == 1:
        return pd.Series(values, dtype=values.dtype if values.dtype == object else None, copy=False)
    return pd.Series(pd.arrays.ArrowExtensionArray(list_column(values)))
