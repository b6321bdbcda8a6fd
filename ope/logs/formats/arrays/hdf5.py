"""HDF5: the flat arrays of D4RL and d3rlpy 1, or the episodes of d3rlpy 2."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ope.errors import InputError, show
from ope.logs.formats.arrays.d3rlpy import is_d3rlpy, read_d3rlpy
from ope.logs.formats.arrays.flat import open_flat
from ope.logs.formats.arrays.log import ArrayLog, open_arrays
from ope.logs.formats.arrays.stored import Stored, read_flat
from ope.logs.formats.compression import first_bytes, refusing_damage
from ope.logs.formats.content import LogFile
from ope.logs.formats.parquet import is_parquet
from ope.logs.limits import MAX_HDF5_ARRAYS, check_count
from ope.logs.table.names import option
from ope.logs.table.read import Table
from ope.progress import steps_of
from ope.spaces import Array

if TYPE_CHECKING:
    import h5py

_MAGIC = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = (".h5", ".hdf5")
_OLD_D3RLPY = (
    "The file has no 'version', and d3rlpy itself warns that such a file may be laid out "
    "otherwise. Each reward counts as paid for the action in its own row."
)


def is_hdf5(file: LogFile) -> bool:
    """The name counts too, so that a damaged file is refused as such."""
    if not file.path.is_file() or is_parquet(file.path):  # `save` writes that under any name
        return False
    return file.path.suffix.lower() in _SUFFIXES or first_bytes(file.path, 8) == _MAGIC


def open_hdf5(file: LogFile) -> Table:
    try:
        import h5py
    except ImportError as error:
        raise InputError("HDF5 files need the extra: pip install 'factored-ope[hdf5]'.") from error

    with refusing_damage(file.path, "HDF5 file"), h5py.File(file.path, "r") as root:
        names = _names(root, file.path)
        if "episode_0/actions" in names:
            raise InputError(f"{file.path} is a part of a Minari dataset. Name its folder.")
        stored = _declared(root, names, file.path)
        by_episode = is_d3rlpy(stored)
        log = read_d3rlpy(file, stored) if by_episode else read_flat(file, stored)
    if by_episode:
        return open_arrays(log)
    if file.time_limit is None:
        _require_timeouts(log)
    if "discrete_action" in stored and "version" not in stored:
        log = log.noting(_OLD_D3RLPY)
    return open_flat(log, file.time_limit)


def _names(root: "h5py.File", path: Path) -> list[str]:
    """The path of every array and group. A link to another file is refused, and never followed."""
    import h5py

    check_count(len(root), MAX_HDF5_ARRAYS, "arrays")
    names = []

    def visit(name: bytes, link: "h5py.h5l.LinkInfo") -> bytes | None:
        """Any value but None ends the walk."""
        names.append(name.decode(errors="surrogateescape"))
        stays_inside = link.type in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT)
        return None if stays_inside and len(names) <= MAX_HDF5_ARRAYS else name

    stopped_early = root.id.links.visit(visit, info=True)
    check_count(len(names), MAX_HDF5_ARRAYS, "arrays or more")
    if stopped_early:
        raise _elsewhere(names[-1], path)
    return names


def _declared(root: "h5py.File", names: list[str], path: Path) -> dict[str, Stored]:
    """Each array's shape and type. None is kept open, as that takes more memory than its rows."""
    import h5py

    stored = {}
    for i in steps_of("Listing arrays", len(names)):
        name = names[i]
        array = h5py.h5o.open(root.id, name.encode(errors="surrogateescape"))
        if not isinstance(array, h5py.h5d.DatasetID):
            continue
        layout = array.get_create_plist()
        if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
            raise _elsewhere(name, path)
        dtype = array.dtype
        if dtype.subdtype:  # an array in each entry, which is refused as objects are
            dtype = np.dtype(object)
        is_chunked = layout.get_layout() == h5py.h5d.CHUNKED
        chunk_bytes = math.prod(layout.get_chunk()) * dtype.itemsize if is_chunked else 0
        stored[name] = Stored(array.shape or (), dtype, partial(_read, root, name), chunk_bytes)
    return stored


def _read(root: "h5py.File", name: str) -> Array:
    """Without h5py's `Dataset`, which takes longer to make than an episode takes to read."""
    import h5py

    array = h5py.h5d.open(root.id, name.encode(errors="surrogateescape"))
    values = np.zeros(array.shape, array.dtype)
    array.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    return values


def _elsewhere(name: str, path: Path) -> InputError:
    return InputError(
        f"{show(name)} in {path} points to another file, which is never opened. Copy its values "
        "into this one."
    )


def _require_timeouts(log: ArrayLog) -> None:
    """D4RL's older files leave the time limit to the environment, which we do not have."""
    shows_ends = any(log.name_of(ours) for ours in ("truncated", "episode", "step"))
    if log.name_of("terminated") and not (shows_ends or log.declines("truncated")):
        raise InputError(
            "The file has no 'timeouts', so it does not show where a time limit ended an episode. "
            "Give the environment's limit, as in time_limit=1000 (--time-limit). If it has none, "
            f"or 'terminals' marks every end, pass {option('truncated', None)}."
        )
