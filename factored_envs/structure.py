"""Which factors influence which: a dict from a child to its parents, in a log's column names."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, TypeAlias

Structure: TypeAlias = dict[str, list[str]]


def independent(names: Sequence[str]) -> Structure:
    """The structure in which every factor keeps to itself."""
    own = {
        f"{child}_{name}": [f"abstraction_{name}", f"action_{name}"]
        for child in ("next_abstraction", "reward")
        for name in names
    }
    return own | {"remainder": [], "terminated": []}


def actions_of(names: Sequence[str]) -> list[str]:
    return [f"action_{name}" for name in names]


def all_parents(names: Sequence[str]) -> list[str]:
    return [f"abstraction_{name}" for name in names] + actions_of(names)


def checked_structure(structure: Any, names: Sequence[str]) -> Structure:
    """A copy of a user's structure. A misspelled name would silently drop an influence."""
    if not isinstance(structure, Mapping):
        raise ValueError(
            f"structure is {structure!r}. Give a dict from each child to the list of its parents, "
            f"such as {{'reward_{names[0]}': ['abstraction_{names[0]}', 'action_{names[0]}']}}."
        )
    children, parents = list(independent(names)), all_parents(names)
    for child, listed in structure.items():
        _check_name(child, children, "structure has the child")
        if not isinstance(listed, list | tuple):
            raise ValueError(f"structure[{child!r}] is {listed!r}. Give a list of parents.")
        for parent in listed:
            _check_name(parent, parents, f"structure[{child!r}] has the parent")
    return {child: list(listed) for child, listed in structure.items()}


def _check_name(name: Any, known: list[str], place: str) -> None:
    if name not in known:
        close = get_close_matches(str(name), known, n=1)
        remedy = f"Did you mean {close[0]!r}?" if close else f"Use one of {', '.join(known)}."
        raise ValueError(f"{place} {name!r}, which is unknown. {remedy}")
