"""CSV and TSV. Every cell is read as text, and becomes a number only in a column that needs one."""

from __future__ import annotations

import csv
import io
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ope.errors import InputError, show
from ope.logs.formats.content import LogFile
from ope.logs.formats.sheet import (
    HEAD_ROWS,
    Sheet,
    check_titles,
    column_names,
    find_header,
    open_sheet,
)
from ope.logs.table.cells import Cells
from ope.logs.table.column_groups import columns_of
from ope.logs.table.doubts import DOUBT_COLUMN
from ope.logs.table.factor_columns import order_column
from ope.logs.table.labels import labels_option
from ope.logs.table.metadata import KEY, Metadata
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import Table
from ope.logs.table.write import to_frame
from ope.logs.table.write_labels import list_columns
from ope.spaces import Array

if TYPE_CHECKING:
    from ope.logs.episodes import Episodes

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 2**21
_BATCH_CELLS = 2**18
# A spreadsheet would run text that starts so, unless an apostrophe comes first.
_FORMULA = r"'*[=+\-@\t\r]"


@dataclass(frozen=True)
class _Layout:
    separator: str
    header_offset: int  # in bytes
    header_line: int  # from 1


class _Columns(NamedTuple):
    """The rows from the header on, which is the first."""

    texts: list[pa.ChunkedArray]
    lines: Array


def open_delimited(file: LogFile) -> Table:
    sheet = _read_sheet(file.text.utf8, file.columns)
    return open_sheet(sheet, file.columns, assumed_western=file.text.assumed_western)


def write_delimited(log: Episodes, file: IO[bytes], separator: str, compressed: bool) -> None:
    frame = to_frame(log)
    metadata = Metadata.from_json(frame.attrs[KEY])
    frame.attrs = {}
    _warn_of_text_like_numbers(frame, metadata)
    frame = frame.assign(**list_columns(log, metadata))
    if log.doubts:
        frame[DOUBT_COLUMN] = [" ".join(log.doubts)] + [""] * (len(frame) - 1)
    marker = order_column(log.factors)
    if marker:
        frame[marker] = ["the order of the factors"] + [""] * (len(frame) - 1)
    for name in frame.columns:
        if frame[name].dtype.kind not in "biufMm":
            frame[name] = frame[name].astype(object).map(_as_text)
    frame.to_csv(file, sep=separator, index=False, compression="gzip" if compressed else None)


def _warn_of_text_like_numbers(frame: pd.DataFrame, metadata: Metadata) -> None:
    """A selection of episodes may leave a column of text with only such cells as `1` and `NA`."""
    for column in columns_of((metadata.obs, metadata.abstractions)):
        cells = Cells({column: frame[column]}, decimal=".")
        if frame[column].dtype.kind in "biufMm" or not isinstance(frame[column].iloc[0], str):
            continue
        try:
            stays_text = cells.values(column).dtype == object
        except InputError:
            stays_text = False
        if not stays_text:
            warnings.warn(
                f"The text in {show(column)}, such as {show(frame[column].iloc[0])}, will not be "
                "read back as text. Save the log as Parquet, or load the first table with "
                f"{labels_option(column)}.",
                stacklevel=5,
            )


def _as_text(cell: object) -> object:
    """A list as JSON, and text so that no spreadsheet runs it."""
    if isinstance(cell, np.ndarray):
        return json.dumps(cell.tolist())
    return f"'{cell}" if isinstance(cell, str) and re.match(_FORMULA, cell) else cell


def _read_sheet(text: bytes, columns: ColumnMap | None) -> Sheet:
    layout = _find_layout(text, columns)
    _, header = next(_records(text, layout), (0, [""]))
    names = column_names(header)
    texts, lines = _read_regular(text, layout, len(names)) or _read_irregular(text, layout, names)

    texts = [pc.utf8_trim_whitespace(column) for column in texts]
    keep = np.zeros(len(lines), bool)
    for column in texts:
        keep |= pc.binary_length(column).to_numpy() > 0
    keep[:1] = False  # the header
    texts = [column.filter(keep) for column in texts]
    if b"'" in text:  # undo `_as_text`
        texts = [pc.replace_substring_regex(column, f"^'({_FORMULA})", r"\1") for column in texts]
    series = [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in texts]
    # Semicolons separate the cells where commas mark decimals, and points thousands.
    usual_decimal = None if layout.separator == ";" else "."
    return Sheet(names, series, lines[keep], usual_decimal=usual_decimal)


def _find_layout(text: bytes, columns: ColumnMap | None) -> _Layout:
    """The separator and the line that together make the likeliest header."""
    head = text[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:HEAD_ROWS]
    headers = {mark: find_header(_split_lines(head, mark), columns) for mark in _SEPARATORS}
    separator = max(headers, key=lambda mark: headers[mark].score)
    n_titles = headers[separator].position
    *titles, header = _split_lines(head[: n_titles + 1], separator)
    check_titles(titles, header, f"line {n_titles + 1}")
    offset = sum(len(line.encode()) + 1 for line in head[:n_titles])
    return _Layout(separator, header_offset=offset, header_line=n_titles + 1)


def _split_lines(lines: list[str], separator: str) -> list[list[str]]:
    """One line at a time, so that a stray quote in a title cannot swallow the header."""
    rows = []
    for line in lines:
        try:
            rows.append(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
        except csv.Error:
            rows.append([])
    return rows


def _read_regular(text: bytes, layout: _Layout, width: int) -> _Columns | None:
    """The quick way, with Arrow. None unless each line is one row of full width."""
    if f'{layout.separator} "'.encode() in text:  # Arrow would take this quote for part of the cell
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text).slice(layout.header_offset)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=layout.separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    n_lines = text.count(b"\n", layout.header_offset) + 1
    if len(table) != n_lines:
        return None
    return _Columns(table.columns, layout.header_line + np.arange(n_lines))


def _read_irregular(text: bytes, layout: _Layout, names: list[str]) -> _Columns:
    """The slow way, for a file with empty lines, line breaks in cells or rows of other widths."""
    width = len(names)
    # A row may stop after the last column that has a name.
    n_needed = max((i + 1 for i, name in enumerate(names) if name), default=width)

    def full_width(line: int, cells: list[str]) -> list[str]:
        if len(cells) < n_needed or "".join(cells[width:]).strip():
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the header has {n_needed}: "
                f"{show(layout.separator.join(cells))}. Complete or remove it, and put quotes "
                f"around any cell that holds {layout.separator!r}."
            )
        return cells if len(cells) == width else (cells + [""] * width)[:width]

    records = _records(text, layout)
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines = []
    while True:
        batch = list(islice(records, _BATCH_CELLS // width + 1))
        if not batch:
            break
        rows = [full_width(line, cells) for line, cells in batch]
        for i, column in enumerate(zip(*rows, strict=True)):
            chunks[i].append(pa.array(column, pa.large_string()))
        lines += [line for line, _ in batch]
    texts = [pa.chunked_array(column, pa.large_string()) for column in chunks]
    return _Columns(texts, np.array(lines, np.int64))


def _records(text: bytes, layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, from the header on, each after the line on which it starts."""
    stream = io.BytesIO(text)
    stream.seek(layout.header_offset)
    reader = csv.reader(
        map(bytes.decode, stream), delimiter=layout.separator, skipinitialspace=True, strict=True
    )
    line = layout.header_line
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = layout.header_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split into cells ({error}). Close each quote, and double any "
            "quote within a cell."
        ) from None
