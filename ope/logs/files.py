"""Open a log from a file, a folder or a Minari dataset.

To read a new file format, add a module to `formats/` and a row to `FORMATS` below. The module
needs two functions of a `LogFile`: one recognizes the file, and one opens it as a `Table`. For
the second, put the file's columns in a `Sheet` and call `open_sheet`, as `formats/jsonl.py` does;
or for named arrays, see `formats/arrays/`.
Matching the columns' names, and converting and checking the cells, are the same for all formats.
To write the format too, add it to `save_log` in `formats/saving.py`.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ope.errors import InputError, suggest
from ope.logs.episodes import Episodes
from ope.logs.formats.arrays.hdf5 import is_hdf5, open_hdf5
from ope.logs.formats.arrays.npz import is_npz, open_npz
from ope.logs.formats.content import LogFile
from ope.logs.formats.delimited import open_delimited
from ope.logs.formats.jsonl import is_jsonl, open_jsonl
from ope.logs.formats.minari import is_dataset, read_minari
from ope.logs.formats.parquet import is_parquet_log, open_parquet, open_parts
from ope.logs.formats.rllib.batches import is_rllib_folder, is_rllib_json, open_rllib_json
from ope.logs.formats.rllib.rows import is_rllib_parquet, open_rllib_parquet
from ope.logs.formats.xlsx import is_xlsx, open_xlsx
from ope.logs.table.labels import LabelOrders
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import Table, read_rows
from ope.spaces import Space


class Format(NamedTuple):
    recognizes: Callable[[LogFile], bool]
    open: Callable[[LogFile], Table]
    takes_time_limit: bool = False


def _open_any_parquet(file: LogFile) -> Table:
    parts = open_parts(file.path)
    if is_rllib_parquet(parts, file.columns):
        return open_rllib_parquet(file, parts)
    return open_parquet(file, parts)


# The first to recognize a file opens it. Binary formats come first, as `LogFile.text` refuses
# a file that is not text. A Minari dataset is not a table, so `load` reads it apart.
FORMATS = (
    Format(is_hdf5, open_hdf5, takes_time_limit=True),
    Format(is_npz, open_npz, takes_time_limit=True),
    Format(is_xlsx, open_xlsx),
    Format(is_rllib_folder, open_rllib_json),
    Format(is_parquet_log, _open_any_parquet),
    Format(is_rllib_json, open_rllib_json),
    Format(is_jsonl, open_jsonl),
    Format(lambda file: True, open_delimited),  # any other text is CSV or TSV
)


def load(
    path: Any,
    *,
    columns: ColumnMap | None = None,
    action_space: Space | None = None,
    labels: LabelOrders | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_limit: int | None = None,
) -> Episodes:
    """Read a log with one row per step. The format is told by the content, not the name.

    The last five options are needed only where a file is ambiguous, and an error then says so.

    Args:
        path: a Parquet, CSV, TSV, xlsx or JSON Lines file (text may be compressed), a folder of
            Parquet files, a Minari dataset or its folder, an HDF5 file of D4RL or d3rlpy, an .npz
            file with D4RL's keys, or RLlib's output.
        columns: our column names to the file's, as in `{"reward": "click"}`. A list gives several
            columns for `action` or `obs`, and None leaves a column out.
        action_space: for a file that stores none. Otherwise the log takes the policy's.
        labels: a factor's labels in the order of the policy's actions, as in
            `{"dose": ["low", "high"]}`; likewise for a column of observations or abstractions.
        sheet: the name of the workbook's sheet.
        encoding: that of a text file which is not Unicode, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        dayfirst: whether 01/02/2024 is in February.
        time_limit: the environment's limit on steps, for an HDF5 or .npz file without timeouts.

    Raises:
        InputError: for a malformed or ambiguous log, naming the row and the remedy.
    """
    if not isinstance(encoding, str | None):
        raise InputError(f"encoding is {encoding!r}. Give one such as 'cp1252'.")
    if isinstance(decimal, np.ndarray) or decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}. Give '.' or ','.")
    if isinstance(dayfirst, np.ndarray) or dayfirst not in (None, True, False):
        raise InputError(f"dayfirst is {dayfirst!r}. Give True or False.")
    is_count = isinstance(time_limit, int | np.integer) and not isinstance(time_limit, bool)
    if time_limit is not None and not (is_count and time_limit > 0):
        raise InputError(
            f"time_limit is {time_limit!r}. Give a whole number of steps, such as 1000."
        )
    is_open_dataset = is_dataset(path) and not isinstance(path, Path)
    source = path if is_open_dataset else existing(path)
    try:
        if is_dataset(source):
            _refuse_time_limit(time_limit)
            return Episodes(**read_minari(source, columns, action_space, labels))
        file = LogFile(source, columns, sheet, encoding, action_space, time_limit)
        header, cells = _open_table(file)
        cells = replace(cells, decimal=decimal, dayfirst=dayfirst)
        return Episodes(**read_rows(header, cells, action_space=action_space, labels=labels))
    except MemoryError:
        raise InputError(
            f"{source} does not fit in memory. Evaluate it from disk, as Parquet."
        ) from None


def existing(path: object) -> Path:
    """The path of a file or folder that is there."""
    if isinstance(path, Mapping):
        raise InputError(
            f"The path is a {type(path).__name__}. Name a file; for arrays, use "
            "ope.Episodes.from_arrays, and for a DataFrame, ope.Episodes.from_frame."
        )
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        shown = f"a {type(path).__name__}" if hasattr(path, "columns") else f"{path!r:.40}"
        raise InputError(
            f"The path is {shown}. Name a file; for a DataFrame, use ope.Episodes.from_frame."
        )
    file = Path(path).expanduser()
    if not os.path.exists(file):
        nearby = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        raise InputError(f"There is no file {file}.{suggest(file.name, nearby)}")
    if not (file.is_file() or file.is_dir()):
        raise InputError(f"{file} is a device or a pipe. Save its content to a file first.")
    return file


def _open_table(file: LogFile) -> Table:
    if file.sheet is not None and not is_xlsx(file):
        raise InputError(
            f"sheet is {file.sheet!r}, but {file.path} is not a workbook. Leave it out."
        )
    file_format = next(candidate for candidate in FORMATS if candidate.recognizes(file))
    if not file_format.takes_time_limit:
        _refuse_time_limit(file.time_limit)
    return file_format.open(file)


def _refuse_time_limit(time_limit: int | None) -> None:
    if time_limit is not None:
        raise InputError(
            f"time_limit is {time_limit}, but only HDF5 and .npz files take it. Leave it out."
        )
