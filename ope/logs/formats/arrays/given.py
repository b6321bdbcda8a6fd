"""The arguments of `Episodes.from_arrays`, in whatever containers they come."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ope.errors import InputError, show, show_all
from ope.logs.formats.arrays.flat import flat_roles, open_flat
from ope.logs.formats.arrays.log import ArrayLog, name_arrays
from ope.logs.table.dtypes import CONVERSION_ERRORS
from ope.logs.table.read import Table
from ope.spaces import Array, Tree

_REQUIRED = ("actions", "rewards", "terminals")
_STATES = {"observations": "obs", "next_observations": "next_obs"}


def open_given(given: Mapping[str, Any]) -> Table:
    """The log table of the arguments, by their names."""
    arrays: dict[str, Array] = {}
    for argument, value in given.items():
        if argument in _REQUIRED or (value is not None and argument not in _STATES):
            arrays[argument] = _copied(argument, value)
    roles = flat_roles(arrays)
    n_rows = len(np.atleast_1d(arrays["actions"]))
    for argument, ours in _STATES.items():
        roles[ours] = name_arrays(_states(argument, given[argument], n_rows), argument, arrays)
    return open_flat(ArrayLog(arrays, roles, from_file=False))


def column_names(observations: Any) -> tuple[str, ...]:
    """Those of a pandas or Polars DataFrame, by which a classifier or `by=` may ask for them."""
    names = tuple(getattr(observations, "columns", ()))
    return names if all(isinstance(name, str) for name in names) else ()


def _states(name: str, value: Any, n_rows: int) -> Tree:
    """A tree of (S, ...) arrays, from such a tree or from a sequence of S observations."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        return {key: _states(f"{name}[{key!r}]", part, n_rows) for key, part in value.items()}
    if isinstance(value, tuple) and not _holds_rows(value, n_rows):
        return tuple(_states(f"{name}[{i}]", part, n_rows) for i, part in enumerate(value))
    values = _copied(name, value)
    if values.dtype.kind not in "OU" or not values.size:
        return values
    if values.ndim == 1 and isinstance(values[0], Mapping):
        return _states(name, _by_key(name, values), n_rows)
    if values.ndim == 2:
        return _apart_if_mixed(values, np.array(value, object))
    return values


def _holds_rows(parts: tuple[Any, ...], n_rows: int) -> bool:
    """Whether a tuple has an entry for each step, as `zip(*transitions)` gives it."""
    if len(parts) != n_rows:
        return False
    return any(np.asarray(part, object).shape[:1] != (n_rows,) for part in parts)


def _by_key(name: str, rows: Array) -> dict[str, list[object]]:
    """A list for each key, from (S,) dicts."""
    keys = rows[0].keys()
    for i, row in enumerate(rows):
        if not isinstance(row, Mapping) or row.keys() != keys:
            raise InputError(
                f"{name} has {show(row)} in row {i}. Give every step a dict with the keys of the "
                f"first, {show_all(keys)}."
            )
    columns = {}
    for key in keys:
        columns[key] = [row[key] for row in rows]
    return columns


def _apart_if_mixed(values: Array, cells: Array) -> Tree:
    """(S, K) `values`, or if their `cells` mix numbers and labels, a tuple of K columns.

    In one array, the numbers would become labels too.
    """
    columns = [pd.Series(column, dtype=object).infer_objects() for column in cells.T]
    are_numbers = [column.dtype.kind in "biuf" for column in columns]
    if all(are_numbers) or not any(are_numbers):
        return values
    return tuple(column.to_numpy(copy=True) for column in columns)


def _copied(name: str, value: Any) -> Array:
    """A copy, so that later edits of the user's array cannot reach the log."""
    if value is None or isinstance(value, Mapping):
        raise InputError(
            f"{name} is {show(value)}. Give an array with a row for each step. To name the "
            "factors, use ope.Episodes.from_frame."
        )
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them in, or remove their episodes.")
    try:
        return np.asarray(value).copy()
    except (*CONVERSION_ERRORS, RuntimeError) as error:
        raise InputError(
            f"{name} is not one array ({show(error)}). Give rows of the same shape, with the "
            "episodes end to end, as np.concatenate puts them."
        ) from None
