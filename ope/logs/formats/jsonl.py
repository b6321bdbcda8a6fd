"""JSON Lines, one object a step; or one JSON array of such objects."""

import gc
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ope.errors import InputError, show
from ope.logs.formats.content import LogFile
from ope.logs.formats.sheet import Sheet, open_sheet, typed_series
from ope.logs.limits import MAX_COLUMNS, check_bytes, check_count
from ope.logs.table.read import Table
from ope.progress import steps_of

# Space, commas and comments, which may stand between the objects.
_BETWEEN = re.compile(r"(?:[\s,]+|(?://|#)[^\n]*)*+")
_FIRST_OBJECT = re.compile(rf"{_BETWEEN.pattern}(\[\s*)?\{{\s*[\"'}}]".encode())
# The progress bar moves once in so many characters.
_BLOCK = 2**20
_ONE_A_STEP = "Write one object for each step, as to_json(orient='records', lines=True) does."


def is_jsonl(file: LogFile) -> bool:
    return bool(_FIRST_OBJECT.match(file.text.utf8))


def open_jsonl(file: LogFile) -> Table:
    with _without_collecting():
        sheet = _read_sheet(file.text.utf8)
    return open_sheet(sheet, file.columns, assumed_western=file.text.assumed_western)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """JSON has no cycles, and Python would search the growing rows for some again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read_sheet(text: bytes) -> Sheet:
    rows = []
    lines = []
    names: dict[str, object] = {}  # the keys, in the order in which they first occur
    for line, record in json_objects(text.decode()):
        row = _flatten(record, line)
        rows.append(row)
        lines.append(line)
        names |= row
        check_count(len(names), MAX_COLUMNS, "columns")
    if len(rows) == 1 and any(isinstance(value, dict | list) for value in record.values()):
        raise InputError(f"The file holds a single JSON object. {_ONE_A_STEP}")
    # A key that is absent costs the file nothing, so its size does not bound the table's.
    check_bytes(8 * len(names) * len(rows), len(text))

    prefixes: set[str] = set()
    for name in names:
        prefixes.update(name[: gap.start()] for gap in re.finditer("_", name))
    columns = {}
    for name in names:
        cells = [row.get(name) for row in rows]
        # `next_obs` may be null until an episode's last step, where it gives `next_obs_x`.
        is_placeholder = name in prefixes and cells.count(None) == len(cells)
        if not is_placeholder:
            columns[name] = typed_series(cells)
    return Sheet(list(columns), list(columns.values()), np.array(lines))


def json_objects(text: str) -> Iterator[tuple[int, dict[str, object]]]:
    """Each object, with the line on which it starts."""
    decoder = json.JSONDecoder()
    position = _skip(text, 0)
    end = len(text.rstrip())
    if text[position] == "[":
        if text[end - 1] != "]":
            raise InputError("The JSON array is never closed: the file was cut short.")
        position = _skip(text, position + 1)
        end -= 1
    line = 1
    counted_to = 0
    for block in steps_of("Reading JSON", end // _BLOCK + 1):
        while position < min(end, (block + 1) * _BLOCK):
            line += text.count("\n", counted_to, position)
            counted_to = position
            try:
                record, after = decoder.raw_decode(text, position)
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"Line {line} is not whole JSON ({getattr(error, 'msg', error)}): "
                    f"{show(text[position : position + 80].splitlines()[0])}. Correct or remove it."
                ) from None
            if not isinstance(record, dict):
                raise InputError(f"Line {line} has {show(record)}. {_ONE_A_STEP}")
            yield line, record
            position = _skip(text, after)


def _skip(text: str, position: int) -> int:
    """The position after whatever may stand between two objects."""
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def _flatten(record: dict[str, object], line: int) -> dict[str, object]:
    """`{"obs": {"x": 1}}` gives the column `obs_x`. A stack, as a file may nest to any depth."""
    flat = {}
    pending = list(reversed(record.items()))
    while pending:
        name, value = pending.pop()
        if isinstance(value, dict):
            pending += [(f"{name}_{key}", part) for key, part in reversed(value.items())]
        elif name in flat:
            raise InputError(f"Line {line} gives {show(name)} twice. Remove one.")
        else:
            flat[name] = value
    return flat
