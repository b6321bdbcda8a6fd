"""Limits on input, far above real use, so that a broken or hostile file is refused at once."""

import os

from ope.errors import InputError

MAX_FACTORS = 1_000
MAX_COLUMNS = 20_000
# The default of `collect`, so that an environment which never ends is noticed.
MAX_EPISODE_STEPS = 100_000
# d3rlpy writes four for each episode.
MAX_HDF5_ARRAYS = 500_000
# Numbers in one observation or one stored space: a 4K color image has 25 million.
MAX_ENTRIES = 50_000_000
# A file's size once decompressed, unless the environment variable OPE_MAX_BYTES gives another.
MAX_BYTES = 8 * 2**30
# A log shrinks some tenfold when compressed, and a file made to exhaust memory a thousandfold.
MAX_EXPANSION = 500
_ALWAYS_ALLOWED = 64 * 2**20


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse more than `limit` of `what`, such as "columns"."""
    if count > limit:
        raise InputError(f"The log has {count:,} {what}, and the limit is {limit:,}. Use fewer.")


def check_bytes(size: int, compressed: int | None = None) -> None:
    """Refuse `size` bytes of content, which came from `compressed` bytes if that is given."""
    limit = MAX_BYTES
    chosen = os.environ.get("OPE_MAX_BYTES")
    if chosen:
        if not chosen.isdecimal():
            raise InputError(f"OPE_MAX_BYTES is {chosen!r}. Give a whole number of bytes.")
        limit = int(chosen)
    elif compressed is not None:
        limit = min(limit, max(_ALWAYS_ALLOWED, MAX_EXPANSION * compressed))
    if size > limit:
        raise InputError(
            f"The log's content takes more than {limit:,} bytes, the limit for this file. If you "
            "trust it and have the memory, set the environment variable OPE_MAX_BYTES higher."
        )
