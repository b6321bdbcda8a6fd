"""Append rows to arrays whose final length is unknown.

Touching fresh memory is most of the cost of collecting, so a tape touches as little as it can.
"""

import math
from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

import numpy as np

from ope.errors import InputError
from ope.spaces import Array, Tree, map_tree

Layout: TypeAlias = Literal["C", "F"]

# Memory comes much faster in large pieces, and costs nothing until it is written to.
_FIRST_STEPS, _FIRST_BYTES = 128, 2**25
_CACHED_BYTES, _HUGE_PAGE = 2**18, 2**21
# Among fewer numbers, finding their range costs more than a smaller type saves.
_MANY = 1000


def _empty(shape: tuple[int, ...], dtype: np.dtype[Any], layout: Layout = "C") -> Array:
    """`np.empty`, on whole huge pages: its ragged ends would fault in a small page at a time."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGE // 2 or dtype.hasobject:
        return np.empty(shape, dtype, layout)
    memory = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    return np.ndarray(shape, dtype, memory.data, -memory.ctypes.data % _HUGE_PAGE, order=layout)


class _Track:
    """One array. Integers are kept in the smallest type that holds them."""

    def __init__(self, rows: Array) -> None:
        size = min(_FIRST_STEPS * len(rows), _FIRST_BYTES * len(rows) // max(rows.nbytes, 1))
        self._dtype = rows.dtype
        self._narrows = rows.dtype == np.int64 and rows.size >= _MANY
        kept = np.dtype(np.int8) if self._narrows else rows.dtype
        self._buffer = _empty((size, *rows.shape[1:]), kept)

    def write(self, rows: Array | None, start: int) -> None:
        old = self._buffer
        if rows is None or rows.shape[1:] != old.shape[1:]:
            raise ValueError(f"it had the shape {old.shape[1:]}")
        if rows.dtype != self._dtype:
            self._dtype, self._narrows = np.result_type(self._dtype, rows), False
        stop, kept = start + len(rows), self._dtype
        if self._narrows:
            least = min(int(rows.min()), -1 - int(rows.max()), -1)
            kept = np.result_type(old, np.min_scalar_type(least))
        if stop > len(old) or kept != old.dtype:
            size = len(old) if stop <= len(old) else 2 * stop
            self._buffer = _empty((size, *old.shape[1:]), kept)
            self._buffer[:start] = old[:start]
        self._buffer[start:stop] = rows

    def take(self, places: Array, layout: Layout) -> Array:
        taken = _empty((len(places), *self._buffer.shape[1:]), self._dtype, layout)
        step = 1 + _CACHED_BYTES // max(taken[:1].nbytes, 1)
        for start in range(0, len(places), step):
            taken[start : start + step] = self._buffer.take(places[start : start + step], axis=0)
        return taken

    def stored(self, length: int) -> Array:
        return self._buffer[:length]


class Tape:
    """Named trees of arrays, all with the same number of rows."""

    def __init__(self) -> None:
        self._tracks: dict[str, Tree] = {}
        self._length = 0

    def append(self, record: dict[str, Tree], n_rows: int) -> None:
        def write(track: _Track, rows: Array | None) -> None:
            track.write(rows, self._length)

        self._tracks = self._tracks or map_tree(_Track, record)
        for key, tree in record.items():
            try:
                if (tree is None) != (self._tracks[key] is None):
                    raise ValueError("it is sometimes missing")
                map_tree(write, self._tracks[key], tree)
            except (ValueError, KeyError) as error:
                name = "state_abstractions" if key.endswith("abstractions") else key
                owner = "policy" if key == "joint" else "environment"
                raise InputError(
                    f"The {owner}'s {name} changes form between steps ({error}). Give it at "
                    "every reset and step, in one shape."
                ) from None
        self._length += n_rows

    def index(self, key: str) -> Array:
        """A view of one array of integers, in whatever type it is kept."""
        return np.asarray(self._tracks[key].stored(self._length))

    def take(self, keys: Iterable[str], places: Array, layout: Layout = "C") -> dict[str, Tree]:
        """Copies of some rows, in the types that they came in."""
        tracks = {key: self._tracks[key] for key in keys}
        return dict(map_tree(lambda track: track.take(places, layout), tracks))
