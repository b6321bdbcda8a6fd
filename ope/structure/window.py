"""A window on the past: earlier states and actions, as more variables of the state.

The log's own columns stay as they are, so a policy is still shown just what it was shown before.
Axes: S logged rows, N episodes.
"""

from dataclasses import dataclass, fields
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.spaces import Array
from ope.structure.encoded import EncodedLog
from ope.structure.variables import STEP, Coding, Frame, Key, Variable

MEMORY = "memory"  # the role of the added variables
FIRST = 0  # in place of a number of steps: the episode's first value


class Lag(NamedTuple):
    """A variable as it was so many steps ago. Carrying that forward takes all the later values."""

    origin: Key  # a core variable, or an action
    steps: int


Window: TypeAlias = tuple[Lag, ...]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class WindowedLog(Episodes):
    """A log whose state includes a window."""

    window: Window


class Update(NamedTuple):
    """How an added variable gets its next value.

    "copy" takes the source's present value, "change" the source's next value less its present one,
    and "count" goes up by 1 until its last code.
    """

    kind: Literal["copy", "change", "count"]
    source: Key
    origins: tuple[Key, ...]  # the logged variables that it serves


class Added(NamedTuple):
    """One variable of a window."""

    coding: Coding
    values: Variable  # in the S rows, and then in the N final states if those are logged
    update: Update


def window_of(log: Episodes) -> Window:
    return log.window if isinstance(log, WindowedLog) else ()


@cached
def with_window(log: Episodes, window: Window) -> Episodes:
    """The same arrays. An empty window gives the log itself, with all that is cached on it."""
    if not window:
        return log
    own = {field.name: getattr(log, field.name) for field in fields(Episodes)}
    return WindowedLog(**own, window=window)


def deepest(lags: list[Lag]) -> Window:
    """In a fixed order, without the lags that a longer one implies."""
    kept = {}
    for lag in sorted(lags):
        kept[lag.origin, lag.steps == FIRST] = lag
    return tuple(kept.values())


def moves_slowly(key: Key, values: Variable, steps: Array) -> bool:
    """Whether a state variable's changes vary less than it does, and so are the better inputs."""
    if values.is_discrete or key.role == "action":
        return False
    numbers = values.numbers[: len(steps)]
    changes = np.diff(numbers)[steps[1:] > 0]
    return bool(len(changes) and changes.var() < numbers.var())


def lagged(values: Variable, lag: Lag, steps: Array) -> Variable:
    """In the first rows of a log, which have these `steps`: what the lag adds to shorter ones."""
    rows = np.arange(len(steps))
    if lag.steps == FIRST:
        return values.take(rows - steps)
    earlier = values.take(rows - np.minimum(steps, lag.steps))
    is_before_start = steps < lag.steps
    if values.is_discrete:
        return Variable(np.where(is_before_start, values.size, earlier.codes), values.size + 1)
    if not moves_slowly(lag.origin, values, steps):
        return earlier
    later = values.numbers[rows - np.minimum(steps, lag.steps - 1)]
    changes = later - earlier.numbers
    return Coding.continuous(changes).encode(changes)


def added_variables(
    encoded_log: EncodedLog, codings: dict[Key, Coding], visited: Frame, has_final: bool
) -> dict[Key, Added]:
    """The variables of the log's window, given its core variables."""
    log = encoded_log.log
    frame = visited | {key: encoded_log.frame[key] for key in encoded_log.actions}
    codings = encoded_log.codings | codings
    window = [lag for lag in window_of(log) if lag.origin in frame]
    if not window:
        return {}

    # For each state, its step and the row that led to it. A first state has itself.
    steps = np.append(log.row_steps, log.lengths) if has_final else log.row_steps
    before = np.arange(log.n_steps) - (log.row_steps > 0)
    first_rows = log.starts[log.row_episodes]
    if has_final:
        before = np.append(before, log.last_rows)
        first_rows = np.append(first_rows, log.starts)

    added: dict[Key, Added] = {}
    for origin, depth in window:
        source, values, coding = origin, frame[origin], codings[origin]
        if depth == FIRST:
            key = Key(MEMORY, column=len(added))
            added[key] = Added(coding, values.take(first_rows), Update("copy", key, (origin,)))
        for back in range(depth):
            key = Key(MEMORY, column=len(added))
            if back == 0 and moves_slowly(origin, values, log.row_steps):
                changes = values.numbers[: len(steps)] - values.numbers[before]
                coding = Coding.continuous(changes)
                added[key] = Added(
                    coding, coding.encode(changes), Update("change", origin, (origin,))
                )
            else:
                coding, copied = _copied(values.take(before), steps, coding, is_first=back == 0)
                added[key] = Added(coding, copied, Update("copy", source, (origin,)))
            source, values = key, added[key].values
    return added | _counter(window, frame, steps, Key(MEMORY, column=len(added)))


def _copied(
    earlier: Variable, steps: Array, coding: Coding, is_first: bool
) -> tuple[Coding, Variable]:
    """Fill in what came before an episode's start: a code of its own, or else the median."""
    if earlier.is_discrete:
        size = earlier.size + is_first
        labels = Coding(discrete=True, points=np.arange(size).astype(str))
        return labels, Variable(np.where(steps > 0, earlier.codes, size - 1), size)
    if not is_first:  # a first state has copied its own filling
        return coding, earlier
    median = coding.points[len(coding.points) // 2]
    return coding, coding.encode(np.where(steps > 0, earlier.numbers, median))


def _counter(window: list[Lag], frame: Frame, steps: Array, key: Key) -> dict[Key, Added]:
    """The steps so far, up to the window's length, unless a discrete lag shows what is filling."""
    continuous = [lag for lag in window if not frame[lag.origin].is_discrete]
    shown = max((lag.steps for lag in window if lag not in continuous), default=0)
    needed = max((lag.steps for lag in continuous), default=0)
    if needed <= shown:
        return {}
    coding = Coding(discrete=True, points=np.arange(needed + 1))
    update = Update("count", STEP, tuple(lag.origin for lag in continuous))
    return {key: Added(coding, Variable(np.minimum(steps, needed), needed + 1), update)}
