"""A structure as edges between factors' variables, and the lags that follow from them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from ope.errors import InputError, suggest
from ope.logs.arrays import Group
from ope.spaces import Array
from ope.structure.variables import Key

TERMINATED, REMAINDER = Key("terminated"), Key("remainder")


class Edge(NamedTuple):
    """Children: "next abstraction", "reward", TERMINATED, and the target's "action".

    Parents: "abstraction", "action" and "earlier action".
    """

    child: Key
    parent: Key


Edges: TypeAlias = frozenset[Edge]


def parse(structure: Any, factors: tuple[str, ...]) -> Edges:
    """Check a declared structure. A factor's child that it leaves out has its own two parents."""
    every = range(len(factors))
    parents = {name_of(k, factors): k for d in every for k in own_parents(d)}
    children = {name_of(k, factors): k for d in every for k in own_children(d)}
    declared = {child: own_parents(child.factor) for child in children.values()}
    children |= {"terminated": TERMINATED, "remainder": REMAINDER}
    if not isinstance(structure, Mapping):
        raise InputError(f"structure is {structure!r}. Give a dict from columns to their parents.")
    for child, names in structure.items():
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise InputError(f"structure[{child!r}] is {names!r}. Give a list of columns.")
        declared[_known(child, children)] = [_known(name, parents) for name in names]
    return frozenset(Edge(child, parent) for child, keys in declared.items() for parent in keys)


def given_edges(declared: Edges | None, factors: tuple[str, ...]) -> Edges:
    """The declared edges, or each factor's own."""
    return parse({}, factors) if declared is None else declared


def unparse(edges: Edges, factors: tuple[str, ...]) -> dict[str, list[str]]:
    """Edges as a structure that can be declared. A delayed effect counts as the action's own."""
    children = [child for d in range(len(factors)) for child in own_children(d)] + [TERMINATED]
    now = {Edge(c, p._replace(role=p.role.removeprefix("earlier "))) for c, p in edges}
    return {
        name_of(child, factors): [
            name_of(e.parent, factors) for e in sorted(now) if e.child == child
        ]
        for child in children
    }


def own_parents(d: int) -> list[Key]:
    return [Key("abstraction", d), Key("action", d)]


def own_children(d: int) -> list[Key]:
    return [Key("next abstraction", d), Key("reward", d)]


def name_of(key: Key, factors: tuple[str, ...]) -> str:
    role = key.role.replace(" ", "_")
    return role if key.factor < 0 else f"{role}_{factors[key.factor]}"


def _known(name: Any, known: dict[str, Key]) -> Key:
    if name not in known:
        hint = suggest(str(name), known) or f" Use one of {', '.join(map(repr, known))}."
        raise InputError(f"The structure names {name!r}, which cannot stand there.{hint}")
    return known[name]


def lags_of(edges: Edges, n_factors: int) -> Array:
    """(D, D) the fewest steps in which sub-action j can influence reward k; inf if it never can."""
    first = {"abstraction": 0, "next abstraction": 0, "action": 1, "earlier action": 1, "reward": 2}
    size = 3 * n_factors + 1

    def node(key: Key) -> int:
        return size - 1 if key == TERMINATED else first[key.role] * n_factors + key.factor

    steps = np.full((size, size), np.inf)  # [to, from]
    for child, parent in edges:
        if child != REMAINDER:
            delay = (child.role == "next abstraction") + (parent.role == "earlier action")
            delay += parent == TERMINATED
            steps[node(child), node(parent)] = min(steps[node(child), node(parent)], delay)
    for via in range(size):  # Floyd and Warshall's shortest paths
        np.minimum(steps, steps[:, via, None] + steps[via], out=steps)
    return steps[2 * n_factors : -1, n_factors : 2 * n_factors]


def finest_groups(linked: Array) -> tuple[Group, ...]:
    """The smallest groups that keep together any two factors linked in a (D, D) matrix."""
    count, labels = connected_components(linked, directed=False)
    return tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in range(count))
