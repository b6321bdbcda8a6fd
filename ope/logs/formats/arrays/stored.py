"""Read from a file of named arrays those that a log needs, once their sizes are checked."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ope.errors import InputError, show, show_all, suggest
from ope.logs.formats.arrays.flat import flat_roles
from ope.logs.formats.arrays.log import ArrayLog, check_lengths, match_arrays
from ope.logs.formats.content import LogFile
from ope.logs.limits import MAX_COLUMNS, MAX_ENTRIES, check_bytes, check_count
from ope.logs.table.names import option
from ope.spaces import Array


class Stored(NamedTuple):
    """An array as a file declares it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], Array]
    chunk_bytes: int = 0  # the least that must be decompressed to read any of it

    @property
    def n_bytes(self) -> int:
        return max(math.prod(self.shape) * max(self.dtype.itemsize, 1), self.chunk_bytes)


def read_flat(file: LogFile, stored: Mapping[str, Stored]) -> ArrayLog:
    """The arrays that mean something, and those of one number a row, which may be clues."""
    check_count(len(stored), MAX_COLUMNS, "arrays")
    names = list(stored)
    roles = flat_roles(names)
    matches = match_arrays(names, roles, file.columns)
    for ours, usual in (("action", "actions"), ("reward", "rewards")):
        if not any(name.stem.endswith(ours) for name in matches.columns):
            raise InputError(
                f"{file.path} has no array {usual!r}.{suggest(usual, names)} It has "
                f"{show_all(names, 30) or 'none'}. Name yours with {option(ours, 'NAME')}."
            )
    needed = {name: stored[name] for name in matches.columns.values()}
    check_lengths({name: array.shape for name, array in needed.items()})
    n_rows = next(iter(needed.values())).shape[0]
    for name, array in stored.items():
        if array.shape in ((n_rows,), (n_rows, 1)) and array.dtype.kind in "biuf":
            needed[name] = array
    check_stored(file, needed.items())
    arrays = {name: needed[name].read() for name in names if name in needed}
    return ArrayLog(arrays, roles, file.columns)


def check_stored(file: LogFile, arrays: Iterable[tuple[str, Stored]]) -> None:
    """Refuse arrays of Python objects, and any that are too large, before reading one."""
    size = 0
    for name, array in arrays:
        if array.dtype.hasobject:
            raise InputError(
                f"{show(name)} in {file.path} holds objects, which may be pickles and are never "
                "loaded. Save it as numbers, or as text of a fixed length."
            )
        check_count(math.prod(array.shape[1:]), MAX_ENTRIES, f"numbers in a row of {show(name)}")
        size += array.n_bytes
    check_bytes(size, compressed=file.path.stat().st_size)
