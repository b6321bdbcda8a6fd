"""Time jobs on a machine whose speed varies."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

Answer = TypeVar("Answer")


def best_seconds(jobs: Sequence[Callable[[], object]], repeats: int = 7) -> np.ndarray:
    """Each job's least time. They take turns, so that a busy spell falls on all alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, i in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[i]()
        times[repeat, i] = time.perf_counter() - start
    return times.min(axis=0)


def seconds(job: Callable[[], object]) -> float:
    return float(best_seconds([job], 1)[0])


def in_new_process(function: Callable[..., Answer], *arguments: object) -> Answer:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_gigabytes() -> float:
    """The most memory that this process has held, on Linux."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def show(what: str, figure: float, target: str) -> None:
    print(f"{what:<66}{figure:6.2f}   target: {target}", flush=True)
