"""Read Parquet: the format that `save` writes, and any other file or folder of the log table."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from ope.errors import InputError, show, show_all
from ope.logs.formats.compression import first_bytes
from ope.logs.formats.content import LogFile
from ope.logs.formats.lakehouse import current_files, refuse_table
from ope.logs.formats.parquet_part import Part
from ope.logs.limits import check_bytes
from ope.logs.table.cells import Cells
from ope.logs.table.dtypes import from_arrow
from ope.logs.table.header import Header, leave_out, resolve_header
from ope.logs.table.label_columns import SavedLabels
from ope.logs.table.metadata import Metadata
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import Table
from ope.logs.table.space_json import Json

_MAGIC = b"PAR1"
_SUFFIXES = (".parquet", ".parq", ".pq")
_LABEL_ROWS = 2**18  # read at a time
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# The metadata in which the files of one log must agree.
_SHARED_KEYS = ("factors", "action_space", "observation_space", "structure", "obs", "abstractions")


def is_parquet_log(file: LogFile) -> bool:
    return file.path.is_dir() or _claims_to_be_parquet(file.path)


def is_parquet(path: Path) -> bool:
    """Whether a file starts as Parquet does."""
    return first_bytes(path, 4) == _MAGIC


def open_parquet(file: LogFile, parts: list[Part]) -> Table:
    """Read the columns that the log needs, and no others."""
    header = parquet_header(parts, file.columns)
    size = sum(part.size(header.columns) for part in parts)
    check_bytes(size)  # before `text_size` reads anything
    check_bytes(size + sum(part.text_size(header.columns) for part in parts))
    tables = [part.read(header.columns) for part in parts]
    columns = to_series(joined(tables))
    unmapped = partial(_first_rows, parts)
    return Table(header, Cells(columns, places_in(file.path, parts), unmapped=unmapped))


def places_in(path: Path, parts: list[Part]) -> Callable[[int], str]:
    """Where a row of the parts, taken end to end, is in the file or folder at `path`."""
    if not path.is_dir():
        return "row {}".format
    starts = np.cumsum([0] + [part.footer.num_rows for part in parts])

    def place(row: int) -> str:
        i = int(np.searchsorted(starts, row, side="right")) - 1
        return f"row {row - starts[i]} of {parts[i].path.relative_to(path)}"

    return place


def open_parts(path: Path) -> list[Part]:
    """The file, or the folder's Parquet files in the order of their names and numbers."""
    if not path.is_dir():
        return [Part.open(path, {})]
    files = current_files(path) or _plain_files(path)
    parts = [Part.open(file, _partition_values(file.relative_to(path).parent)) for file in files]
    if not parts:
        raise InputError(f"The folder {path} holds no Parquet file. Name a file in it.")
    for part in parts:
        if _shared_metadata(part.stored) != _shared_metadata(parts[0].stored):
            raise InputError(
                f"{parts[0].path} and {part.path} store different factors or spaces, so they are "
                "not one log. Load them one at a time."
            )
    with_rows = [part for part in parts if part.footer.num_rows]
    return with_rows or parts[:1]


def _plain_files(folder: Path) -> list[Path]:
    files = []
    for path in sorted(folder.rglob("*"), key=natural_order):
        if any(name.startswith((".", "_")) for name in path.relative_to(folder).parts):
            continue
        if path.is_dir():
            refuse_table(path)
        elif path.is_file() and _claims_to_be_parquet(path):
            files.append(path)
    return files


def parquet_header(parts: list[Part], columns: ColumnMap | None) -> Header:
    """What the files' columns mean, from their footers."""
    first = parts[0]
    stored = Metadata.from_json(first.stored)
    if len(parts) > 1 and stored.factors:
        by_file = [Metadata.from_json(part.stored) for part in parts]
        _check_states_agree(parts, by_file)
        stored = replace(stored, obs_labels=_labels_of_all(by_file))
        if any(other.wrappers != stored.wrappers for other in by_file):
            stored = replace(stored, wrappers=None)
        # Each file knows only whether its own actions were clipped. Of the kinds in alphabetical
        # order, "clipped" overrules "continuous", which overrules "discrete".
        kinds_by_file = [other.kinds for other in by_file]
        kinds = tuple(min(seen) for seen in zip(*kinds_by_file, strict=True))
        stored = replace(stored, kinds=kinds)
    if len(parts) > 1:
        doubts = chain.from_iterable(Metadata.from_json(part.stored).doubts for part in parts)
        stored = replace(stored, doubts=tuple(doubts))
    names: dict[str, str] = {}
    for part in parts:
        names |= part.fields | part.constants

    def width(column: str) -> int:
        return Cells(to_series(first.first_row(column))).width(column)

    header = resolve_header(list(names), first.footer.num_rows, columns, stored, width)
    for ours, column in header.only_named.items():
        if any(column not in part.fields | part.constants for part in parts):
            header = leave_out(header, ours, "some of the folder's files lack it. Add it to those")
    saved = {column: _with_cells(one, parts) for column, one in header.saved_labels.items()}
    return replace(header, saved_labels=saved)


