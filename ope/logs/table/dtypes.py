"""Recast the rarer types of pandas and Arrow as the plain ones that the reader takes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ope.errors import InputError, show
from ope.spaces import Array

# What NumPy, pandas and Arrow raise on values that they cannot convert.
CONVERSION_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    NotImplementedError,
    RecursionError,
    TypeError,
    ValueError,
    pa.ArrowException,
)


def from_arrow(name: str, column: pa.ChunkedArray) -> pd.Series:
    """The column as pandas holds it, but with lists and text left in Arrow."""
    try:
        return _from_arrow(_plain_column(column))
    except CONVERSION_ERRORS as error:
        raise _unreadable(name, column.type, error) from error


def from_pandas(name: str, series: pd.Series) -> pd.Series:
    """The same values, in a type that can be indexed, compared and printed."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(name, pa.chunked_array(series.array.__arrow_array__()))
    if isinstance(dtype, pd.SparseDtype):
        return from_pandas(name, series.sparse.to_dense())
    if dtype.kind == "c":
        raise InputError(f"Column {show(name)} holds complex numbers. Give real ones.")
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return series.astype(dtype.newbyteorder("="))
    return series


def _from_arrow(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_nested(column.type) or column.type in (pa.string(), pa.large_string()):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return pd.Series(column.to_numpy(), copy=False)
    if pa.types.is_boolean(column.type) and len(column) and not column.null_count:
        return pd.Series(_unpacked(column.combine_chunks()), copy=False)
    if pa.types.is_timestamp(column.type):
        pc.min_max(column).as_py()  # fails now, and not in a message, on a year past 9999
    series = column.to_pandas()
    if getattr(column.type, "ordered", False):
        # Arrow merges the orders of several files' labels by guessing.
        orders = [chunk.dictionary for chunk in column.chunks]
        if not all(order.equals(orders[0]) for order in orders):
            return series.cat.as_unordered()
    return series


def _unpacked(flags: pa.BooleanArray) -> Array:
    """NumPy unpacks bits many times as fast as Arrow does."""
    bits = np.unpackbits(np.frombuffer(flags.buffers()[1], np.uint8), bitorder="little")
    return bits[flags.offset : flags.offset + len(flags)].view(bool)


def _plain_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if _plain_type(column.type) == column.type:
        return column
    return pa.chunked_array(map(_plain_array, column.chunks), _plain_type(column.type))


def plain_table(table: pa.Table) -> pa.Table:
    """The table without views, run ends and extensions, which few of Arrow's functions take."""
    return pa.table([_plain_column(column) for column in table.columns], table.column_names)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return _plain_type(kind.storage_type)
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    if pa.types.is_run_end_encoded(kind):
        return _plain_type(kind.value_type)
    if pa.types.is_dictionary(kind):
        # Polars writes unsigned indices, which Arrow 17 cannot give to pandas.
        index = pa.int64() if pa.types.is_unsigned_integer(kind.index_type) else kind.index_type
        return pa.dictionary(index, _plain_type(kind.value_type), kind.ordered)
    if hasattr(kind, "value_type"):  # a list
        entry = _plain_type(kind.value_type)
        is_view = pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind)
        if is_view or entry != kind.value_type:
            return pa.large_list(entry)
    return kind


def _plain_array(array: pa.Array) -> pa.Array:
    plain = _plain_type(array.type)
    if plain == array.type:
        return array
    if isinstance(array.type, pa.BaseExtensionType):
        return _plain_array(array.storage)
    if pa.types.is_run_end_encoded(array.type):
        return _plain_array(pc.run_end_decode(array))
    if pa.types.is_dictionary(plain):
        labels = _plain_array(array.dictionary)
        indices = array.indices.cast(plain.index_type)
        return pa.DictionaryArray.from_arrays(indices, labels, ordered=plain.ordered)
    if pa.types.is_large_list(plain):
        sizes = pc.fill_null(pc.list_value_length(array), 0).to_numpy()
        offsets = np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))
        entries = _plain_array(array.flatten())
        return pa.LargeListArray.from_arrays(offsets, entries, mask=array.is_null())
    try:
        return array.cast(plain)
    except pa.ArrowNotImplementedError:  # Arrow 17 cannot cast its views
        return pa.array(array.to_pylist(), plain)


def _unreadable(name: str, kind: object, error: Exception) -> InputError:
    return InputError(
        f"Column {show(name)} has the type {show(kind)}, and its values cannot be read "
        f"({show(error)}). Convert it to numbers or text."
    )
