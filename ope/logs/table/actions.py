"""Read the logged actions, and fit them to an action space."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from gymnasium import spaces
from numpy.typing import DTypeLike

from ope.errors import InputError, show, show_all
from ope.logs.arrays import Kind, Labels, numbered_factors
from ope.logs.table import notation
from ope.logs.table.cells import Cells
from ope.logs.table.header import Header
from ope.logs.table.labels import ColumnLabels, encode, find_labels, labels_option
from ope.spaces import ActionLayout, Array, Space, has_keys

_NEEDS_ACTION = "Every row needs an action."


def read_actions(
    header: Header, cells: Cells, given_labels: ColumnLabels
) -> tuple[list[Array], dict[str, Labels]]:
    """(S,) numbers for each factor, and the labels of those whose numbers stand for labels."""
    first = header.actions[0]
    if len(header.actions) == 1 and cells.has_lists(first) and first not in given_labels:
        values = cells.values(first).reshape(len(cells), -1)
        if values.dtype == object or values.shape[1] != len(header.factors):
            remedy = "Give one number, or a column 'action_<factor>' for each entry."
            raise cells.error(first, 0, remedy)
        cells.require(first, np.isfinite(values), "Give finite numbers.")
        return list(values.T), {}

    columns = []
    labels: dict[str, Labels] = {}
    for factor, column in zip(header.factors, header.actions, strict=True):
        if column in given_labels:
            columns.append(encode(cells, column, given_labels[column]))
            labels[factor] = Labels(given_labels[column], ordered=True)
            continue
        values, found = _read_factor(cells, column, header.stored.labels.get(factor))
        columns.append(values)
        if found:
            labels[factor] = found
    return columns, labels


def _read_factor(cells: Cells, column: str, stored: Labels | None) -> tuple[Array, Labels | None]:
    """(S,) one factor's numbers and any labels, where the user has listed none."""
    series = cells.columns[column]
    categories = _categories_as_labels(series, stored)
    if categories:
        cells.require(column, series.notna().to_numpy(), _NEEDS_ACTION)
        return np.asarray(series.cat.codes, np.int64), categories
    if stored and stored.ordered and series.dtype.kind not in "biuf":
        return encode(cells, column, stored.names), stored

    numbers = cells.numbers(column)
    if numbers.dtype.kind != "f":
        return numbers, None
    finite = np.isfinite(numbers)
    if finite.all():
        return numbers, None
    cells.require(column, notation.matches(cells.texts(column), "."), _NEEDS_ACTION)
    if finite.any() or series.dtype.kind == "f":
        option = labels_option(column)
        remedy = f"Other rows hold numbers. Correct it, or list them all as {option}."
        cells.require(column, finite, remedy)
    return find_labels(cells, column)


def _categories_as_labels(series: pd.Series, stored: Labels | None) -> Labels | None:
    """The labels of a categorical column of text, if its codes can be used as they are."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return None
    if series.cat.categories.dtype.kind not in "OUT":
        return None
    names = tuple(str(name) for name in series.cat.categories)
    if not series.cat.ordered:
        return stored if stored and names == stored.names else None
    lost_some = stored is not None and set(names) < set(stored.names)
    return None if lost_some else Labels(names, ordered=True)


def guess_kinds(columns: list[Array]) -> tuple[Kind, ...]:
    """The kinds of factors that have no space yet: whole numbers are discrete."""
    return tuple("discrete" if is_whole(values) else "continuous" for values in columns)


def fit_actions(
    columns: list[Array],
    factors: tuple[str, ...],
    labels: Mapping[str, Labels],
    space: Space,
    refuse: Callable[[int, int, str], InputError],
    *,
    exact: bool = False,
) -> tuple[list[Array], tuple[Kind, ...]]:
    """Each factor's (S,) values in the space, and its kind.

    Args:
        columns: (S,) for each factor: its values, or their places among its `labels`.
        refuse: makes the error for a value, from its factor, its row and the remedy.
        exact: whether the values were stored with the space, and so never rounded.
    """
    if not isinstance(space, spaces.Space):
        raise InputError(
            f"action_space is {space!r}. Give one such as gymnasium.spaces.Discrete(5)."
        )
    layout = ActionLayout.of(space)
    if len(layout) != len(factors):
        raise InputError(
            f"The log has {len(factors)} action factors ({show_all(factors)}), but {space} has "
            f"{len(layout)}. Give one action column per factor, or leave out a column that is "
            "none with the columns option."
        )
    _check_keys(factors, layout, stored_together=exact)
    fitted: list[Array] = []
    kinds: list[Kind] = []
    for d, values in enumerate(columns):
        low, high = layout.low[d], layout.high[d]
        if factors[d] in labels:
            _check_labels(factors[d], labels[factors[d]], layout, d)
            values = values + low
        if not (layout.discrete or exact):
            values = _snap_to_bounds(values, low, high, layout.dtype)

        least, most = values.min(), values.max()
        if least < low or most > high or (layout.discrete and not is_whole(values)):
            outside = (values < low) | (values > high) | (layout.discrete & (values % 1 != 0))
            numbers = "whole numbers" if layout.discrete else "numbers"
            remedy = (
                f"{space} takes {numbers} from {low} to {high} there. Correct the value, or the "
                "space."
            )
            raise refuse(d, int(outside.argmax()), remedy)

        fitted.append(values)
        if layout.discrete:
            kinds.append("discrete")
        elif least == low or most == high:
            kinds.append("clipped")
        else:
            kinds.append("continuous")
    return fitted, tuple(kinds)


def _check_keys(factors: tuple[str, ...], layout: ActionLayout, stored_together: bool) -> None:
    """Gymnasium sorts a `Dict`'s keys, so its order alone does not say which column is which."""
    if stored_together or not has_keys(layout.space) or factors == layout.names:
        return
    if layout.misplaces(factors) or factors != numbered_factors(len(layout)):
        raise InputError(
            f"The log's factors are {show_all(factors)}, but those of {layout.space} are "
            f"{show_all(layout.names)}, in that order. Give Dict a list of (key, space) pairs with "
            "the log's names, in the log's order."
        )


def _check_labels(factor: str, labels: Labels, layout: ActionLayout, d: int) -> None:
    """Labels in the policy's order must be one for each action. Others may be fewer."""
    n_unlabeled = layout.high[d] - layout.low[d] + 1 - len(labels.names)
    if not layout.discrete or n_unlabeled < 0 or (n_unlabeled > 0 and labels.ordered):
        raise InputError(
            f"Factor {show(factor)} has the {len(labels.names)} labels "
            f"{show_all(labels.names)}, which do not fit {layout.space}. List one for each of its "
            f"actions, also any that was never taken: {labels_option(factor)}."
        )


def side_by_side(columns: Sequence[Array], dtype: DTypeLike, rows: Array | None = None) -> Array:
    """(S, D) in Fortran order, from each (S,) column's `rows`, or from all."""
    stacked = np.empty((len(columns[0]), len(columns)), dtype, order="F")
    for d, values in enumerate(columns):
        stacked[:, d] = values if rows is None else values[rows]
    return stacked


def _snap_to_bounds(values: Array, low: float, high: float, dtype: DTypeLike | None) -> Array:
    """Put on a bound what the space's own precision puts there: 0.1 is not 0.1 in float32."""
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype)
    return np.where(rounded == low, low, np.where(rounded == high, high, values))


def is_whole(values: Array) -> bool:
    """Whether all are whole numbers, small enough for a float to hold exactly."""
    if values.dtype.kind != "f":
        return True
    return bool((values == np.rint(values)).all() and float(np.abs(values).max()) < 2**53)