def joined(tables: list[pa.Table]) -> pa.Table:
    """The tables end to end, in types that hold them all."""
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The log's files differ in a column's type: {error}") from error


def to_series(table: pa.Table) -> dict[str, pd.Series]:
    """The columns as pandas holds them, but with lists and text left in Arrow."""
    columns = zip(table.column_names, table.columns, strict=True)
    return {name: from_arrow(name, column) for name, column in columns}


def _first_rows(parts: list[Part], name: str, n_rows: int) -> pd.Series:
    """At least so many rows of one column."""
    tables = []
    n_read = 0
    for part in parts:
        for row_group in range(part.footer.num_row_groups):
            for table in part.batches([name], row_group, n_rows):
                tables.append(table)
                n_read += len(table)
                if n_read >= n_rows:
                    return from_arrow(name, joined(tables)[name])
    raise IndexError(f"{n_rows} rows of {name!r}")


def _claims_to_be_parquet(path: Path) -> bool:
    """The name counts too, so that a damaged file is refused as such."""
    return path.suffix.lower() in _SUFFIXES or is_parquet(path)


def _partition_values(folder: Path) -> dict[str, str]:
    """`site=a/year=2024` gives the columns `site` and `year`."""
    values = {}
    for name in folder.parts:
        if "=" in name:
            key, value = name.split("=", 1)
            values[key] = "" if value == _NULL_PARTITION else unquote(value)
    return values


def _check_states_agree(parts: list[Part], by_file: list[Metadata]) -> None:
    """Saved states are numbers in numbered columns, which must mean the same in every file."""
    first_labeled: dict[str, tuple[Path, tuple[str, ...]]] = {}
    for part, stored in zip(parts, by_file, strict=True):
        columns, first_columns = stored.obs_columns, by_file[0].obs_columns
        if columns != first_columns and set(columns) == set(first_columns):
            raise InputError(
                f"{parts[0].path} took its state from {show_all(first_columns)}, but {part.path} "
                f"from {show_all(columns)}. Read both tables with one order, and save them again."
            )
        for entry, labels in stored.obs_labels.items():
            path, first_labels = first_labeled.setdefault(entry, (part.path, labels))
            if labels != first_labels:
                raise InputError(
                    f"{path} numbers the labels of {show(entry)} as {show_all(first_labels)}, but "
                    f"{part.path} as {show_all(labels)}. Read both tables with the same labels=, "
                    "and save them again."
                )


def _labels_of_all(by_file: list[Metadata]) -> dict[str, tuple[str, ...]]:
    """The states' labels. Those that only some of the files have count as lost."""
    labels = {}
    for stored in by_file:
        for entry, names in stored.obs_labels.items():
            labels[entry] = names if all(entry in one.obs_labels for one in by_file) else ()
    return labels


def _with_cells(saved: SavedLabels, parts: list[Part]) -> SavedLabels:
    """With the distinct values of the label column, from all the files that have it."""
    name = saved.label_column
    if name is None:
        return saved
    distinct = []
    for part in parts:
        if name in part.fields | part.constants:
            for row_group in range(part.footer.num_row_groups):
                tables = part.batches([name], row_group, _LABEL_ROWS)
                distinct += [from_arrow(name, table[name]).drop_duplicates() for table in tables]
    cells = pd.concat([one.astype(object) for one in distinct], ignore_index=True)
    return replace(saved, label_cells=cells)


def _shared_metadata(stored: Json) -> list[Json] | None:
    return None if stored is None else [stored[key] for key in _SHARED_KEYS]


def natural_order(path: Path) -> list[int | str]:
    """`part-2` sorts before `part-10`."""
    pieces = re.split(r"(\d+)", str(path))  # text and digits, by turns
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]
