"""Open a log from a file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
from gymnasium import spaces

from ope.errors import InputError, suggest
from ope.logs.episodes import Episodes
from ope.logs.formats.parquet import is_parquet, open_parquet
from ope.logs.table.actions import LabelOrders
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import open_frame, read_rows


def load(
    path: str | os.PathLike[str],
    *,
    columns: ColumnMap | None = None,
    action_space: spaces.Space[Any] | None = None,
    labels: LabelOrders | None = None,
) -> Episodes:
    """Read a log from Parquet or CSV."""
    file = Path(path).expanduser()
    if not file.exists():
        nearby = os.listdir(file.parent) if file.parent.is_dir() else []
        raise InputError(f"There is no file {file}.{suggest(file.name, nearby)}")
    if file.is_dir() or is_parquet(file):
        header, cells = open_parquet(file, columns)
    else:
        header, cells = open_frame(pd.read_csv(file, float_precision="round_trip"), columns)
    return Episodes(**read_rows(header, cells, action_space=action_space, labels=labels))
