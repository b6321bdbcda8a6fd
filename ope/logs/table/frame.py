"""Open a pandas or Polars DataFrame, or an Arrow table, as a log table."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa

from ope.errors import InputError, show
from ope.logs.limits import MAX_COLUMNS, check_count
from ope.logs.table.cells import Cells
from ope.logs.table.dtypes import CONVERSION_ERRORS, from_pandas
from ope.logs.table.header import resolve_header
from ope.logs.table.metadata import KEY, Metadata, stored_json
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import Table


def open_frame(frame: Any, columns: ColumnMap | None) -> Table:
    """The frame's columns, with the named levels of its index as further ones."""
    if not isinstance(frame, pd.DataFrame):
        frame = _as_pandas(frame)
    stored = Metadata.from_json(frame.attrs.get(KEY))
    check_count(frame.shape[1], MAX_COLUMNS, "columns")
    index = frame.index
    frame = pd.DataFrame(frame, copy=False)
    frame.attrs = {}  # pandas would copy them for every column
    named_levels = [(i, name) for i, name in enumerate(index.names) if name is not None]
    levels = {i: name for i, name in named_levels if name not in frame.columns}

    # A list, so that a name that occurs twice can be refused.
    named_series: list[tuple[str, pd.Series]] = []
    for name, series in frame.items():
        named_series += _expand_dicts(str(name), series)
    for i, name in levels.items():
        named_series += _expand_dicts(str(name), pd.Series(index.get_level_values(i)))

    def place(row: int) -> str:
        label = show(index[row])
        return f"row {row}" if label == str(row) or levels else f"row {row} (index {label})"

    by_name = dict(named_series)

    def cells_of(names: list[str]) -> Cells:
        return Cells({name: from_pandas(name, by_name[name]) for name in names}, place)

    def width(name: str) -> int:
        return cells_of([name]).width(name)

    def unmapped(name: str, n_rows: int) -> pd.Series:
        return from_pandas(name, by_name[name].iloc[:n_rows])

    names = [name for name, _ in named_series]
    header = resolve_header(names, len(frame) if names else 0, columns, stored, width)
    return Table(header, replace(cells_of(header.columns), unmapped=unmapped))


def _as_pandas(frame: Any) -> pd.DataFrame:
    """A frame whose columns stay in Arrow, so that each is converted only if the log needs it."""
    kind = type(frame).__name__
    if kind == "LazyFrame":
        raise InputError("from_frame takes a DataFrame, not a LazyFrame. Call its collect().")
    if not hasattr(frame, "__arrow_c_stream__") or kind in ("Series", "ChunkedArray"):
        raise InputError(
            f"from_frame takes a pandas DataFrame, not a {kind}. A Polars DataFrame or an Arrow "
            "table will do too. For a file, use ope.load; for arrays, ope.Episodes.from_arrays."
        )
    is_polars = type(frame).__module__.startswith("polars")
    try:
        table = frame.to_arrow() if is_polars else pa.table(frame)
        stored = stored_json(table.schema.metadata or {})
    except CONVERSION_ERRORS as error:
        raise InputError(
            f"Arrow cannot read the {kind} ({show(error)}). Convert its columns to numbers or text."
        ) from error
    check_count(table.num_columns, MAX_COLUMNS, "columns")
    columns = {}
    for i, column in enumerate(table.columns):
        if is_polars and str(frame.dtypes[i]) == "Object":  # Arrow gets only their addresses
            columns[i] = pd.Series(frame.to_series(i).to_list(), dtype=object)
        else:
            columns[i] = pd.Series(pd.arrays.ArrowExtensionArray(column))
    converted = pd.DataFrame(columns, copy=False).set_axis(table.column_names, axis=1)
    converted.attrs[KEY] = stored
    return converted


def _expand_dicts(name: str, series: pd.Series) -> Iterator[tuple[str, pd.Series]]:
    """A column of dicts as a column for each key: `obs` gives `obs_position` and so on."""
    if isinstance(series.dtype, pd.ArrowDtype) and pa.types.is_struct(series.dtype.pyarrow_dtype):
        for member in series.dtype.pyarrow_dtype:
            yield from _expand_dicts(f"{name}_{member.name}", series.struct.field(member.name))
        return
    if not _holds_dicts(series):
        yield name, series
        return
    records = [cell if isinstance(cell, dict) else {} for cell in series]
    for key in dict.fromkeys(chain.from_iterable(records)):
        entries = pd.Series([record.get(key) for record in records], dtype=object)
        yield from _expand_dicts(f"{name}_{key}", entries)


def _holds_dicts(series: pd.Series) -> bool:
    if series.dtype != object or not len(series):
        return False
    # `next_obs` may be empty until an episode's last row.
    return isinstance(series.iloc[0], dict) or isinstance(series.iloc[-1], dict)
