"""Progress on standard error: bars in a terminal or a notebook, and anywhere a line if slow."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

from ope.errors import printable

if TYPE_CHECKING:
    from rich.progress import Progress

# Work that is over sooner gets no bar, which would only flicker.
_DELAY_SECONDS = 0.5
_open_display: ContextVar["Progress | None"] = ContextVar("display", default=None)
# A call says what it is doing at such intervals, if that has changed.
_QUIET_SECONDS = 30.0
_stages: ContextVar[list[str] | None] = ContextVar("stages", default=None)


@contextmanager
def stage(activity: str) -> Iterator[None]:
    """Name some work, such as "reading the log". Stages nest, and the innermost is announced."""
    with ExitStack() as cleanup:
        stages = _stages.get()
        if stages is None:
            stages = []
            cleanup.callback(_stages.reset, _stages.set(stages))
            done = threading.Event()
            cleanup.callback(done.set)
            threading.Thread(target=_announce, args=(stages, done), daemon=True).start()
        stages.append(activity)
        cleanup.callback(stages.pop)
        yield


def _announce(stages: list[str], done: threading.Event) -> None:
    """From a thread of its own, as the work may be one long call of a library."""
    start, announced = time.monotonic(), None
    while not done.wait(_QUIET_SECONDS):
        innermost = stages[-1:]  # the work may end at any moment
        if innermost and innermost != announced:
            seconds = time.monotonic() - start
            line = f"ope: {printable(innermost[0])} ({seconds:.0f} s so far)"
            print(line, file=sys.stderr, flush=True)
            announced = innermost


@contextmanager
def display() -> Iterator["Progress"]:
    """The display that is already open, or else a new one. It vanishes when it is closed."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    bars = _open_display.get()
    if bars is not None:
        yield bars
        return
    console = Console(stderr=True)
    is_watched = console.is_terminal or console.is_jupyter
    console.quiet = not is_watched
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bars = Progress(
        "{task.description}", *columns, console=console, transient=True, disable=not is_watched
    )
    _open_display.set(bars)
    try:
        with bars:
            yield bars
    finally:
        _open_display.set(None)


def steps_of(title: str, n_steps: int) -> Iterator[int]:
    """Count from 0 to `n_steps` - 1, with a bar once that has taken a while."""
    start, step = time.monotonic(), 0
    while step < n_steps and time.monotonic() - start < _DELAY_SECONDS:
        yield step
        step += 1
    if step == n_steps:
        return
    with display() as bars, ExitStack() as cleanup:
        task = bars.add_task(title, total=n_steps)
        cleanup.callback(bars.remove_task, task)
        for later in range(step, n_steps):
            bars.update(task, completed=later)
            yield later
