"""Open a log from a file, a folder or a Minari dataset."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from gymnasium import spaces

from ope.errors import InputError, suggest
from ope.logs.episodes import Episodes
from ope.logs.formats.content import read_content, to_utf8
from ope.logs.formats.delimited import read_delimited
from ope.logs.formats.jsonl import is_json, read_jsonl
from ope.logs.formats.minari import is_dataset, read_minari
from ope.logs.formats.parquet import SUFFIXES, is_parquet, open_parquet
from ope.logs.formats.sheet import open_sheet
from ope.logs.formats.xlsx import is_xlsx, read_xlsx
from ope.logs.table.actions import LabelOrders
from ope.logs.table.cells import Cells
from ope.logs.table.header import Header
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import read_rows


def load(
    path: Any,
    *,
    columns: ColumnMap | None = None,
    action_space: spaces.Space[Any] | None = None,
    labels: LabelOrders | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Episodes:
    """Read a log with one row per step. The format is told by the content, not the name.

    The last four options are needed only where a file is ambiguous, and an error then says so.

    Args:
        path: a Parquet, CSV, TSV, xlsx or JSON Lines file (text may be compressed), a folder of
            Parquet files, or a Minari dataset or its folder.
        columns: our column names to the file's, as in `{"reward": "click"}`. A list gives several
            columns for `action` or `obs`, and None leaves a column out.
        action_space: for a file that stores none. Otherwise the log takes the policy's.
        labels: a factor's labels in the order of the policy's actions, as in
            `{"dose": ["low", "high"]}`; likewise for a column of observations or abstractions.
        sheet: the name of the workbook's sheet.
        encoding: that of a text file which is not Unicode, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        dayfirst: whether 01/02/2024 is in February.

    Raises:
        InputError: for a malformed or ambiguous log, naming the row and the remedy.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}. Give '.' or ','.")
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst is {dayfirst!r}. Give True or False.")
    source = path if is_dataset(path) and not isinstance(path, Path) else existing(path)
    try:
        if is_dataset(source):
            return Episodes(**read_minari(source, columns, action_space, labels))
        header, cells = _open(source, columns, sheet, encoding)
        cells = replace(cells, decimal=decimal, dayfirst=dayfirst)
        return Episodes(**read_rows(header, cells, action_space=action_space, labels=labels))
    except MemoryError:
        raise InputError(
            f"{source} does not fit in memory. Evaluate it from disk, as Parquet."
        ) from None


def existing(path: Any) -> Path:
    """The path of a file or folder that is there."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(
            f"The path is {path!r:.40}. Name a file; for a DataFrame, use ope.Episodes.from_frame."
        )
    file = Path(path).expanduser()
    if not os.path.exists(file):
        nearby = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        raise InputError(f"There is no file {file}.{suggest(file.name, nearby)}")
    if not (file.is_file() or file.is_dir()):
        raise InputError(f"{file} is a device or a pipe. Save its content to a file first.")
    return file


def _open(
    file: Path, columns: ColumnMap | None, sheet: str | None, encoding: str | None
) -> tuple[Header, Cells]:
    if file.is_file() and is_xlsx(file):
        return open_sheet(read_xlsx(file, columns, sheet), columns)
    if sheet is not None:
        raise InputError(f"sheet is {sheet!r}, but {file} is not a workbook. Leave it out.")
    if file.is_dir() or file.suffix.lower() in SUFFIXES or is_parquet(file):
        return open_parquet(file, columns)
    text, assumed = to_utf8(read_content(file), encoding, file)
    table = read_jsonl(text) if is_json(text) else read_delimited(text, columns)
    return open_sheet(table, columns, assumed_encoding=assumed)
