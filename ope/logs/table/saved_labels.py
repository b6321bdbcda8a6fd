"""Read the labels in the `ope_labels_` columns of a table that we wrote, and others may edit."""

import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ope.errors import InputError, show
from ope.logs.arrays import Labels
from ope.logs.table.cells import Cells
from ope.logs.table.header import Header
from ope.logs.table.label_columns import UNKNOWN, SavedLabels, are_places, checksum
from ope.logs.table.labels import find_labels


def with_saved_labels(header: Header, cells: Cells) -> tuple[Header, Cells]:
    """The table, with what the cells add to the header's `saved_labels`."""
    factors = dict(zip(header.actions, header.factors, strict=False))
    of_states = {}
    of_actions = dict(header.stored.labels)
    columns = dict(cells.columns)
    doubts = list(header.doubts)
    for column, saved in header.saved_labels.items():
        if column not in factors:
            of_states[column] = _state_labels(column, saved, cells, doubts)
        elif factors[column] not in of_actions:
            columns[column], of_actions[factors[column]] = _actions(column, saved, cells)
    header = replace(
        header,
        saved_labels={column: saved for column, saved in of_states.items() if saved},
        stored=replace(header.stored, labels=of_actions),
        doubts=tuple(doubts),
    )
    return header, replace(cells, columns=columns)


def _state_labels(
    column: str, saved: SavedLabels, cells: Cells, doubts: list[str]
) -> SavedLabels | None:
    """Labels that no longer fit the column count as lost, or without their own column, as gone."""
    found = [] if saved.names else _read_lists(saved, cells)
    if len(found) > 1:
        doubts.append(
            f"The rows come from logs with different labels, so a number in {show(column)} has "
            "several meanings. Load each log with the same labels before you join them. If the "
            f"numbers do agree, remove the column {show(saved.label_column)}."
        )
        return replace(found[0], names=())
    saved = found[0] if found else saved
    if column not in cells.columns or cells.has_lists(column):
        return saved
    numbers = cells.numbers(column)
    if np.isnan(numbers).all():  # the labels themselves were put back
        return saved if saved.names else None
    if not saved.names or are_places(numbers, len(saved.names)):
        return saved
    if saved.label_column is None:
        return None
    return replace(saved, names=(), checksum=checksum(saved.names))


def _actions(column: str, saved: SavedLabels, cells: Cells) -> tuple[pd.Series, Labels]:
    """(S,) the column as labels, even if they look like numbers, and those."""
    found = _read_lists(saved, cells)
    series = cells.columns[column]
    if len(found) == 1 and found[0].names:
        labels = Labels(found[0].names, ordered=True)
        return (series.astype(object) if series.dtype.kind in "biuf" else series), labels
    try:
        codes, labels = find_labels(cells, column)
    except InputError:  # the reader refuses it in turn, unless the user lists the labels
        return series, Labels((), ordered=False)
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return series, labels  # it has kept its own order
    return pd.Series(pd.Categorical.from_codes(codes, labels.names)), labels


def _read_lists(saved: SavedLabels, cells: Cells) -> list[SavedLabels]:
    """Each distinct list that a label column holds, or has the checksum of."""
    if saved.label_column is None:
        return []
    series = saved.label_cells
    if series is None:
        series = cells.unmapped(saved.label_column, len(cells))
    _, texts = Cells({saved.label_column: series}).factorize(saved.label_column)
    by_checksum: dict[int, tuple[str, ...]] = {}
    for text in texts:
        names = _parse_list(text)
        digits = text.removesuffix(".0")
        if names:
            by_checksum[checksum(names)] = names
        elif digits.isdecimal() and int(digits) != UNKNOWN:
            by_checksum.setdefault(int(digits), ())
    return [replace(saved, names=names, checksum=key) for key, names in by_checksum.items()]


def _parse_list(text: str) -> tuple[str, ...]:
    """Empty unless the text is a list of distinct labels."""
    with suppress(ValueError, RecursionError):
        names = json.loads(text)
        are_texts = isinstance(names, list) and all(isinstance(name, str) for name in names)
        if are_texts and len(set(names)) == len(names):
            return tuple(names)
    return ()
