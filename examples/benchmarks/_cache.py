"""What is slow to make is kept in the folder that OPE_CACHE names, or ~/.cache/factored-ope."""

import os
from pathlib import Path

CACHE = Path(os.environ.get("OPE_CACHE", "~/.cache/factored-ope")).expanduser()


def cached(name: str) -> Path:
    CACHE.mkdir(parents=True, exist_ok=True)
    return CACHE / name.replace(":", "-")
