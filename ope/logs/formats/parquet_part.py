"""One Parquet file of a log: its footer, and its columns on demand."""

import base64
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ope.errors import InputError, show_all
from ope.logs.formats.compression import refusing_damage
from ope.logs.limits import MAX_COLUMNS, check_count
from ope.logs.table.dtypes import plain_table
from ope.logs.table.metadata import Metadata, stored_json
from ope.logs.table.space_json import Json

# In memory. Every other physical type counts as 8.
_BYTES_PER_VALUE = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4}
# A file ends with its footer, the footer's size in 4 bytes, and "PAR1".
_TAIL_BYTES = 8
# How the names of Ray's types start, at each alignment in the base64 of Arrow's stored schema.
_RAY_TYPE = [base64.b64encode(b"ray.data.arrow"[i : i + 12]) for i in range(3)]


@dataclass(frozen=True, eq=False)
class Part:
    """One file of a log. Only its footer has been read."""

    path: Path
    footer: pq.FileMetaData
    constants: dict[str, str]  # columns given by folders named `key=value`
    fields: dict[str, str]  # the file's field for each of the table's columns: a struct has several
    stored: Json  # our metadata

    @classmethod
    def open(cls, path: Path, constants: dict[str, str]) -> "Part":
        with refusing_damage(path, "Parquet file"):
            footer = _read_footer(path)
            check_count(footer.num_columns, MAX_COLUMNS, "columns")
            schema = footer.schema.to_arrow_schema()
            stored = stored_json(footer.metadata or {})
            Metadata.from_json(stored)  # a newer version is refused before anything else
            fields: dict[str, str] = {}
            for field in schema:
                fields |= dict.fromkeys(_flat_names(field), field.name)
        repeated = [name for name, count in Counter(_all_flat_names(schema)).items() if count > 1]
        if repeated:
            raise InputError(f"{path} has several columns named {show_all(repeated)}. Keep one.")
        return cls(path, footer, constants, fields, stored)

    def read(self, columns: list[str]) -> pa.Table:
        with self._file() as file:
            return self._as_log_table(file.read(self._fields_for(columns))).select(columns)

    def batches(self, columns: list[str], row_group: int, size: int) -> Iterator[pa.Table]:
        """One row group, at most `size` rows at a time."""
        fields = self._fields_for(columns)
        with self._file() as file:
            # Several row groups are read at once, and Arrow's threads would fight with those.
            for batch in file.iter_batches(size, [row_group], fields, use_threads=False):
                yield self._as_log_table(pa.Table.from_batches([batch])).select(columns)

    def first_row(self, column: str) -> pa.Table:
        with self._file() as file:
            batch = next(file.iter_batches(1, columns=self._fields_for([column])))
            return self._as_log_table(pa.Table.from_batches([batch]))

    def size(self, columns: list[str]) -> int:
        """About how many bytes these columns take in memory, from the footer."""
        total = 0
        for _, chunk in self._chunks(columns):
            decoded = chunk.num_values * _BYTES_PER_VALUE.get(chunk.physical_type, 8)
            total += max(chunk.total_uncompressed_size, decoded)
        return total

    def text_size(self, columns: list[str]) -> int:
        """The bytes of repeated text, which the footer counts only once."""
        total = 0
        for row_group, chunk in self._chunks(columns):
            if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                with self._file(read_dictionary=[chunk.path_in_schema]) as file:
                    table = file.read_row_group(row_group, [chunk.path_in_schema])
                    total += sum(_text_size(array) for array in table.column(0).chunks)
        return total

    def _chunks(self, columns: list[str]) -> Iterator[tuple[int, pq.ColumnChunkMetaData]]:
        """The footer's entries for these columns, each with the number of its row group."""
        fields = {self.fields.get(column) for column in columns}
        for number in range(self.footer.num_row_groups):
            row_group = self.footer.row_group(number)
            for i in range(row_group.num_columns):
                chunk = row_group.column(i)
                with refusing_damage(self.path, "Parquet file"):
                    name = chunk.path_in_schema
                if name in fields or name.split(".")[0] in fields:
                    yield number, chunk

    def _fields_for(self, columns: list[str]) -> list[str]:
        lacking = [
            name for name in columns if name not in self.fields and name not in self.constants
        ]
        if lacking:
            raise InputError(
                f"{self.path} lacks {show_all(lacking)}, which the folder's other files have."
            )
        return list(dict.fromkeys(self.fields[name] for name in columns if name in self.fields))

    @contextmanager
    def _file(self, read_dictionary: list[str] | None = None) -> Iterator[pq.ParquetFile]:
        with refusing_damage(self.path, "Parquet file"):
            file = pq.ParquetFile(
                self.path,
                metadata=self.footer,
                read_dictionary=read_dictionary,
                page_checksum_verification=True,
            )
            with file:
                yield file

    def _keeps_order(self, column: str) -> bool:
        """Only a dictionary holds the labels' order. Without one, Arrow takes the rows'."""
        chunks = [chunk for _, chunk in self._chunks([column]) if chunk.num_values]
        return all(chunk.has_dictionary_page for chunk in chunks)

    def _as_log_table(self, table: pa.Table) -> pa.Table:
        """With a column for each member of a struct, and for each constant."""
        names = _all_flat_names(table.schema)
        while any(pa.types.is_struct(arrow_type) for arrow_type in table.schema.types):
            table = table.flatten()
        table = plain_table(table.rename_columns(names))
        for i, field in enumerate(table.schema):
            if getattr(field.type, "ordered", False) and not self._keeps_order(field.name):
                table = table.set_column(i, field.name, table[i].cast(field.type.value_type))
        for name, text in self.constants.items():
            if name not in table.column_names:
                table = table.append_column(name, pa.repeat(text, len(table)))
        return table


def _read_footer(path: Path) -> pq.FileMetaData:
    """Without Arrow's own schema if that names a type of Ray's. Parquet's types are enough.

    Once Ray is imported, Arrow hands it the metadata of such a type, which Ray 2.49 to 2.54
    unpickle.
    """
    with path.open("rb") as file:
        n_bytes = file.seek(0, os.SEEK_END)
        file.seek(max(n_bytes - _TAIL_BYTES, 0))
        start = n_bytes - _TAIL_BYTES - int.from_bytes(file.read(4), "little")
        if start < 0:
            return pq.read_metadata(path)  # which says what is wrong
        file.seek(start)
        footer = file.read()
    if not any(spelling in footer for spelling in _RAY_TYPE):
        return pq.read_metadata(path)
    renamed = footer.replace(b"ARROW:schema", b"ARROW:unused")  # of the same length
    return pq.read_metadata(pa.BufferReader(b"PAR1" + renamed))


def _flat_names(field: pa.Field) -> list[str]:
    """A field's columns: the struct `obs` with the member `x` gives `obs_x`."""
    if not pa.types.is_struct(field.type):
        return [field.name]
    return [f"{field.name}_{name}" for name in _all_flat_names(field.type)]


def _all_flat_names(fields: pa.Schema | pa.StructType) -> list[str]:
    names = []
    for field in fields:
        names += _flat_names(field)
    return names


def _text_size(array: pa.Array) -> int:
    """The bytes of all dictionary-encoded text in an array, once decoded."""
    if pa.types.is_dictionary(array.type):
        lengths = pc.binary_length(array.dictionary).take(array.indices)
        return int(pc.sum(lengths).as_py() or 0)
    if pa.types.is_struct(array.type):
        return sum(_text_size(member) for member in array.flatten())
    return _text_size(array.values) if pa.types.is_nested(array.type) else 0
