"""A log's columns as variables: small integer codes, with the values kept if continuous."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ope.spaces import Array, Tree, leaves

# A continuous variable is coded by its quantile, in 2^BITS bins; coarser bins drop low bits.
BITS = 8
# Any column with so few distinct values is discrete; one of whole numbers may have many more.
_FEW_LEVELS, _MANY_LEVELS = 32, 4096
_ROWS_FOR_QUANTILES = 20_000


class Key(NamedTuple):
    """A variable's name, such as Key("action", 2) or Key("obs", column=5)."""

    role: str
    factor: int = -1
    column: int = 0

    def as_(self, when: str) -> "Key":
        """The same variable at another step: "next" or "earlier"."""
        return self._replace(role=f"{when} {self.role}")


STEP = Key("step")
ALL_ACTIONS, ALL_ABSTRACTIONS = Key("all actions"), Key("all abstractions")


class Variable(NamedTuple):
    codes: Array  # (S,) from 0 to size - 1
    size: int
    values: Array | None = None  # (S,) float64, if continuous

    @classmethod
    def of_numbers(cls, values: Array) -> "Variable":
        """A continuous child, which needs no codes."""
        return cls(values, 0, values)

    @property
    def numbers(self) -> Array:
        return self.codes if self.values is None else self.values

    def take(self, rows: Array | slice) -> "Variable":
        return Variable(
            self.codes[rows], self.size, self.values if self.values is None else self.values[rows]
        )


Frame: TypeAlias = dict[Key, Variable]


@dataclass(frozen=True, eq=False)
class Coding:
    """How a column's values become codes."""

    discrete: bool
    points: Array  # the distinct values, or the quantiles from the least to the greatest

    @classmethod
    def of(cls, values: Array) -> "Coding":
        if values.dtype.kind not in "biuf":
            return cls(True, np.unique(values.astype(str)))
        if values.dtype.kind != "f" and int(values.max()) - (low := int(values.min())) < 1 << 16:
            seen = np.flatnonzero(np.bincount(values.astype(np.intp, copy=False) - low)) + low
            if len(seen) <= _most_levels(len(values), whole=True):
                return cls(True, seen.astype(values.dtype))
        some = _some(values)
        most = _most_levels(len(values), whole=bool((some == np.floor(some)).all()))
        if len(np.unique(some)) <= most and len(seen := np.unique(values)) <= most:
            return cls(True, seen)
        return cls.continuous(values)

    @classmethod
    def continuous(cls, values: Array) -> "Coding":
        finite = values[np.isfinite(values)]
        known = np.sort(_some(finite).astype(np.float64))
        points = known[np.linspace(0, len(known) - 1, (1 << BITS) + 1).astype(int)]
        points[0], points[-1] = finite.min(), finite.max()
        return cls(False, points)

    def encode(self, values: Array) -> Variable:
        points = self.points
        if not self.discrete:
            # A missing value lands in a bin of its own side, and at the edge of the range.
            values = np.nan_to_num(
                values.astype(np.float64), nan=points[-1], posinf=points[-1], neginf=points[0]
            )
            return Variable(np.searchsorted(points[1:-1], values), 1 << BITS, values)
        if points.dtype.kind == "U":
            values = values.astype(str)
        elif points.dtype.kind in "iu" and int(points[-1]) - int(points[0]) == len(points) - 1:
            codes = values.astype(np.intp) - int(points[0])
            return Variable(codes.clip(0, len(points) - 1, out=codes), len(points))
        return Variable(np.searchsorted(points[:-1], values), len(points))

    def decode(self, variable: Variable) -> Array:
        return self.points[variable.codes] if variable.values is None else variable.values


def _some(values: Array) -> Array:
    """Rows at random, since a stride could fall in step with the episodes."""
    if len(values) <= _ROWS_FOR_QUANTILES:
        return values
    return values[np.random.default_rng(0).integers(len(values), size=_ROWS_FOR_QUANTILES)]


def _most_levels(n_rows: int, whole: bool) -> int:
    """A value must repeat, or a table has nothing to count."""
    return (
        min(max(n_rows // 10, _FEW_LEVELS), _MANY_LEVELS)
        if whole
        else min(max(n_rows // 4, 2), _FEW_LEVELS)
    )


def variable(values: Array) -> Variable:
    return Coding.of(values).encode(values)


def columns(role: str, tree: Tree) -> dict[Key, Array]:
    """The (S,) columns of observations or masks, or with the role "abstraction", of each view."""
    if role == "abstraction":
        return {
            Key(role, d, i): column
            for d, view in enumerate(tree or ())
            for i, column in enumerate(view.reshape(len(view), -1).T)
        }
    flat = [column for _, leaf in leaves(tree) for column in leaf.reshape(len(leaf), -1).T]
    return {Key(role, column=i): column for i, column in enumerate(flat)}


def width(tree: Tree) -> int:
    """The number of columns, without making them."""
    return sum(leaf[:1].size for _, leaf in leaves(tree))


def total(variables: Iterable[Variable]) -> Array:
    """(S,) the sum of some variables: many weak influences that add up show in it."""
    return np.asarray(sum(v.numbers for v in variables))


def running_score(values: Array, steps: Array) -> Variable:
    """Whether the episode's earlier values were low or high on the whole, in four levels.

    Rows are in order, and `steps` (S,) counts each row's predecessors in its episode.
    """
    centered = values - values.mean()
    before = np.cumsum(centered) - centered
    score = before - before[np.arange(len(steps)) - steps]
    edge = 0.7 * centered.std() * np.sqrt(steps)
    return Variable((score > -edge).astype(np.intp) + (score > 0) + (score > edge), 4)


def previous(of: Variable) -> Variable:
    """The row before. At an episode's start that is another episode's, and so just noise."""
    values = None if of.values is None else np.roll(of.values, 1)
    return Variable(np.roll(of.codes, 1), of.size, values)


def take(frame: Frame, rows: Array | slice) -> Frame:
    return {key: v.take(rows) for key, v in frame.items()}
