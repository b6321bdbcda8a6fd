"""What an estimator hands over to be judged."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from ope.spaces import Array


class Level(IntEnum):
    CAUTION = 1  # the interval may be too narrow
    UNRELIABLE = 2  # the log says too little
    BIASED = 3  # more episodes would not help; users see "unreliable"


class Concern(NamedTuple):
    level: Level
    reason: str


class Assumes(IntEnum):
    """What must hold for an estimate to be right. Each is checked against those that need less."""

    PROBABILITIES = 0
    STRUCTURE = 1
    MARKOV_STATE = 2
    BOTH = 3


@dataclass(frozen=True, eq=False)
class Finding:
    parts: dict[str, float]  # they add up to the value
    # (N,) each episode's share of the estimate's error, to first order; None if not asked for.
    influence: Array | None = None
    ess: float = 0.0
    concerns: tuple[Concern, ...] = ()
    assumes: Assumes = Assumes.PROBABILITIES
    extra_variance: float = 0.0  # error that resampling the episodes would not show
    # Stands against the estimate unless one that assumes less is "ok", and so can vouch for it.
    unproven: Concern | None = None

    @property
    def value(self) -> float:
        return float(sum(self.parts.values()))


def listed(items: Iterable[str], most: int = 6) -> str:
    """'a, b and c', or past `most` items, 'a, b and 7 more'."""
    items = list(items)
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
