"""Keep the unmapped columns that describe a whole episode, such as a site, for `by=`."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from ope.logs.arrays import Fields
from ope.logs.table.cells import Cells
from ope.logs.table.clues.names import find_lookalikes
from ope.logs.table.column_groups import columns_of
from ope.logs.table.dtypes import CONVERSION_ERRORS
from ope.logs.table.header import Header
from ope.logs.table.label_columns import are_places
from ope.logs.table.names import match_columns
from ope.logs.table.order import Order
from ope.spaces import Array

# Columns are kept in the table's order, up to both of these.
_MAX_COLUMNS = 200
_MAX_CELLS = 50_000_000
# Most columns that change do so at once, and need not be read in full.
_FIRST_ROWS = 1000
# How a trait is saved whose own name would mean something to a reader.
_ESCAPED = re.compile(r"trait_(.*)_value", re.DOTALL)


def read_traits(header: Header, labeled_states: list[str], cells: Cells, order: Order) -> Fields:
    """`traits`, with (N,) cells as the table has them, and the names of the `changing` columns.

    The log holds a labeled state as codes, so its first labels are kept here too.
    """
    first_rows = order.starts if order.rows is None else order.rows[order.starts]
    traits = {name: _own(cells.columns[name].iloc[first_rows]) for name in labeled_states}
    changing = []
    most_columns = min(_MAX_COLUMNS, _MAX_CELLS // order.n_rows)
    for name in header.unmapped[:_MAX_COLUMNS]:
        try:
            if _changes_at_once(name, cells, order):
                changing.append(name)
            elif len(traits) < most_columns:
                series = _first_rows(name, cells, order.n_rows)
                if order.rows is not None:
                    series = series.iloc[order.rows]
                if _changes(series, order.starts):
                    changing.append(name)
                else:
                    traits[name] = _own(series.iloc[order.starts])
        except CONVERSION_ERRORS:  # the log does not need the column, so it may hold anything
            continue
    if header.stored.factors:  # we wrote the table
        traits = {_unescaped(name): series for name, series in traits.items()}
    traits |= _saved_states(header, cells, first_rows)
    return {"traits": traits, "changing": tuple(changing)}


def _saved_states(header: Header, cells: Cells, first_rows: Array) -> dict[str, pd.Series]:
    """(N,) the first labels of each observed column that we wrote as their places."""
    columns = columns_of(header.obs)
    own_names = header.stored.obs_columns
    if len(own_names) != len(columns):
        own_names = tuple(columns)
    traits = {}
    for column, name in zip(columns, own_names, strict=True):
        saved = header.saved_labels.get(column)
        if saved is None or _escaped(name) in header.unmapped:  # Parquet has the trait itself
            continue
        places = cells.take([column], first_rows).numbers(column)
        if are_places(places, len(saved.names)):
            traits[name] = pd.Series(np.array(saved.names, object)[places.astype(np.int64)])
    return traits


def traits_to_save(traits: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """The (N,) traits in types that Parquet holds, and by names that no reader acts on."""
    saved = {}
    for name, series in traits.items():
        try:
            name.encode()
            saved[_escaped(name)] = pd.Series(pd.arrays.ArrowExtensionArray(_storable(series)))
        except UnicodeError:  # Parquet has only valid Unicode, and the log does not need the column
            continue
    return saved


def _escaped(name: str) -> str:
    """A column such as `subject` or `done` was dismissed, and must not come back to life."""
    matches = match_columns([name], None)
    has_meaning = matches.columns or find_lookalikes(matches) or _ESCAPED.fullmatch(name)
    return f"trait_{name}_value" if has_meaning else name


def _unescaped(column: str) -> str:
    match = _ESCAPED.fullmatch(column)
    return match[1] if match else column


def _storable(series: pd.Series) -> pa.Array | pa.ChunkedArray:
    """Numbers, flags and times stay as they are, and all else becomes text."""
    if series.dtype.kind in "biufM" and series.dtype != np.longdouble:
        return pa.array(series)
    return pa.array(series.astype("string"), pa.large_string())


def _first_rows(name: str, cells: Cells, n_rows: int) -> pd.Series:
    return cells.unmapped(name, n_rows).iloc[:n_rows]


def _own(series: pd.Series) -> pd.Series:
    """In memory that later edits of the user's frame cannot reach."""
    return series.reset_index(drop=True).copy()


def _changes_at_once(name: str, cells: Cells, order: Order) -> bool:
    """Raises a TypeError for a column of lists."""
    n_rows = min(order.n_rows, _FIRST_ROWS)
    series = _first_rows(name, cells, n_rows)
    pd.factorize(series)
    return order.rows is None and _changes(series, order.starts[order.starts < n_rows])


def _changes(series: pd.Series, starts: Array) -> bool:
    """Whether any cell differs from its episode's first. A later blank is no change."""
    if len(starts) == len(series):
        return False
    codes, distinct = pd.factorize(series)
    is_filled = codes >= 0
    if series.dtype.kind not in "biufM" and "" in distinct:
        is_filled &= codes != distinct.get_loc("")
    firsts = np.repeat(codes[starts], np.diff(starts, append=len(codes)))
    return bool((is_filled & (codes != firsts)).any())
