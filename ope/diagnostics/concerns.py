"""What a check finds: a sentence for the user, and how much it matters."""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


class Level(IntEnum):
    OK = 0  # worth a note in the result, but no reason to doubt the estimate
    CAUTION = 1  # the interval may be too narrow
    UNRELIABLE = 2  # the log says too little
    BIASED = 3  # more episodes would not help; users see "unreliable"


class Concern(NamedTuple):
    level: Level
    reason: str
    # How far the fault may move the value. The interval widens by it, whatever the level.
    bias: float = 0.0


def worst_level(concerns: Iterable[Concern]) -> Level:
    return max((concern.level for concern in concerns), default=Level.OK)


def total_bias(concerns: Iterable[Concern]) -> float:
    """Separate faults are taken to be independent. One that is found twice counts once."""
    return math.hypot(*(concern.bias for concern in dict.fromkeys(concerns)))


def worst_first(concerns: Iterable[Concern]) -> list[Concern]:
    """Those of one level keep their order."""
    return sorted(concerns, key=lambda concern: -concern.level)
