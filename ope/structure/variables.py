"""A log's columns as variables: small integer codes, with the values kept if continuous."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ope.logs.magnitudes import is_in_range
from ope.spaces import Array, Tree, leaves, read_only

# A continuous variable is coded by its quantile, in 2^BITS bins. Coarser bins drop the low bits.
BITS = 8
# A column of whole numbers may have many levels and still be discrete. Any other may have a few.
_FEW_LEVELS = 32
_MANY_LEVELS = 4096
# Levels must repeat so often on average, or a table would have nothing to count.
_ROWS_PER_WHOLE_LEVEL = 10
_ROWS_PER_FRACTIONAL_LEVEL = 4
# Integers within this range are counted, which is faster than sorting them.
_MAX_COUNTED_RANGE = 1 << 16
_MAX_INDEX = np.iinfo(np.intp).max  # an unsigned hash can be larger
_ROWS_FOR_QUANTILES = 20_000
# A normal distribution's quartiles lie about so many standard deviations from its mean.
_QUARTILE = 0.7


class Key(NamedTuple):
    """A variable's name, such as Key("action", 2) or Key("obs", column=5)."""

    role: str
    factor: int = -1  # -1 if it belongs to none
    column: int = 0

    def as_(self, when: str) -> "Key":
        """The same variable at another step: "next" or "earlier"."""
        return Key(f"{when} {self.role}", self.factor, self.column)

    def as_current(self) -> "Key":
        """The same variable at the current step."""
        role = self.role.removeprefix("next ").removeprefix("earlier ")
        return Key(role, self.factor, self.column)

    def without_column(self) -> "Key":
        """The name of the whole abstraction or observation that this is a column of."""
        return Key(self.role, self.factor)


STEP = Key("step")
# How often each row counts, in a log with sample weights. It is never a parent: tables weigh by it.
WEIGHT = Key("weight")
# Sums over the factors. Many weak influences that add up show in them.
ALL_ACTIONS = Key("all actions")
ALL_ABSTRACTIONS = Key("all abstractions")


class Variable(NamedTuple):
    """One column of S rows."""

    codes: Array  # (S,) from 0 to size - 1
    size: int  # the number of levels
    values: Array | None = None  # (S,) float64, if continuous

    @classmethod
    def of_numbers(cls, values: Array) -> "Variable":
        """A continuous variable that is only ever predicted, and so needs no codes."""
        return cls(values, 0, values)

    @classmethod
    def of_flags(cls, flags: Array) -> "Variable":
        """A variable of two levels, from (S,) booleans."""
        return cls(flags.astype(np.intp), 2)

    @property
    def is_discrete(self) -> bool:
        return self.values is None

    @property
    def numbers(self) -> Array:
        """(S,) the values if continuous, and else the codes."""
        return self.codes if self.values is None else self.values

    def take(self, rows: Array | slice) -> "Variable":
        values = None if self.values is None else self.values[rows]
        return Variable(self.codes[rows], self.size, values)

    def binned(self, bits: int) -> "Variable":
        """A continuous variable as a discrete one of 2^bits bins. A discrete one is kept whole."""
        if self.values is None:
            return self
        return Variable(self.codes >> (BITS - bits), 1 << bits)


# Variables over the same rows, by name.
Frame: TypeAlias = dict[Key, Variable]


