"""Each factor's view of the state, packed into `info["state_abstractions"]`."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from factored_envs.arguments import Array

# Per factor {"width": int, "kind": "discrete" or "continuous"}.
Views: TypeAlias = list[dict[str, Any]]


def view_of(example: Array) -> dict[str, Any]:
    return {
        "width": example.size,
        "kind": "continuous" if example.dtype.kind == "f" else "discrete",
    }


def pack(entries: Sequence[Array], views: Views) -> Array:
    """(width,) arrays as one fresh (D, k) array padded with zeros, or as (D,) if k is 1."""
    discrete = all(view["kind"] == "discrete" for view in views)
    width = max(view["width"] for view in views)
    packed = np.zeros((len(views), width), np.int64 if discrete else np.float64)
    for row, entry in zip(packed, entries, strict=True):
        row[: len(entry)] = entry
    return packed[:, 0] if width == 1 else packed


def arrays_in(space: spaces.Space[Any], obs: Any) -> Iterator[Any]:
    """The innermost values of an observation, in the order of its space."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from arrays_in(part, obs[key])
    else:
        yield obs


def view_space(space: spaces.Space[Any], who: str) -> spaces.Discrete | spaces.Box:
    """The views of a factor that observes `space` and may end before the others do."""
    if isinstance(space, spaces.Discrete):
        return spaces.Discrete(int(space.n) + 1)
    lows, highs = zip(*_bounds(space, who), (0, 1), strict=True)
    low = np.concatenate([np.ravel(bound) for bound in lows])
    high = np.concatenate([np.ravel(bound) for bound in highs])
    dtype: Any = np.float64 if low.dtype.kind == "f" else np.int64
    return spaces.Box(np.minimum(low, 0), np.maximum(high, 0), dtype=dtype)


def running_view(space: spaces.Space[Any], obs: Any) -> Array:
    """(width,) a `Discrete` observation from 0, or else its numbers and then 0."""
    if isinstance(space, spaces.Discrete):
        return np.array([obs - space.start], np.int64)
    return np.concatenate([*map(np.ravel, arrays_in(space, obs)), [0]])


def ended_view(space: spaces.Discrete | spaces.Box) -> Array:
    """(width,) the member of a `view_space` that no observation gives."""
    if isinstance(space, spaces.Discrete):
        return np.array([space.n - 1], np.int64)
    entry = np.zeros(space.shape, space.dtype)
    entry[-1] = 1
    return entry


def _bounds(space: spaces.Space[Any], who: str) -> Iterator[tuple[Any, Any]]:
    """The least and greatest values of each array in an observation."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.values() if isinstance(space, spaces.Dict) else space:
            yield from _bounds(part, who)
    elif isinstance(space, spaces.Box):
        yield space.low, space.high
    elif isinstance(space, spaces.MultiBinary):
        yield np.zeros(space.shape, int), np.ones(space.shape, int)
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        yield space.start, space.start + sizes - 1
    else:
        raise ValueError(
            f"{who} observes {space}, which is not a fixed number of numbers. Use an "
            "ObservationWrapper to make it so."
        )
