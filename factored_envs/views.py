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
