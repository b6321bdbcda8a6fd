"""Words in place of numbers, such as "low" and "high", in actions and states."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ope.errors import InputError, show, show_all, suggest
from ope.logs.arrays import Labels
from ope.logs.table import notation
from ope.logs.table.cells import Cells
from ope.logs.table.header import Header
from ope.logs.table.label_columns import UNKNOWN, SavedLabels, are_places, checksum
from ope.logs.table.names import fold
from ope.spaces import Array

# A factor's labels in the order of the policy's actions; or a state column's, by its name.
LabelOrders: TypeAlias = Mapping[str, Sequence[object]]

# More labels than this are ids from a program, in which letter case may be meant.
_MAX_TYPED_LABELS = 100


@dataclass(frozen=True, eq=False)
class ColumnLabels:
    """The `labels` option once checked. It is looked up by the table's column."""

    given: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # For the columns that we wrote as numbers, what those stand for.
    saved: dict[str, SavedLabels] = field(default_factory=dict)

    def __contains__(self, column: str) -> bool:
        return column in self.given

    def __getitem__(self, column: str) -> tuple[str, ...]:
        return self.given[column]


def labels_by_column(header: Header, labels: LabelOrders | None) -> ColumnLabels:
    """Check the `labels` option, and key it by the table's columns."""
    if labels is None:
        return ColumnLabels()
    if not isinstance(labels, Mapping):
        raise InputError(f"labels is {labels!r}. Give a dict such as {{'dose': ['low', 'high']}}.")
    known = _columns_by_key(header)
    folded = {fold(key): column for key, column in known.items()}
    by_column = {}
    for key, given in labels.items():
        column = known.get(key, folded.get(fold(str(key))))
        if column is None:
            raise InputError(
                f"labels names {key!r}, which is no factor and no state column."
                f"{suggest(str(key), known)} The factors are {show_all(header.factors)}."
            )
        is_list = isinstance(given, list | tuple | range | np.ndarray | pd.Index)
        names = tuple(str(name).strip() for name in given) if is_list else ()
        if not names or len(set(names)) < len(names):
            raise InputError(f"labels gives {given!r} for {key!r}. List each label once, in order.")
        by_column[column] = names
    return ColumnLabels(by_column, header.saved_labels)


def encode(cells: Cells, column: str, names: tuple[str, ...]) -> Array:
    """(S,) each cell's place among the names, in any letter case or notation of a number."""
    codes, distinct = cells.factorize(column)
    places = {_normalized(name): i for i, name in enumerate(names)}
    places |= {notation.tidy(name): i for i, name in enumerate(names)}
    distinct_places = [places.get(text, places.get(_normalized(text), -1)) for text in distinct]
    found = np.array(distinct_places)[codes]
    if found.min() < 0:  # `1.0` may stand for the label `1`
        numbers = cells.numbers(column)
        for i, number in enumerate(pd.to_numeric(pd.Series(names), errors="coerce")):
            found[(found < 0) & (numbers == number)] = i
    cells.require(column, found >= 0, f"Its labels are {show_all(names)}. Correct it, or add it.")
    return np.asarray(found, np.int64)


def encode_state(cells: Cells, column: str, labels: ColumnLabels) -> Array:
    """(S,) as `encode`, for a column that may hold the places of the labels it was saved with."""
    names = labels[column]
    saved = labels.saved.get(column)
    if saved is None:
        return encode(cells, column, names)
    numbered = saved.names or names
    numbers = cells.numbers(column)
    if saved.names:
        are_the_saved = set(names) >= set(saved.names) or set(names) <= set(saved.names)
    else:
        are_the_saved = saved.checksum in (UNKNOWN, checksum(names))
    lists_the_places = "0" in names and not are_the_saved
    if lists_the_places or not are_places(numbers, len(numbered)):
        return encode(cells, column, names)
    if not (saved.names or are_the_saved):
        raise InputError(
            f"The numbers in {show(column)} stand for another list of labels than "
            f"{show_all(names)}. Give the list that the log had when it was written, in that order."
        )
    texts = pd.Series(pd.Categorical.from_codes(numbers.astype(np.int64), numbered))
    return encode(replace(cells, columns={column: texts}), column, names)


def find_labels(cells: Cells, column: str) -> tuple[Array, Labels]:
    """(S,) each action's place among the labels that its column shows, and those, sorted."""
    codes, names = cells.factorize(column)
    list_them = f"list them all as {labels_option(column)}."
    missing = np.array([name.lower() in notation.MISSING for name in names])
    remedy = f"Every row needs an action. If it is a label, {list_them}"
    cells.require(column, ~missing[codes], remedy)
    if len(names) <= _MAX_TYPED_LABELS:
        # Of two spellings of one label, the rarer is taken for the slip.
        usual_spelling: dict[str, str] = {}
        for i in np.argsort(-np.bincount(codes), kind="stable"):
            usual = usual_spelling.setdefault(_normalized(names[i]), names[i])
            if usual != names[i]:
                remedy = f"Other rows have {show(usual)}. Spell both alike, or {list_them}"
                raise cells.error(column, (codes == i).argmax(), remedy)
    return codes, Labels(tuple(names), ordered=False)


def labels_option(key: str, names: Sequence[str] = ()) -> str:
    """How to give an order of labels, in Python and on the command line."""
    order = f", with {show_all(names)} in the order of the policy's actions" if names else ""
    return f"labels={{{show(key)}: [...]}} (--labels){order}"


def _columns_by_key(header: Header) -> dict[str, str]:
    """The columns that may have labels: by their own names, by ours, and by their factors'."""
    columns = {}
    for column, ours in header.names.items():
        if ours.startswith(("action", "obs", "abstraction")):
            columns[column] = column
            columns[ours] = column
    if len(header.actions) == len(header.factors):
        columns.update(zip(header.factors, header.actions, strict=True))
    return columns


def _normalized(label: str) -> str:
    """A label without the differences that are probably slips: case, spacing, a final period."""
    words = unicodedata.normalize("NFKC", label).casefold().split()
    return " ".join(words).removesuffix(".")
