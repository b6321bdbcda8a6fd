"""Gymnasium's spaces as arrays: actions as one column per factor, observations as trees."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from ope.errors import InputError, show

Array: TypeAlias = NDArray[Any]
Space: TypeAlias = spaces.Space[Any]
# An array with one row per step, or a dict or tuple of trees, nested as the space is.
Tree: TypeAlias = Any
Composite: TypeAlias = spaces.Dict | spaces.Tuple


def map_tree(function: Callable[..., object], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching arrays of trees. An absent tree stays None."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        mapped = {}
        for key, part in tree.items():
            other_parts = [other[key] for other in others]
            mapped[key] = map_tree(function, part, *other_parts)
        return mapped
    if isinstance(tree, tuple):
        return tuple(map_tree(function, *parts) for parts in zip(tree, *others, strict=True))
    return function(tree, *others)


def leaves(tree: Tree, name: str = "obs") -> Iterator[tuple[str, Array]]:
    """Yield each array of a tree with its path, such as `obs_position`."""
    if isinstance(tree, dict | tuple):
        parts = tree.items() if isinstance(tree, dict) else enumerate(tree)
        for key, part in parts:
            yield from leaves(part, f"{name}_{key}")
    elif tree is not None:
        yield name, tree


def read_only(array: Array) -> Array:
    """A view, so that one user of a shared array cannot spoil what the next is given."""
    view = array.view()
    view.flags.writeable = False
    return view


def take_rows(tree: Tree, rows: Array | slice) -> Tree:
    """Index the first axis of every array of a tree."""

    def taken(leaf: Array) -> Array:
        # `take` is several times faster on short rows, but would copy any other layout first.
        if isinstance(rows, np.ndarray) and rows.dtype != bool:
            if leaf.flags.c_contiguous:
                return leaf.take(rows, axis=0)
            if leaf.flags.f_contiguous and rows.ndim == 1:
                return leaf.T.take(rows, axis=-1).T
        return leaf[rows]

    return map_tree(taken, tree)


def has_keys(space: Space) -> bool:
    """Whether the space is a `Dict`, or holds one."""
    if isinstance(space, spaces.Tuple):
        return any(map(has_keys, space))
    return isinstance(space, spaces.Dict)


@dataclass(frozen=True, eq=False)
class ActionLayout:
    """An action space as D factors, all discrete or all continuous.

    Logs hold actions as the environment's *values*. Policies work with *positions*, which count
    from 0 whatever the space's `start`; for continuous factors the two are the same. A `Dict` or a
    `Tuple` has the factors of its parts, end to end in its own order.
    """

    space: Space
    discrete: bool
    low: Array  # (D,) least value
    high: Array  # (D,) greatest value

    @classmethod
    def of(cls, space: Space) -> "ActionLayout":
        if isinstance(space, Composite):
            return CompositeLayout.of_parts(space)
        low: ArrayLike
        high: ArrayLike
        if isinstance(space, spaces.Discrete):
            low, high = space.start, space.start + space.n - 1
        elif isinstance(space, spaces.MultiDiscrete):
            low, high = space.start, space.start + space.nvec - 1
        elif isinstance(space, spaces.MultiBinary):
            low, high = np.zeros(space.shape), np.ones(space.shape)
        elif isinstance(space, spaces.Box):
            low, high = space.low, space.high
        else:
            raise InputError(
                f"The action space {space!r} is not supported. Use Discrete, MultiDiscrete, "
                "MultiBinary or Box, or a Dict or Tuple of them, through an ActionWrapper if need "
                "be."
            )
        discrete = not np.issubdtype(np.dtype(space.dtype), np.floating)
        dtype = np.int64 if discrete else np.float64
        return cls(space, discrete, np.ravel(low).astype(dtype), np.ravel(high).astype(dtype))

    def __len__(self) -> int:
        return len(self.low)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of sub-actions of each discrete factor."""
        return tuple((self.high - self.low + 1).tolist())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one action, as the environment takes it."""
        return self.space.shape or ()

    @property
    def dtype(self) -> Any:
        """The type in which the environment takes its numbers."""
        return self.space.dtype

    @property
    def names(self) -> tuple[str, ...]:
        """What the space calls its factors: their keys if it has any, or else their positions."""
        return tuple(str(d) for d in range(len(self)))

    def misplaces(self, factors: tuple[str, ...]) -> bool:
        """Whether one of these names is the key of a factor at another position."""
        keys = self.names if has_keys(self.space) else ()
        return any(name in keys and keys.index(name) != d for d, name in enumerate(factors))

    def split_by_factor(self, columns: Array) -> list[Array]:
        """Each discrete factor's (B, A) columns of masks or logits (B, sum of the sizes)."""
        edges = accumulate(self.sizes, initial=0)
        return [columns[:, start:stop] for start, stop in pairwise(edges)]

    def positions(self, values: Array) -> Array:
        """(B, D) values to positions."""
        return values - self.low if self.discrete and self.low.any() else values

    def values(self, positions: Array) -> Array:
        """(B, D) positions to values."""
        return positions + self.low if self.discrete else positions

    def to_env(self, values: Array) -> Tree:
        """(B, D) values to a fresh batch in the space's own shape and dtype."""
        return values.astype(self.space.dtype, order="C").reshape(-1, *self.shape)

    def from_env(self, actions: Tree) -> Array:
        """(B, D) values from a batch in the space's own shape."""
        return np.reshape(actions, (len(actions), len(self)))


