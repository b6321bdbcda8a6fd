"""RLlib's JSON: a batch on each line, with a list over its steps for each column."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ope.errors import InputError, show, show_all
from ope.logs.formats.content import LogFile
from ope.logs.formats.jsonl import is_jsonl, json_objects
from ope.logs.formats.parquet import natural_order
from ope.logs.formats.rllib.steps import needed_columns, open_steps, several_agents
from ope.logs.limits import MAX_COLUMNS, check_bytes, check_count
from ope.logs.table.read import Table
from ope.progress import steps_of
from ope.spaces import Array

_TYPES = ("SampleBatch", "MultiAgentBatch")
_NAMES_A_TYPE = re.compile(rb'"(Sample|MultiAgent)Batch"')
# How deep a Dict observation may be nested.
_MAX_DEPTH = 32


class _Batch(NamedTuple):
    place: str
    policy: str | None
    columns: dict[str, object]  # a list for each, or text if it was compressed


def json_files(folder: Path) -> list[Path]:
    """The files that RLlib wrote into a folder, by their names."""
    files = [path for path in folder.glob("output-*.json*") if path.is_file()]
    return sorted(files, key=natural_order)


def is_rllib_json(file: LogFile) -> bool:
    if not (is_jsonl(file) and _NAMES_A_TYPE.search(file.text.utf8)):
        return False
    first_two = islice(json_objects(file.text.utf8.decode()), 2)  # the first may be damaged
    return any(record.get("type") in _TYPES for _, record in first_two)


def is_rllib_folder(file: LogFile) -> bool:
    """By RLlib's own names, or else by the content: Parquet may lie beside `output-stats.json`."""
    files = json_files(file.path) if file.path.is_dir() else []
    if any("_worker-" in path.name for path in files):
        return True
    try:
        return bool(files) and is_rllib_json(replace(file, path=files[0]))
    except InputError:
        return False


def open_rllib_json(file: LogFile) -> Table:
    pieces: dict[str, list[Array]] = {}
    compressed: dict[str, None] = {}  # a set that keeps its order
    places: list[str] = []
    sizes = []
    policy = None
    for batch in _batches(file):
        if not places:
            pieces = {name: [] for name in needed_columns(list(batch.columns), file)}
            policy = batch.policy
        if batch.policy != policy:
            raise several_agents("policy_batches", [str(policy), str(batch.policy)])
        arrays = _arrays(batch, list(pieces))
        compressed |= dict.fromkeys(name for name in pieces if name not in arrays)
        n_rows = max(map(len, arrays.values()), default=0)
        for name, values in arrays.items():
            if n_rows:
                _check_shape(name, values, n_rows, pieces[name], batch.place)
                pieces[name].append(values)
        places.append(batch.place)
        sizes.append(n_rows)
    if not (sum(sizes) or compressed):
        raise InputError(f"The batches of {file.path} have no steps. Write the log again.")
    starts = np.cumsum([0, *sizes])

    def place(row: int) -> str:
        i = int(np.searchsorted(starts, row, side="right")) - 1
        return f"entry {row - starts[i]} of {places[i]}"

    plain = [name for name in pieces if name not in compressed]
    joined = {name: np.concatenate(pieces.pop(name) or [np.empty(0)]) for name in plain}
    return open_steps(file, joined, list(compressed), place, [])


def _batches(file: LogFile) -> Iterator[_Batch]:
    in_folder = file.path.is_dir()
    files = [file]
    if in_folder:
        files = [replace(file, path=path) for path in json_files(file.path)]
        check_bytes(sum(one.path.stat().st_size for one in files))
    size = 0
    for _ in steps_of("Reading files", len(files)):
        one = files.pop(0)  # which frees the text of the one before
        size += len(one.text.utf8)
        check_bytes(size)
        try:
            for line, record in json_objects(one.text.utf8.decode()):
                place = f"line {line} of {one.path.name}" if in_folder else f"line {line}"
                yield _batch(record, place)
        except InputError as error:
            raise (InputError(f"In {one.path}: {error}") if in_folder else error) from None


def _batch(record: dict[str, object], place: str) -> _Batch:
    if record.get("type") == "SampleBatch":
        return _Batch(place, None, _flat(record, "", 0))
    by_policy = record.get("policy_batches")
    if isinstance(by_policy, dict) and len(by_policy) > 1:
        raise several_agents("policy_batches", list(by_policy))
    if isinstance(by_policy, dict) and by_policy:
        [(policy, columns)] = by_policy.items()
        if isinstance(columns, dict):
            return _Batch(place, policy, _flat(columns, "", 0))
    raise InputError(
        f"The object in {place} is no batch of RLlib's: it has {show_all(record)}. Remove it."
    )


def _flat(columns: dict[str, object], prefix: str, depth: int) -> dict[str, object]:
    """`{"obs": {"x": [...]}}` gives the column `obs/x`."""
    check_count(depth, _MAX_DEPTH, "levels of nested columns")
    flat: dict[str, object] = {}
    for key, value in columns.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}/", depth + 1)
        else:
            flat[f"{prefix}{key}"] = value
        check_count(len(flat), MAX_COLUMNS, "columns")
    return flat


def _arrays(batch: _Batch, names: list[str]) -> dict[str, Array]:
    """(B, ...) for each of the columns that is not compressed."""
    arrays = {}
    for name in names:
        cells = batch.columns.get(name)
        if isinstance(cells, str):
            continue
        if not isinstance(cells, list):
            raise InputError(
                f"The batch in {batch.place} has no list {show(name)}, which the first one has. "
                "Give batches of one run."
            )
        arrays[name] = _narrowed(name, cells, batch.place)
    return arrays


def _narrowed(name: str, cells: list[object], place: str) -> Array:
    """(B, ...) numbers, or (B,) objects for text and blanks, which the table's reader judges."""
    values = np.array(cells, object)  # NumPy would pad every text to the length of the longest
    kinds = set(map(type, values.ravel()))
    if kinds <= {bool, int, float}:
        return np.array(cells)
    if kinds & {list, dict}:
        raise InputError(
            f"{show(name)} in {place} is not one array of numbers. Give every step the same shape."
        )
    if values.ndim > 1:
        odd = next(value for value in values.ravel() if not isinstance(value, int | float))
        raise InputError(f"{show(name)} in {place} has {show(odd)}. Give numbers, without quotes.")
    return values


def _check_shape(name: str, values: Array, n_rows: int, earlier: list[Array], place: str) -> None:
    if len(values) != n_rows:
        raise InputError(
            f"The columns in {place} differ in length: {show(name)} has {len(values):,} entries, "
            f"and another has {n_rows:,}. Give each one entry for each step."
        )
    if earlier and values.shape[1:] != earlier[0].shape[1:]:
        raise InputError(
            f"{show(name)} has entries of the shape {values.shape[1:]} in {place}, and of "
            f"{earlier[0].shape[1:]} before. Give batches of one environment."
        )
