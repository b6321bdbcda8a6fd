"""The extra columns, such as `ope_labels_obs_severity`, that keep labels without metadata.

A written table holds a labeled state as numbers, which programs rely on. The extra column says that
they stand for labels. It holds their list as JSON, or else a checksum of that list.
"""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ope.errors import show
from ope.logs.table.column_groups import columns_of
from ope.logs.table.metadata import Metadata
from ope.logs.table.names import Matches, fold, look_up, parse
from ope.spaces import Array, Tree, leaves

Value = TypeVar("Value")

PREFIX = "ope_labels_"
# The checksum of a list that nobody knows.
UNKNOWN = 0
# Six digits survive float32 and a spreadsheet.
_MAX_CHECKSUM = 999_999


@dataclass(frozen=True, eq=False)
class SavedLabels:
    """What a table that we wrote says of one column's labels."""

    names: tuple[str, ...] = ()  # empty if they were lost
    checksum: int = UNKNOWN
    label_column: str | None = None  # the extra column, if the table has it
    label_cells: pd.Series | None = None  # its distinct values, if the rows come in blocks or files


def as_json(names: Sequence[str]) -> str:
    """In ASCII, which no change of encoding harms."""
    return json.dumps(list(names), separators=(",", ":"))


def checksum(names: Sequence[str]) -> int:
    if not names:
        return UNKNOWN
    return 1 + zlib.crc32(as_json(names).encode()) % _MAX_CHECKSUM


def are_places(numbers: Array, n_labels: int) -> bool:
    """Whether each of the (S,) numbers is a place among so many labels."""
    return numbers.dtype != bool and bool(np.isin(numbers, np.arange(n_labels)).all())


def is_label_column(column: str) -> bool:
    return column[: len(PREFIX)].lower().replace(" ", "_").replace("-", "_") == PREFIX


def columns_by_entry(obs: Tree, abstractions: Tree, factors: Sequence[str]) -> dict[str, str]:
    """The column of each entry of the states, such as `obs_0`, from trees of `ColumnGroup`."""
    by_factor = dict(zip(factors, abstractions or (), strict=False))
    by_entry = {}
    for path, group in (*leaves(obs), *leaves(by_factor, "abstraction")):
        columns = columns_of(group)
        for i, column in enumerate(columns):
            by_entry[path if len(columns) == 1 else f"{path}_{i}"] = column
    return by_entry


def renamed(by_name: Mapping[str, Value], pairs: Iterable[tuple[str, str]]) -> dict[str, Value]:
    """The values under the new names of the (old, new) pairs. Any others are left out.

    `obs_7` may be an entry of the lists in a column `obs`, and then follows that.
    """
    new_names: dict[str, list[str]] = {}
    for old, new in pairs:
        new_names.setdefault(old, []).append(new)
    by_new_name: dict[str, Value] = {}
    for name, value in by_name.items():
        whole, _, position = name.rpartition("_")
        if name in new_names:
            by_new_name |= dict.fromkeys(new_names[name], value)
        elif position.isdecimal():
            by_new_name |= {f"{new}_{position}": value for new in new_names.get(whole, ())}
    return by_new_name


def state_labels_by_column(stored: Metadata) -> dict[str, tuple[str, ...]]:
    """The labels of the states, by the columns to which they were written."""
    columns = columns_by_entry(stored.obs, stored.abstractions, stored.factors)
    return renamed(stored.obs_labels, columns.items())


def find_saved_labels(
    label_columns: Sequence[str], stored: Metadata, matches: Matches, notes: list[str]
) -> dict[str, SavedLabels]:
    """By the table's column, as far as the metadata and the names of the columns tell."""
    # Labels follow their column, however it is mapped now. A renamed one may be mapped back.
    spellings = {
        fold(str(ours)): column for ours, column in matches.columns.items() if not parse(column)
    }
    spellings |= {fold(column): column for column in matches.present}
    spellings |= {column: column for column in matches.present}

    def find(name: str) -> str | None:
        whole, _, position = name.rpartition("_")
        column = look_up(spellings, name)
        lists = look_up(spellings, whole) if position.isdecimal() else None
        if column is None and lists is not None:
            return f"{lists}_{position}"
        if column is None:
            notes.append(
                f"The labels of {show(name)} were left out, as the table has no such column. If it "
                "was renamed, a policy now sees numbers there: give it its name back."
            )
        return column

    saved = {}
    for name, names in state_labels_by_column(stored).items():
        saved[find(name)] = SavedLabels(names)
    for label_column in label_columns:
        column = find(label_column[len(PREFIX) :])
        saved[column] = replace(saved.get(column, SavedLabels()), label_column=label_column)
    return {column: labels for column, labels in saved.items() if column is not None}
