"""RLlib's Parquet: a folder `run-<worker>-<number>` for each write, with a row for each step."""

import re
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope.errors import InputError
from ope.logs.formats.content import LogFile
from ope.logs.formats.parquet import joined, places_in, to_series
from ope.logs.formats.parquet_part import Part
from ope.logs.formats.rllib.steps import needed_columns, open_steps
from ope.logs.limits import check_bytes
from ope.logs.table.cells import Cells
from ope.logs.table.names import ColumnMap, match_columns
from ope.logs.table.read import Table
from ope.spaces import Array

_SIGNATURE = {"eps_id", "actions", "rewards"}
_PACKED = "item"
_STATES = ("obs", "new_obs")
_END_FLAGS = ("terminateds", "truncateds")
# The start of an LZ4 frame, in base64.
_COMPRESSED = "BCJN"
_WRITE = re.compile(r"(run-\d+)-\d+")


def is_rllib_parquet(parts: list[Part], columns: ColumnMap | None) -> bool:
    """A file whose actions and rewards the user has both mapped is read as any other table."""
    first = parts[0]
    if list(first.fields) == [_PACKED]:
        return True
    if first.stored is not None or not _SIGNATURE.issubset(first.fields.values()):
        return False
    if not columns:
        return True
    present = set[str]().union(*(part.fields | part.constants for part in parts))
    mapped = {name.stem for name in match_columns(sorted(present), columns).specified}
    return not ("action" in mapped and mapped & {"reward", "final_reward"})


def open_rllib_parquet(file: LogFile, parts: list[Part]) -> Table:
    first = parts[0]
    if list(first.fields) == [_PACKED]:
        raise InputError(
            f"{file.path} has only the column {_PACKED!r}, in which RLlib packs whole episodes. "
            "They may hold pickles, and are never opened. Write the log with "
            "output_write_episodes=False and output_compress_columns=[]."
        )
    if not first.footer.num_rows:
        raise InputError(f"{file.path} has no rows. Write the log again.")
    _check_nothing_earlier(first.path)
    columns = {_our_name(column, field): column for column, field in first.fields.items()}
    needed = needed_columns(list(columns), file)
    stored_names = [columns[name] for name in needed]
    size = sum(part.size(stored_names) for part in parts)
    check_bytes(size)
    compressed = [name for name in needed if _is_compressed(first, columns[name])]
    plain = [name for name in needed if name not in compressed]
    to_read = [columns[name] for name in plain]
    check_bytes(size + sum(part.text_size(to_read) for part in parts))

    tables = {part: part.read(to_read).rename_columns(plain) for part in parts}
    notes = []
    repeated = _repeated_writes(tables)
    if repeated:
        notes.append(
            f"{len(repeated):,} files were left out, as later ones repeat their rows. RLlib does "
            "that unless output_max_rows_per_file is set."
        )
        tables = {part: table for part, table in tables.items() if part not in repeated}
    cells = Cells(to_series(joined(list(tables.values()))), places_in(file.path, list(tables)))
    with cells.converting():
        arrays = {name: _array(cells, name) for name in plain}
    return open_steps(file, arrays, compressed, cells.place, notes)


def _our_name(column: str, field: str) -> str:
    """The member `x` of the struct `obs` is `obs/x`."""
    is_member = field in _STATES and column != field
    return f"{field}/{column.removeprefix(f'{field}_')}" if is_member else column


def _is_compressed(part: Part, column: str) -> bool:
    cell = part.first_row(column)[column][0].as_py()
    return isinstance(cell, bytes) or (isinstance(cell, str) and cell.startswith(_COMPRESSED))


def _array(cells: Cells, name: str) -> Array:
    """(S, ...) numbers, or (S,) objects for text, which the table's reader judges."""
    series = cells.columns[name]
    if cells.has_lists(name) or series.dtype.kind in "biuf":
        return cells.values(name)
    return np.asarray(series.to_numpy(object, na_value=None))


def _worker(path: Path) -> tuple[Path, str] | None:
    """Which worker of which run wrote a file, if its folder's name says so."""
    write = _WRITE.fullmatch(path.parent.name)
    return (path.parent.parent, write[1]) if write else None


def _check_nothing_earlier(first_file: Path) -> None:
    """An episode goes on from one write to the next, and no step number shows that."""
    first_file = first_file.absolute()
    worker = _worker(first_file)
    if worker is None:
        return
    run, name = worker
    earliest = min(run.glob(f"{name}-*/*.parquet"), default=first_file)
    if earliest < first_file and Part.open(earliest, {}).footer.num_rows:
        raise InputError(
            f"Episodes in {first_file} may have begun in an earlier file, such as {earliest}. "
            f"Name the folder of all, {run}."
        )


def _repeated_writes(tables: dict[Part, pa.Table]) -> set[Part]:
    """The files of each write with whose rows the worker's next write starts again."""
    writes = [list(files) for _, files in groupby(tables, key=lambda part: part.path.parent)]
    repeated: set[Part] = set()
    for earlier, later in pairwise(writes):
        worker = _worker(earlier[0].path)
        if worker is None or worker != _worker(later[0].path):
            continue
        before = joined([tables[part] for part in earlier])
        after = joined([tables[part] for part in later])
        flags = [name for name in _END_FLAGS if name in before.column_names]
        # Equally many rows without an end could be two stretches of one monotonous episode.
        is_telling = len(after) > len(before) or any(_has_true(before[name]) for name in flags)
        if is_telling and after.slice(0, len(before)).equals(before):
            repeated.update(earlier)
    return repeated


def _has_true(flags: pa.ChunkedArray) -> bool:
    return pa.types.is_boolean(flags.type) and bool(pc.any(flags).as_py())
