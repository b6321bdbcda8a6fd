"""Split one whole action, as a function wrote it, into its sub-actions. Axes: D factors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from gymnasium import spaces

from ope.errors import InputError, show_all
from ope.spaces import Space


def sub_actions(action: Any, factors: Sequence[str], space: Space | None) -> list[Any]:
    """(D,) in the factors' order. Names decide, except a named tuple's where factors have none."""
    named = _by_name(action)
    are_numbered = all(factor[0].isdecimal() for factor in factors)
    if named is None or (are_numbered and isinstance(action, tuple)):
        return _in_order(action, space)
    if isinstance(space, spaces.Dict) and set(named) == set(map(str, space)):
        return _in_order(action, space)
    by_factor: dict[str, Any] = {}
    for key, part in named.items():
        by_factor |= _by_factor(key, part, factors)
    return _in_order(_looked_up(by_factor, factors), None)


def _by_name(action: Any) -> dict[str, Any] | None:
    if isinstance(action, Mapping | pd.Series):
        return {str(key): part for key, part in action.items()}
    if isinstance(action, tuple) and hasattr(action, "_fields"):
        return dict(zip(action._fields, action, strict=True))
    return None


def _by_factor(key: str, part: Any, factors: Sequence[str]) -> dict[str, Any]:
    """A key or an agent with several sub-actions has the factors `<key>_0`, `<key>_1`, ..."""
    if key in factors:
        return {key: part}
    inner = _by_name(part)
    if inner is None:
        entries = part if isinstance(part, tuple) else _in_order(part, None)
        inner = {str(i): entry for i, entry in enumerate(entries)}
        if len(inner) == 1:
            return {key: part}  # no factor has this name, as the caller will say
    by_factor: dict[str, Any] = {}
    for name, entry in inner.items():
        by_factor |= _by_factor(f"{key}_{name}", entry, factors)
    return by_factor


def _in_order(action: Any, space: Space | None) -> list[Any]:
    subspaces: Sequence[Space | None]
    named = _by_name(action)
    if isinstance(space, spaces.Dict) and named is not None:
        parts, subspaces = _looked_up(named, list(map(str, space))), list(space.values())
    elif named is not None and not isinstance(action, tuple):
        raise InputError(f"Give numbers or labels there, not {show_all(named)} by name.")
    elif (
        isinstance(space, spaces.Tuple) and isinstance(action, tuple) and len(action) == len(space)
    ):
        parts, subspaces = list(action), list(space)
    elif isinstance(action, list | tuple):
        parts, subspaces = list(action), [None] * len(action)
    else:
        return list(np.ravel(action).tolist())
    entries = []
    for part, subspace in zip(parts, subspaces, strict=True):
        entries += _in_order(part, subspace)
    return entries


def _looked_up(named: Mapping[str, Any], keys: Sequence[str]) -> list[Any]:
    if list(keys) == ["0"] and set(named) != {"0"}:
        raise InputError(
            "Give the action itself. For probabilities, use an array or a distribution method."
        )
    if set(named) != set(keys):
        raise InputError(f"Its keys must be {show_all(keys)}.")
    return [named[key] for key in keys]
