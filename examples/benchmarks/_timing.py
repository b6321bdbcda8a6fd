"""Time jobs on a machine whose speed varies."""

import time
from collections.abc import Callable, Sequence

import numpy as np


def best_seconds(jobs: Sequence[Callable[[], object]], repeats: int = 7) -> np.ndarray:
    """Each job's least time. They take turns, so that a busy spell falls on all alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, i in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[i]()
        times[repeat, i] = time.perf_counter() - start
    return times.min(axis=0)
