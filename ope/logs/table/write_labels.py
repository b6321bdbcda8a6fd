"""Write the `ope_labels_` columns, which `label_columns.py` describes. Axes: S logged rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ope.logs.table.cells import Cells
from ope.logs.table.label_columns import (
    PREFIX,
    are_places,
    as_json,
    checksum,
    state_labels_by_column,
)
from ope.logs.table.metadata import Metadata
from ope.spaces import ActionLayout, Array

if TYPE_CHECKING:
    from ope.logs.episodes import Episodes

# A list of up to so many characters is on every row, so that any selection of rows keeps it.
_MAX_REPEATED = 100
# A spreadsheet's cell holds no more.
_MAX_CELL = 32_767


def action_column(factor: str, factors: tuple[str, ...]) -> str:
    return "action" if factors == ("0",) else f"action_{factor}"


def checksum_columns(log: Episodes, metadata: Metadata) -> dict[str, Array]:
    """(S,) for each column whose numbers would mislead once a frame has lost its `attrs`.

    These are numbers too, so that a frame of numbers stays one.
    """
    by_column = state_labels_by_column(metadata)
    for d, factor in enumerate(log.factors):
        if _keeps_labels(log, d) and _pass_for_others(log.labels[factor].names, _start(log, d)):
            by_column[action_column(factor, log.factors)] = log.labels[factor].names
    return {
        PREFIX + column: np.full(log.n_steps, checksum(names), np.int32)
        for column, names in by_column.items()
    }


def list_columns(log: Episodes, metadata: Metadata) -> dict[str, Array]:
    """(S,) text with the labels themselves, to take the place of the checksums in a text file."""
    by_column = state_labels_by_column(metadata)
    for d, factor in enumerate(log.factors):
        # A text file has no action space, so its labels can only be counted from 0.
        if _keeps_labels(log, d) and log.labels[factor].ordered and _start(log, d) == 0:
            by_column[action_column(factor, log.factors)] = log.labels[factor].names

    columns = {}
    for column, names in by_column.items():
        text = as_json(names)
        if names and len(text) <= _MAX_CELL:
            # No cell is blank, or `dropna` would drop its row.
            filler = text if len(text) <= _MAX_REPEATED else str(checksum(names))
            columns[PREFIX + column] = np.array([text] + [filler] * (log.n_steps - 1), object)
    return columns


def _start(log: Episodes, d: int) -> int:
    """The action that the first label of factor d stands for."""
    return 0 if log.action_space is None else int(ActionLayout.of(log.action_space).low[d])


def _keeps_labels(log: Episodes, d: int) -> bool:
    """Whether factor d has labels that must be read back as labels.

    Doses of 0, 10 and 20 come back as those numbers, which programs rely on. They cannot pass for
    places among the labels, as 1 and 0 could.
    """
    labels = log.labels.get(log.factors[d])
    if labels is None:
        return False
    numbers = _as_numbers(labels.names)
    if not np.isfinite(numbers).all():
        return True
    start = _start(log, d)
    taken = numbers[np.unique(log.actions[:, d]).astype(np.int64) - start]
    return are_places(taken - start, len(numbers))


def _as_numbers(names: tuple[str, ...]) -> Array:
    """NaN for a name that is no number."""
    return Cells({"": pd.Series(names, dtype=object)}, decimal=".").numbers("")


def _pass_for_others(names: tuple[str, ...], start: int) -> bool:
    """Whether some label would be read as a number that is not its action's."""
    numbers = _as_numbers(names)
    actions = start + np.arange(len(names))
    return bool((np.isfinite(numbers) & (numbers != actions)).any())
