"""Write a log as Parquet, in row groups of whole episodes."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ope.errors import InputError, show
from ope.logs.table.metadata import KEY, PANDAS_KEY
from ope.logs.table.traits import traits_to_save
from ope.logs.table.write import plan_table, table_columns, with_unique_ids
from ope.spaces import Array, leaves

if TYPE_CHECKING:
    from ope.logs.episodes import Episodes

# A row group ends with the first episode to pass either size.
ROW_GROUP_ROWS = 2**19
ROW_GROUP_BYTES = 2**26


def write_parquet(log: Episodes, file: IO[bytes]) -> None:
    log = with_unique_ids(log)
    if log.ids is not None and log.ids.dtype == object:
        log = replace(log, ids=_storable(log.ids))
    if log.subjects is not None and log.subjects.dtype == object:
        log = replace(log, subjects=_storable(log.subjects))
    log = replace(log, traits=traits_to_save(log.traits))
    plan = plan_table(log)
    # A DataFrame is not told of the wrappers: its owner may go on to do their work by hand.
    metadata: dict[str | bytes, str] = {
        KEY: json.dumps(replace(plan.metadata, wrappers=log.wrappers).to_json()),
        PANDAS_KEY: json.dumps({KEY: plan.metadata.to_json()}),
    }
    tables = (
        _as_table(table_columns(block, plan) | _trait_columns(block), metadata)
        for block in _blocks(log)
    )
    table = next(tables)  # the first gives the schema
    writer = pq.ParquetWriter(file, table.schema, compression="zstd", write_page_checksum=True)
    with writer:
        while table is not None:
            writer.write_table(table, row_group_size=len(table))
            table = next(tables, None)


def _trait_columns(log: Episodes) -> dict[str, pa.Array]:
    """(S,) each trait, on all the rows of its episode."""
    columns = {}
    for name, series in log.traits.items():
        values = pa.chunked_array(series.array.__arrow_array__()).combine_chunks()
        if pa.types.is_large_string(values.type):  # so that long text is not copied for each row
            values = values.dictionary_encode()
        columns[name] = values.take(log.row_episodes)
    return columns


def _as_table(
    columns: Mapping[str, Array | pa.Array], metadata: Mapping[str | bytes, str]
) -> pa.Table:
    arrays = {}
    for name, column in columns.items():
        try:
            arrays[name] = pa.array(column)
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(
                f"Parquet cannot hold the column {show(name)} ({error}). Convert it to float64, "
                "int64 or text before reading the table."
            ) from error
    return pa.table(arrays, metadata=metadata)


def _blocks(log: Episodes) -> Iterator[Episodes]:
    """The episodes of each row group."""
    row_bytes = sum(leaf[:1].nbytes for _, leaf in leaves(log.obs))
    n_rows = min(ROW_GROUP_ROWS, ROW_GROUP_BYTES // max(row_bytes, 1))
    n_rows = max(n_rows, 1)
    first = 0
    while first < len(log):
        end = int(np.searchsorted(log.starts, log.starts[first] + n_rows))
        yield log.take(np.arange(first, end))
        first = end


def _storable(ids: Array) -> Array:
    """(N,) ids of one type that Parquet has stay as they are; any others become text."""
    with suppress(pa.ArrowException, OverflowError):
        arrow_type = pa.array(ids).type
        if pa.types.is_primitive(arrow_type) or pa.types.is_string(arrow_type):
            return ids
    texts = [str(name) for name in ids]
    if len(set(texts)) < len(set(ids)):  # 7 and "7"
        texts = [repr(name) for name in ids]
    return np.array(texts, object)
