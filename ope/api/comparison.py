"""Put several policies' results in order, and find their differences on the same episodes."""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from ope.api.decisions.pairs import Pair, logged_side, target_side
from ope.api.decisions.picking import pick
from ope.api.solving import Solution
from ope.errors import InputError
from ope.results.comparison import Comparison
from ope.results.words import LOGGED

UNPAIRED = (
    "The log was read in blocks, so the differences are not paired. Their intervals hold however "
    "the estimates are correlated, and are wider than they need be."
)


def policies_by_name(policies: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    """In a list, a zip goes by its path and any other policy by its position."""
    if isinstance(policies, list | tuple):
        names = [p if isinstance(p, str | os.PathLike) else i for i, p in enumerate(policies)]
    elif isinstance(policies, Mapping):
        names, policies = list(policies), list(policies.values())
    else:
        raise InputError(
            f"policies is {policies!r}. Give a dict from names to policies, or a list."
        )
    by_name = dict(zip(map(str, names), policies, strict=True))
    if not names or len(by_name) < len(names) or LOGGED in by_name:
        raise InputError(
            f"The policies are named {names}. Give at least one, each with a name of its own; "
            f"{LOGGED!r} stands for the policy that made the log."
        )
    return by_name


def comparison_of(solutions: Mapping[str, Solution]) -> Comparison:
    targets = [target_side(name, solution) for name, solution in solutions.items()]
    targets.sort(key=lambda target: math.inf if math.isnan(target.value) else -target.value)
    first = next(iter(solutions.values()))
    logged = logged_side(first)
    pairs = [*combinations(targets, 2), *((target, logged) for target in targets)]
    picks = pick(targets, logged, first.result.seed)

    results = {name: solution.result for name, solution in solutions.items()}
    common = set.intersection(*(set(result.notes) for result in results.values()))
    notes = [note for note in first.result.notes if note in common]
    if logged.influence is None:
        notes.append(UNPAIRED)
    can_pick = any(target.verdict != "unreliable" for target in targets)
    return Comparison(
        results=results,
        ranking=tuple(target.name for target in targets),
        differences=tuple(Pair(a, b).difference for a, b in pairs),
        notes=tuple(notes),
        better_than_logged=picks.better_than_logged,
        worse_than_logged=picks.worse_than_logged,
        contenders=picks.contenders,
        more_episodes=_more_episodes(picks.growth, first.result.n_episodes) if can_pick else None,
    )


def _more_episodes(growth: float, n_episodes: int) -> int | None:
    """To two digits, as it rests on an estimated gap."""
    if not math.isfinite(growth):
        return None
    return int(float(f"{math.ceil((growth - 1) * n_episodes):.2g}"))
