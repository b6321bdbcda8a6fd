"""A policy's answer as a dict, for a `Dict` action space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show, show_all
from ope.spaces import ActionLayout, CompositeLayout, Space, has_keys


def entries_by_key(answer: Mapping[Any, Any], layout: ActionLayout) -> list[Any]:
    """One unchecked entry per factor, in the layout's order whatever the answer's."""
    if not (isinstance(layout, CompositeLayout) and isinstance(layout.space, spaces.Dict)):
        raise InputError(
            f"The policy returned a dict, but {layout.space} has no keys. Return a list with one "
            "entry per factor."
        )
    if set(answer) != set(layout.parts):
        raise InputError(
            f"The policy returned the keys {show_all(answer)}, but the action space has "
            f"{show_all(layout.parts)}. Return an entry for each of those."
        )
    entries = []
    for key, part in layout.parts.items():
        entries += _entries_of_part(answer[key], part, key)
    return entries


def _entries_of_part(given: Any, part: ActionLayout, key: object) -> list[Any]:
    if isinstance(given, Mapping):
        return entries_by_key(given, part)
    if isinstance(given, np.ndarray) and not part.discrete and given.shape[1:] == part.shape:
        return list(given.reshape(-1, len(part)).T)
    if len(part) == 1:
        return [given]
    if not (isinstance(given, list | tuple) and len(given) == len(part)):
        raise InputError(
            f"The key {show(key)} is {part.space}, which has {len(part)} factors. The policy must "
            "return a list for it, with one entry per factor."
        )
    return list(given)


def check_keys(own: Space | None, layout: ActionLayout) -> None:
    """Refuse a policy whose `Dict` is ordered or named otherwise: its entries would be swapped.

    Gymnasium's own `==` ignores the order.
    """
    if own is None or own is layout.space or not (has_keys(own) and has_keys(layout.space)):
        return
    names = ActionLayout.of(own).names
    if names != layout.names:
        raise InputError(
            f"The policy's action space has the factors {show_all(names)}, but the log or the "
            f"environment has {show_all(layout.names)}, in that order. Give the policy the same "
            "space."
        )
