"""The log as users meet it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ope.logs.arrays import LogArrays


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Episodes(LogArrays):
    """Logged episodes, from `collect`, `load` or `Episodes.from_frame`."""

    def __getitem__(self, selection: Any) -> Self:
        """Select episodes by a position, a slice, a list of positions or a boolean mask."""
        return self.take(np.atleast_1d(np.arange(len(self))[selection]))