@dataclass(frozen=True, eq=False)
class CompositeLayout(ActionLayout):
    """A `Dict` or a `Tuple`. A part with several factors names them `<key>_0`, `<key>_1`, ..."""

    parts: dict[Any, ActionLayout]  # by key, or by position in a `Tuple`

    @classmethod
    def of_parts(cls, space: Composite) -> "CompositeLayout":
        keyed = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        parts = {key: ActionLayout.of(part) for key, part in keyed}
        if not parts:
            raise InputError(f"The action space holds the empty {space}. Leave it out.")
        if len({"discrete" if part.discrete else part.dtype.name for part in parts.values()}) > 1:
            raise InputError(
                f"The action space {space} is not supported: its parts must be all discrete, or "
                "all Boxes of one float type. Make them so with an ActionWrapper."
            )
        discrete = all(part.discrete for part in parts.values())
        low = np.concatenate([part.low for part in parts.values()])
        high = np.concatenate([part.high for part in parts.values()])
        layout = cls(space, discrete, low, high, parts)
        layout._check_names()
        return layout

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one action with its factors side by side."""
        return (len(self),)

    @property
    def dtype(self) -> Any:
        return self.low.dtype if self.discrete else next(iter(self.parts.values())).dtype

    @property
    def names(self) -> tuple[str, ...]:
        names = []
        for key, part in self.parts.items():
            if len(part) == 1 and not isinstance(part, CompositeLayout):
                names.append(str(key))
            else:
                names += [f"{key}_{name}" for name in part.names]
        return tuple(names)

    def to_env(self, values: Array) -> Tree:
        edges = np.cumsum([len(part) for part in self.parts.values()])
        columns = np.split(values, edges[:-1], axis=1)
        batch = {
            key: part.to_env(own)
            for (key, part), own in zip(self.parts.items(), columns, strict=True)
        }
        return batch if isinstance(self.space, spaces.Dict) else tuple(batch.values())

    def from_env(self, actions: Tree) -> Array:
        return np.hstack([part.from_env(actions[key]) for key, part in self.parts.items()])

    def _check_names(self) -> None:
        for key in self.parts:
            # In a log's column names, '+' joins the factors of a group.
            if not isinstance(key, str | int) or key == "" or "+" in str(key):
                raise InputError(
                    f"The action space has the key {show(key)}, which cannot name a factor. Use "
                    "text without '+'."
                )
        names = self.names
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise InputError(
                f"Two factors of {self.space} would be named {show(repeated)}. Rename a key."
            )
