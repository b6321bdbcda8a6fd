"""NumPy's .npz: an archive of flat arrays."""

import zipfile
from functools import partial

from numpy.lib import format as npy

from ope.logs.formats.arrays.flat import open_flat
from ope.logs.formats.arrays.stored import Stored, read_flat
from ope.logs.formats.compression import ZIP_MAGIC, first_bytes, refusing_damage
from ope.logs.formats.content import LogFile
from ope.logs.formats.parquet import is_parquet
from ope.logs.limits import MAX_COLUMNS, check_count
from ope.logs.table.read import Table
from ope.spaces import Array

# A zip starts with its first member's header, which has the length and the start of its name here.
_NAME_LENGTH = slice(26, 28)
_NAME_START = 30


def is_npz(file: LogFile) -> bool:
    """By the first member's name or by the file's, so that a damaged one is refused as such."""
    if not file.path.is_file() or is_parquet(file.path):  # `save` writes that under any name
        return False
    head = first_bytes(file.path, 1024)
    member = head[_NAME_START:][: int.from_bytes(head[_NAME_LENGTH], "little")]
    starts_as_one = head.startswith(ZIP_MAGIC) and member.endswith(b".npy")
    return starts_as_one or file.path.suffix.lower() == ".npz"


def open_npz(file: LogFile) -> Table:
    with refusing_damage(file.path, ".npz file"), zipfile.ZipFile(file.path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        check_count(len(members), MAX_COLUMNS, "arrays")
        stored = {member.removesuffix(".npy"): _declared(archive, member) for member in members}
        log = read_flat(file, stored)
    return open_flat(log, file.time_limit)


def _declared(archive: zipfile.ZipFile, member: str) -> Stored:
    with archive.open(member) as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if min(shape, default=0) < 0:
        raise ValueError(f"{member} has the shape {shape}")
    return Stored(shape, dtype, partial(_read, archive, member))


def _read(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)
