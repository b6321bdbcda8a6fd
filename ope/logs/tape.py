"""Append rows to arrays whose final length is unknown."""

import numpy as np

from ope.errors import InputError
from ope.spaces import Array, Tree, map_tree

# Memory comes much faster in large pieces, and costs nothing until it is written to.
_FIRST_STEPS, _FIRST_BYTES = 128, 2**25


class Tape:
    """Named trees of arrays, all with the same number of rows."""

    def __init__(self) -> None:
        self._buffers: dict[str, Tree] = {}
        self._length = 0

    def append(self, record: dict[str, Tree], n_rows: int) -> None:
        start, stop = self._length, self._length + n_rows

        def first(rows: Array) -> Array:
            size = min(_FIRST_STEPS * n_rows, _FIRST_BYTES * n_rows // max(rows.nbytes, 1))
            return np.empty((size, *rows.shape[1:]), rows.dtype)

        def write(buffer: Array, rows: Array) -> Array:
            if rows is None or rows.shape[1:] != buffer.shape[1:]:
                raise ValueError(f"it had the shape {buffer.shape[1:]}")
            if stop > len(buffer) or rows.dtype != buffer.dtype:
                dtype = np.result_type(buffer, rows)
                if stop > len(buffer) or dtype != buffer.dtype:
                    old, buffer = buffer, np.empty((2 * stop, *rows.shape[1:]), dtype)
                    buffer[:start] = old[:start]
            buffer[start:stop] = rows
            return buffer

        self._buffers = self._buffers or map_tree(first, record)
        for key, tree in record.items():
            try:
                if (tree is None) != (self._buffers[key] is None):
                    raise ValueError("it is sometimes missing")
                self._buffers[key] = map_tree(write, self._buffers[key], tree)
            except (ValueError, KeyError) as error:
                name = "state_abstractions" if key.endswith("abstractions") else key
                owner = "policy" if key == "joint" else "environment"
                raise InputError(
                    f"The {owner}'s {name} changes form between steps ({error}). Give it at "
                    "every reset and step, in one shape."
                ) from None
        self._length = stop

    def read(self) -> dict[str, Tree]:
        """Views of all that was appended."""
        return dict(map_tree(lambda buffer: buffer[: self._length], self._buffers))
