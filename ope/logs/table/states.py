"""Read observations or abstractions, from a tree of `ColumnGroup` to a tree of arrays."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ope.errors import InputError, show, show_all
from ope.logs.table.cells import Cells
from ope.logs.table.clues.next_states import check_next_states, pair_up, rows_to_examine
from ope.logs.table.column_groups import columns_of
from ope.logs.table.header import Header
from ope.logs.table.label_columns import columns_by_entry, renamed
from ope.logs.table.labels import ColumnLabels, encode_state
from ope.logs.table.order import Order
from ope.spaces import Array, Tree, leaves, map_tree, take_rows


def read_states(
    groups: Tree,
    next_groups: Tree,
    cells: Cells,
    order: Order,
    labels: ColumnLabels,
    notes: list[str],
) -> tuple[Tree, Tree]:
    """(S, ...) the state at each step, and (N, ...) the state after each episode's last."""
    states = _read(groups, cells, labels)
    finals = None
    if next_groups is not None:
        columns = columns_of(groups)
        next_columns = columns_of(next_groups)
        last = cells.take(next_columns, order.last_table_rows)
        blank = [column for column in last.columns if _blanks(last, column).any()]
        if blank and not any(_blanks(cells, column).any() for column in columns):
            notes.append(f"{show(blank[0])} was left out: it is empty at the end of an episode.")
        else:
            finals = _read(next_groups, last, _next_labels(groups, next_groups, labels))
            if not _same_form(finals, states):
                notes.append(f"{show_all(last.columns)} differ in form, and were left out.")
                finals = None
    return map_tree(order.sort_and_own, states), finals


def observation_labels(header: Header, labels: ColumnLabels) -> dict[str, tuple[str, ...]]:
    """The labels that were saved or given, by our name for the entry that numbers them.

    The entries of abstractions are among them. Labels that were lost are an empty tuple.
    """
    by_column = {column: saved.names for column, saved in header.saved_labels.items()}
    by_column |= labels.given
    columns = columns_by_entry(header.obs, header.abstractions, header.factors)
    return renamed(by_column, [(column, entry) for entry, column in columns.items()])


def check_succession(
    header: Header, states: Tree, cells: Cells, order: Order, labels: ColumnLabels, notes: list[str]
) -> None:
    """Hold the next states against the (S, ...) observations, or without any, the abstractions."""
    if header.obs is not None:
        ours, groups, next_groups = "next_obs", header.obs, header.final_obs
    else:
        ours, groups, next_groups = (
            "next_abstraction",
            header.abstractions,
            header.final_abstractions,
        )
    we_wrote_the_order = header.stored.factors and header.episode and header.step
    if next_groups is None or we_wrote_the_order:
        return
    rows = rows_to_examine(states, order.n_rows)
    taken = cells.take(columns_of(next_groups), rows if order.rows is None else order.rows[rows])
    filled = ~np.any([_blanks(taken, column) for column in taken.columns], axis=0)
    if not filled.any():
        return
    try:
        taken = taken.take(list(taken.columns), np.flatnonzero(filled))
        next_states = _read(next_groups, taken, _next_labels(groups, next_groups, labels))
    except InputError:  # only an episode's last row has to be readable
        return
    if _same_form(next_states, states):
        with np.errstate(all="ignore"):  # huge values overflow, and then match nothing
            pairs = pair_up(rows, take_rows(states, rows), next_states, filled)
            check_next_states(pairs, ours, header, cells, order, notes)


def _next_labels(groups: Tree, next_groups: Tree, labels: ColumnLabels) -> ColumnLabels:
    """A `next_` column has the labels of the column that it mirrors."""
    pairs = list(zip(columns_of(groups), columns_of(next_groups), strict=True))
    return ColumnLabels(renamed(labels.given, pairs), renamed(labels.saved, pairs))


def _read(groups: Tree, cells: Cells, labels: ColumnLabels) -> Tree:
    """Each group's array, in the order of the cells, with numbers for the listed labels."""
    labeled = [column for column in columns_of(groups) if column in labels]
    if labeled:
        codes = {column: pd.Series(encode_state(cells, column, labels)) for column in labeled}
        cells = replace(cells, columns={**cells.columns, **codes})
    return map_tree(cells.array, groups)


def _blanks(cells: Cells, column: str) -> Array:
    """(S,) which cells are missing or empty."""
    series = cells.columns[column]
    blanks = series.isna()
    if pd.api.types.is_string_dtype(series):
        blanks |= series == ""
    return np.asarray(blanks, bool)


def _same_form(first: Tree, second: Tree) -> bool:
    """Whether the trees agree in their paths, their rows' shapes, and where they hold text."""

    def form(tree: Tree) -> list[object]:
        return [(path, leaf.shape[1:], leaf.dtype == object) for path, leaf in leaves(tree)]

    return form(first) == form(second)
