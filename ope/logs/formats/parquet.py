"""Parquet: the format that `save` writes, and any other file or folder of the log table."""

import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ope.errors import InputError
from ope.logs.arrays import LogArrays, show_all
from ope.logs.limits import MAX_COLUMNS, check_bytes, check_count
from ope.logs.table.cells import Cells
from ope.logs.table.header import Header
from ope.logs.table.metadata import KEY, Metadata
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import header_of
from ope.logs.table.write import plan_table, table_columns
from ope.spaces import leaves

MAGIC = b"PAR1"
# A row group ends with the first episode to pass either size.
ROW_GROUP_ROWS = 2**19
ROW_GROUP_BYTES = 2**26
# Where pandas keeps `DataFrame.attrs`.
_PANDAS_KEY = b"PANDAS_ATTRS"


@dataclass(frozen=True, eq=False)
class Part:
    """One file of a log. Only its footer has been read."""

    path: Path
    footer: pq.FileMetaData
    constants: dict[str, str]  # from folders named `key=value`
    sources: dict[str, str]  # the file's column for each of the table's: a struct gives several
    stored: Any  # our metadata, as JSON

    def read(self, columns: list[str], row_groups: list[int] | None = None) -> pa.Table:
        """Some of the table's columns, from the whole file or from some row groups."""
        if lacking := [c for c in columns if c not in self.sources and c not in self.constants]:
            raise InputError(
                f"{self.path} lacks {show_all(lacking)}, which the folder's other files have."
            )
        names = list(dict.fromkeys(self.sources[c] for c in columns if c in self.sources))
        groups = range(self.footer.num_row_groups) if row_groups is None else row_groups
        with _readable(self.path), pq.ParquetFile(self.path, metadata=self.footer) as file:
            return self._complete(file.read_row_groups(groups, names)).select(columns)

    def first_row(self) -> pa.Table:
        with _readable(self.path), pq.ParquetFile(self.path, metadata=self.footer) as file:
            batches = [batch for batch in [next(file.iter_batches(1), None)] if batch is not None]
            return self._complete(pa.Table.from_batches(batches, file.schema_arrow))

    def size(self, columns: list[str]) -> int:
        """About how many bytes these columns take in memory, from the footer."""
        names = {self.sources.get(column) for column in columns}
        total = 0
        for group in map(self.footer.row_group, range(self.footer.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                path = chunk.path_in_schema
                if path in names or path.split(".")[0] in names:
                    width = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4}.get(chunk.physical_type, 8)
                    total += max(chunk.total_uncompressed_size, chunk.num_values * width)
        return total

    def _complete(self, table: pa.Table) -> pa.Table:
        table = _flatten(table)
        for name, text in self.constants.items():
            if name not in table.column_names:
                table = table.append_column(name, pa.repeat(text, len(table)))
        return table


def open_parts(path: Path) -> list[Part]:
    """The file, or the folder's Parquet files in the order of their names and numbers."""
    if not path.is_dir():
        return [_open(path, {})]
    parts = []
    for file in sorted(path.rglob("*"), key=_natural):
        inner = file.relative_to(path).parts
        if not file.is_file() or any(name.startswith((".", "_")) for name in inner):
            continue
        if file.suffix.lower() in (".parquet", ".parq", ".pq") or is_parquet(file):
            pairs = [name.split("=", 1) for name in inner[:-1] if "=" in name]
            parts.append(_open(file, {key: unquote(value) for key, value in pairs}))
    if not parts:
        raise InputError(f"The folder {path} holds no Parquet file. Name a file in it.")
    for part in parts:
        if _essence(part.stored) != _essence(parts[0].stored):
            raise InputError(
                f"{parts[0].path} and {part.path} store different factors or spaces, so they are "
                "not one log. Load them one at a time."
            )
    return [part for part in parts if part.footer.num_rows] or parts[:1]


def parquet_header(parts: list[Part], columns: ColumnMap | None) -> Header:
    stored = Metadata.from_json(parts[0].stored)
    if len(parts) > 1 and stored.factors:  # each file knows only whether its own actions clipped
        kinds = zip(*(Metadata.from_json(part.stored).kinds for part in parts), strict=True)
        stored = replace(stored, kinds=tuple(min(seen) for seen in kinds))
    first = parts[0].first_row()
    names = list(
        dict.fromkeys(c for part in parts for c in part.sources if c not in first.schema.names)
    )
    return header_of(first.column_names + names, Cells(to_series(first)), columns, stored)


def open_parquet(path: Path, columns: ColumnMap | None) -> tuple[Header, Cells]:
    parts = open_parts(path)
    header = parquet_header(parts, columns)
    check_bytes(sum(part.size(header.columns) for part in parts))
    tables = [part.read(header.columns) for part in parts]
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The files in {path} differ in a column's type: {error}") from error
    if not path.is_dir():
        return header, Cells(to_series(table))
    starts = np.cumsum([0] + [len(table) for table in tables])

    def place(row: int) -> str:
        i = int(np.searchsorted(starts, row, side="right")) - 1
        return f"row {row - starts[i]} of {parts[i].path.relative_to(path)}"

    return header, Cells(to_series(table), place)


def to_series(table: pa.Table) -> dict[str, pd.Series]:
    """The columns as pandas holds them, but with lists and text left in Arrow."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if isinstance(column.type, pa.BaseExtensionType):
            column = pa.chunked_array([c.storage for c in column.chunks], column.type.storage_type)
        if pa.types.is_nested(column.type) or column.type in (pa.string(), pa.large_string()):
            columns[name] = pd.Series(pd.arrays.ArrowExtensionArray(column))
        elif str(column.type).startswith(("int", "uint", "float", "double")):
            columns[name] = pd.Series(column.to_numpy(), copy=False)
        else:
            columns[name] = column.to_pandas()
    return columns


def save_parquet(log: LogArrays, path: str | os.PathLike[str]) -> None:
    target = Path(path).expanduser()
    if {".csv", ".tsv", ".xlsx", ".json", ".jsonl"} & {s.lower() for s in target.suffixes[-2:]}:
        raise InputError(
            f"save writes Parquet, but {target} is named as another format. End the name with "
            ".parquet, or export to_frame() with pandas."
        )
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {target}. Name a file in a folder that exists.")
    if not len(log):
        raise InputError("The log has no episodes, so there is nothing to save.")
    log, plan = plan_table(log)
    if log.ids is not None and log.ids.dtype == object:
        log = replace(log, ids=_storable(log.ids))
    stored = plan.metadata.to_json()
    metadata = {KEY: json.dumps(stored), _PANDAS_KEY: json.dumps({KEY: stored})}
    tables = (pa.table(table_columns(block, plan), metadata=metadata) for block in _blocks(log))
    table = next(tables)
    with (
        _replacing(target) as file,
        pq.ParquetWriter(
            file, table.schema, compression="zstd", write_page_checksum=True
        ) as writer,
    ):
        while table is not None:
            writer.write_table(table, row_group_size=len(table))
            table = next(tables, None)


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == MAGIC


def _blocks(log: LogArrays) -> Iterator[LogArrays]:
    row_bytes = sum(leaf[:1].nbytes for _, leaf in leaves(log.obs))
    rows = max(min(ROW_GROUP_ROWS, ROW_GROUP_BYTES // max(row_bytes, 1)), 1)
    first = 0
    while first < len(log):
        end = int(np.searchsorted(log.starts, log.starts[first] + rows))
        yield log.take(np.arange(first, end))
        first = end


def _storable(ids: Any) -> Any:
    """Ids of one type that Parquet has stay as they are; any others become text."""
    try:
        if pa.types.is_primitive(kind := pa.array(ids).type) or pa.types.is_string(kind):
            return ids
    except (pa.ArrowException, OverflowError):
        pass
    texts = [str(one) for one in ids]
    return np.array(texts if len(set(texts)) == len(ids) else [repr(one) for one in ids], object)


@contextmanager
def _replacing(target: Path) -> Iterator[Any]:
    """A new file that takes the target's place only once it is whole and on disk."""
    target = target.resolve()  # write through a link
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _open(path: Path, constants: dict[str, str]) -> Part:
    with _readable(path):
        footer = pq.read_metadata(path)
        check_count(footer.num_columns, MAX_COLUMNS, "columns")
        schema = footer.schema.to_arrow_schema()
        metadata = footer.metadata or {}
        if KEY.encode() in metadata:
            stored = json.loads(metadata[KEY.encode()])
        else:
            stored = dict(json.loads(metadata.get(_PANDAS_KEY, "{}"))).get(KEY)
        Metadata.from_json(stored)  # a newer version is refused before anything else
        sources = {name: field.name for field in schema for name in _flat_names(field)}
        return Part(path, footer, constants, sources, stored)


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a whole Parquet file: it was cut short or damaged. Copy or save it "
            f"again. ({' '.join(str(error).split())[:200]!r})"
        ) from error


def _flat_names(field: pa.Field) -> list[str]:
    if not pa.types.is_struct(field.type):
        return [field.name]
    return [f"{field.name}_{name}" for child in field.type for name in _flat_names(child)]


def _flatten(table: pa.Table) -> pa.Table:
    names = [name for field in table.schema for name in _flat_names(field)]
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table.rename_columns(names)


def _essence(stored: Any) -> Any:
    keys = ("factors", "action_space", "observation_space", "structure", "obs", "abstractions")
    return stored and [stored[key] for key in keys]


def _natural(path: Path) -> list[Any]:
    """`part-2` sorts before `part-10`."""
    return [int(t) if i % 2 else t for i, t in enumerate(re.split(r"(\d+)", str(path)))]
