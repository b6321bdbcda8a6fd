"""A comparison's decision, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ope.errors import listed

if TYPE_CHECKING:
    from ope.results.comparison import Comparison

DOUBT = "not every estimate can be trusted"
_LOGGING = "the logging policy"


def headline(comparison: Comparison, names: Mapping[str, str] | None = None) -> str:
    """The decision in one sentence, without its period. `names` gives shorter ones to show."""
    usable = _usable(comparison)
    if not usable:
        return "This log cannot pick a policy, as no estimate can be trusted"
    finding = _finding(comparison, usable, names or {name: name for name in usable})
    if all(result.recommended.verdict == "ok" for result in comparison.results.values()):
        return finding
    return f"{finding}; {DOUBT}" if ", but" in finding else f"{finding}, but {DOUBT}"


def outlook(comparison: Comparison) -> str:
    """What follows the headline: what would settle an open decision. It may be empty."""
    usable = _usable(comparison)
    if comparison.more_episodes:
        return (
            f"About {comparison.more_episodes:,} more episodes would settle it, if the gap is as "
            "large as it looks."
        )
    if usable and comparison.more_episodes is None:
        return "The gap is too small for more episodes to be likely to settle it."
    is_chosen = len(comparison.ranking) > 1 and len(comparison.contenders) == 1
    if is_chosen and comparison.contenders[0] in comparison.better_than_logged:
        return f"It earns more than {_LOGGING}."
    return ""


def usable_first(comparison: Comparison) -> list[str]:
    """The ranking with the unreliable estimates last, since the highest is often one of those."""
    return list(dict.fromkeys([*_usable(comparison), *comparison.ranking]))


def _usable(comparison: Comparison) -> list[str]:
    """The policies whose estimates are not unreliable, from the highest down."""
    verdicts = {name: comparison[name].recommended.verdict for name in comparison.ranking}
    return [name for name, verdict in verdicts.items() if verdict != "unreliable"]


def _finding(comparison: Comparison, usable: list[str], names: Mapping[str, str]) -> str:
    n_policies, leader = len(comparison.ranking), names[usable[0]]
    better, contenders = comparison.better_than_logged, comparison.contenders
    if len(comparison.worse_than_logged) == len(usable):
        if len(usable) == 1:
            return f"{leader} earns less than {_LOGGING}"
        return f"Keep {_LOGGING}: {len(usable)} of the {n_policies} policies earn less"

    is_best = n_policies > 1 and len(contenders) == 1
    best = f"{leader} is the best of the {n_policies} policies"
    if is_best and usable[0] in better:
        return best
    if not better:
        if is_best:
            return f"{best}, but is not shown to earn more than {_LOGGING}"
        if n_policies == 1:
            return f"{leader} cannot be told apart from {_LOGGING}"
        return f"No policy is shown to earn more than {_LOGGING}"

    winner = names[better[0]]
    rivals = [names[name] for name in contenders if name in usable and name != better[0]]
    if not rivals:
        return f"{winner} earns more than {_LOGGING}"
    return f"{winner} earns more than {_LOGGING}, but {listed(rivals, 3)} may be better still"
