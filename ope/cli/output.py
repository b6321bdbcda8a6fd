"""What a command prints: its answer on standard output, and all else on standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd

from ope.progress import display
from ope.results.comparison import Comparison
from ope.results.result import Result

# So many of the most influential episodes go into the JSON.
_N_EPISODES = 100


def json_text(answer: object) -> str:
    return json.dumps(_plain(answer), indent=2, allow_nan=False, default=str)  # an id may be a date


def _plain(value: object) -> object:
    """Dataclasses as their public fields, tables as rows, and non-finite numbers as null."""
    if is_dataclass(value):
        names = [field.name for field in fields(value) if not field.name.startswith("_")]
        public = {name: getattr(value, name) for name in names}
        if isinstance(value, Result):
            public["recommended"] = value.recommended.name
            influential = value._influential
            public["influential"] = None if influential is None else influential.head(_N_EPISODES)
        if isinstance(value, Comparison):
            public["decision"] = value.decision
        return _plain(public)
    if isinstance(value, pd.DataFrame):
        has_named_index = any(value.index.names)
        table = value.reset_index(drop=not has_named_index)
        return _plain(table.to_dict("records"))
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


@contextmanager
def working(title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Show a bar on a terminal. Yields a function of the work done and, if new, the total."""
    # An environment or a model may print, which must not end up inside the JSON.
    with display() as bars, redirect_stdout(sys.stderr):
        task = bars.add_task(title, total=total)

        def update(done: int, total: int | None = None) -> None:
            bars.update(task, completed=done, total=total)

        yield update
