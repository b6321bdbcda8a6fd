"""A structure as edges between factors' variables, and the lags that follow from them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ope.errors import InputError, suggest
from ope.logs.arrays import Group
from ope.spaces import Array
from ope.structure.variables import Key

TERMINATED = Key("terminated")
REMAINDER = Key("remainder")  # the part of the reward that belongs to no factor


class Edge(NamedTuple):
    """One variable's influence on another.

    A child is a "next abstraction", a "reward", the target's "action", TERMINATED or REMAINDER.
    A parent is an "abstraction", an "action", an "earlier action", or TERMINATED.
    """

    child: Key
    parent: Key


Edges: TypeAlias = frozenset[Edge]


def parse(structure: object, factors: tuple[str, ...]) -> Edges:
    """Check a declared structure. A factor's child that it leaves out has its own two parents."""
    if not isinstance(structure, Mapping):
        raise InputError(f"structure is {structure!r}. Give a dict from columns to their parents.")
    known_parents, known_children, parents_of = {}, {}, {}
    for d in range(len(factors)):
        for parent in own_parents(d):
            known_parents[name_of(parent, factors)] = parent
        for child in own_children(d):
            known_children[name_of(child, factors)] = child
            parents_of[child] = own_parents(d)
    known_children |= {"terminated": TERMINATED, "remainder": REMAINDER}

    for child_name, names in structure.items():
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise InputError(f"structure[{child_name!r}] is {names!r}. Give a list of columns.")
        parents = [_look_up(name, known_parents) for name in names]
        parents_of[_look_up(child_name, known_children)] = parents

    edges: set[Edge] = set()
    for child, parents in parents_of.items():
        edges.update(Edge(child, parent) for parent in parents)
    return frozenset(edges)


def given_edges(declared: Edges | None, factors: tuple[str, ...]) -> Edges:
    """The declared edges, or each factor's own."""
    return parse({}, factors) if declared is None else declared


def unparse(edges: Edges, factors: tuple[str, ...]) -> dict[str, list[str]]:
    """Edges as a structure that can be declared. A delayed effect counts as the action's own."""
    children = []
    for d in range(len(factors)):
        children += own_children(d)
    parents_of = parents_by_child(edges)
    structure = {}
    for child in [*children, TERMINATED]:
        parents = sorted({parent.as_current() for parent in parents_of.get(child, ())})
        structure[name_of(child, factors)] = [name_of(key, factors) for key in parents]
    return structure


def parents_by_child(edges: Edges) -> dict[Key, set[Key]]:
    parents_of = defaultdict(set)
    for child, parent in edges:
        parents_of[child].add(parent)
    return dict(parents_of)


def own_parents(d: int) -> list[Key]:
    """What factor d's children depend on, if nothing else is declared."""
    return [Key("abstraction", d), Key("action", d)]


def own_children(d: int) -> list[Key]:
    """What the environment gives factor d at each step."""
    return [Key("next abstraction", d), Key("reward", d)]


def name_of(key: Key, factors: tuple[str, ...]) -> str:
    """A variable's column in a log, such as "next_abstraction_dose"."""
    role = key.role.replace(" ", "_")
    return role if key.factor < 0 else f"{role}_{factors[key.factor]}"


def _look_up(name: str, known: dict[str, Key]) -> Key:
    if name not in known:
        hint = suggest(str(name), known) or f" Use one of {', '.join(map(repr, known))}."
        raise InputError(f"The structure names {name!r}, which cannot stand there.{hint}")
    return known[name]


def lags_of(edges: Edges, n_factors: int) -> Array:
    """(D, D) at [k, j], the fewest steps in which sub-action j can influence reward k, or inf."""
    abstractions = [Key("abstraction", d) for d in range(n_factors)]
    actions = [Key("action", d) for d in range(n_factors)]
    rewards = [Key("reward", d) for d in range(n_factors)]
    node = {key: i for i, key in enumerate([*abstractions, *actions, *rewards, TERMINATED])}

    delays: dict[tuple[int, int], int] = {}  # by [to, from]
    for edge in edges:
        if edge.child != REMAINDER:
            link = node[edge.child.as_current()], node[edge.parent.as_current()]
            delays[link] = min(delays.get(link, _delay(edge)), _delay(edge))
    ends, starts = np.array(list(delays), np.int32).reshape(-1, 2).T
    # In a sparse graph a stored 0 is an edge that takes no time.
    backward = csr_array((list(delays.values()), (ends, starts)), (len(node), len(node)), float)
    lags = dijkstra(backward, indices=[node[key] for key in rewards])
    return np.asarray(lags[:, [node[key] for key in actions]])


def _delay(edge: Edge) -> int:
    """The steps that pass along an edge."""
    child_is_later = edge.child.role == "next abstraction"
    parent_is_earlier = edge.parent.role == "earlier action" or edge.parent == TERMINATED
    return int(child_is_later) + int(parent_is_earlier)


def finest_groups(linked: Array) -> tuple[Group, ...]:
    """The smallest groups that keep together any two factors linked in a (D, D) matrix."""
    n_groups, labels = connected_components(linked, directed=False)
    return tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in range(n_groups))