@dataclass(frozen=True, eq=False)
class Coding:
    """How a column's values become codes."""

    discrete: bool
    points: Array  # the distinct values, or the quantiles from the least to the greatest

    @classmethod
    def of(cls, values: Array) -> "Coding":
        """Discrete if the (S,) values are labels or repeat often, and else continuous."""
        if values.dtype.kind not in "biuf":
            return cls(True, np.unique(values.astype(str)))
        levels = _integer_levels(values)
        if levels is not None and len(levels) <= _max_levels(len(values), whole_numbers=True):
            return cls(True, levels)

        subsample = _subsample(values)
        whole_numbers = bool((subsample == np.floor(subsample)).all())
        max_levels = _max_levels(len(values), whole_numbers)
        # The subsample spares most continuous columns a full sort.
        if len(np.unique(subsample)) <= max_levels:
            levels = np.unique(values)
            if len(levels) <= max_levels:
                return cls(True, levels)
        return cls.continuous(values)

    @classmethod
    def continuous(cls, values: Array) -> "Coding":
        """By the quantiles of the finite among (S,) values."""
        finite = values[np.isfinite(values)]
        ordered = np.sort(_subsample(finite).astype(np.float64))
        ranks = np.linspace(0, len(ordered) - 1, (1 << BITS) + 1).astype(int)
        points = ordered[ranks]
        points[0] = finite.min()
        points[-1] = finite.max()
        return cls(False, points)

    def encode(self, values: Array) -> Variable:
        """Code (B,) values. One that was never seen gets the code of a neighbor."""
        points = self.points
        if not self.discrete:
            # An infinite value goes to its own end of the range, and a blank to the median.
            median = points[len(points) // 2]
            values = values.astype(np.float64)
            if not np.isfinite(values).all():
                values = np.nan_to_num(values, nan=median, posinf=points[-1], neginf=points[0])
            codes = np.searchsorted(points[1:-1], values)
            # No model is fitted to numbers out of range, and the search for parents needs no unit.
            size = float(max(-points[0], points[-1]))
            return Variable(codes, 1 << BITS, values if is_in_range(size) else values / size)
        if _are_consecutive_integers(points):  # then no search is needed
            are_codes = values.dtype == np.intp and values.flags.c_contiguous and points[0] == 0
            if are_codes and values.min(initial=0) >= 0 and values.max(initial=0) < len(points):
                return Variable(read_only(values), len(points))
            codes = values.astype(np.intp) - int(points[0])
            return Variable(codes.clip(0, len(points) - 1, out=codes), len(points))
        if points.dtype.kind == "U":
            values = values.astype(str)
        return Variable(np.searchsorted(points[:-1], values), len(points))

    def decode(self, variable: Variable) -> Array:
        """(B,) the column's own values."""
        return self.points[variable.codes] if variable.values is None else variable.values


def _integer_levels(values: Array) -> Array | None:
    """The distinct values in order, if they are integers within a small range."""
    if values.dtype.kind == "f" or int(values.max()) > _MAX_INDEX:
        return None
    low = int(values.min())
    if int(values.max()) - low >= _MAX_COUNTED_RANGE:
        return None
    integers = values.astype(np.intp, copy=False)
    counts = np.bincount(integers - low if low else integers)
    return (np.flatnonzero(counts) + low).astype(values.dtype)


def _are_consecutive_integers(points: Array) -> bool:
    if points.dtype.kind not in "iu" or int(points[-1]) > _MAX_INDEX:
        return False
    return int(points[-1]) - int(points[0]) == len(points) - 1


def _subsample(values: Array) -> Array:
    """Rows at random, since a stride could fall in step with the episodes."""
    if len(values) <= _ROWS_FOR_QUANTILES:
        return values
    return values[np.random.default_rng(0).integers(len(values), size=_ROWS_FOR_QUANTILES)]


def _max_levels(n_rows: int, whole_numbers: bool) -> int:
    """The most distinct values with which a column counts as discrete."""
    if whole_numbers:
        return min(max(n_rows // _ROWS_PER_WHOLE_LEVEL, _FEW_LEVELS), _MANY_LEVELS)
    return min(max(n_rows // _ROWS_PER_FRACTIONAL_LEVEL, 2), _FEW_LEVELS)


def variable(values: Array) -> Variable:
    """(S,) values under a coding of their own."""
    return Coding.of(values).encode(values)


def columns(role: str, tree: Tree) -> dict[Key, Array]:
    """The (S,) columns of the observations, the masks, or each factor's abstraction."""
    if role == "abstraction":
        found = {}
        for d, abstraction in enumerate(tree or ()):
            for i, column in enumerate(_columns_of(abstraction)):
                found[Key(role, d, i)] = column
        return found
    flat: list[Array] = []
    for _, leaf in leaves(tree):
        flat.extend(_columns_of(leaf))
    return {Key(role, column=i): column for i, column in enumerate(flat)}


def _columns_of(array: Array) -> Array:
    """(K, S) from (S, ...)."""
    return array.reshape(len(array), -1).T


def width(tree: Tree) -> int:
    """The number of columns, without making them."""
    return sum(leaf[:1].size for _, leaf in leaves(tree))


def take(frame: Frame, rows: Array | slice) -> Frame:
    """These rows of every variable."""
    return {key: column.take(rows) for key, column in frame.items()}


def distinct(keys: Iterable[Key]) -> list[Key]:
    """Each key once, in the order of first appearance."""
    return list(dict.fromkeys(keys))


def quartiles(values: Array, std: Array | float) -> Variable:
    """(S,) values of mean 0 in four levels, which are about equally likely if they are normal."""
    edge = _QUARTILE * std
    levels = (values > -edge).astype(np.int8) + (values > 0) + (values > edge)
    return Variable(levels.astype(np.intp), 4)


def running_score(values: Array, steps: Array) -> Variable:
    """Whether the episode's earlier values were low or high on the whole, in four levels.

    Rows are in order, and `steps` (S,) counts each row's predecessors in its episode.
    """
    centered = values - values.mean()
    sums_before = np.cumsum(centered)
    sums_before -= centered
    first_rows = np.arange(len(steps))
    first_rows -= steps
    sums_before -= sums_before.take(first_rows)  # now within the episode
    std_by_step = np.sqrt(centered @ centered / len(steps) * np.arange(steps.max() + 1))
    return quartiles(sums_before, std_by_step.take(steps))


def previous(current: Variable) -> Variable:
    """The row before. At an episode's start that is another episode's, and so just noise."""
    values = None if current.values is None else np.roll(current.values, 1)
    return Variable(np.roll(current.codes, 1), current.size, values)
