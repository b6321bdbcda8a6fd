"""Decide which factors a table has, and whose rewards and probabilities its columns hold."""

import re
from collections.abc import Sequence

from ope.errors import InputError, show, show_all
from ope.logs.arrays import Group
from ope.logs.table.names import Matches, fold, look_up, option

# The key of a value that belongs to the whole action, beside those of factors and groups.
WHOLE: Group = ()

# `action_prob` says something about the action, and is not a part of it.
_ABOUT_AN_ACTION = re.compile(
    r"(.*_)?((log_?)?p(rob(s|ability|abilities)?)?|propensity|pscore|logits?|masks?)"
    r"|(log_?)?prob_.*|masks?_\d+|name|label|description|space|count|date|timestamp|dist_inputs"
)
# A column such as `reward_dose` confirms that `action_dose` is a factor.
_CONFIRMING_STEMS = ("reward", "abstraction", "behavior_prob", "behavior_logprob", "target_prob")
# A group's name is split recursively, so the number of its `+` signs is bounded.
_MAX_PLUS_SIGNS = 200
# A text file has no metadata, so a column's name says if numbered factors are out of order.
ORDER_COLUMN = re.compile(r"ope_order((?:_\d+)+)")


def action_columns(
    matches: Matches, stored_factors: tuple[str, ...], notes: list[str]
) -> dict[str, str]:
    """Each factor's column by the factor's name, or the whole action's column under ""."""
    confirmed = _confirmed_factors(matches, stored_factors)
    columns = matches.of("action")
    whole = columns.pop("", None)
    by_factor = {}
    for suffix, column in columns.items():
        if fold(suffix) not in confirmed and _ABOUT_AN_ACTION.fullmatch(fold(suffix)):
            notes.append(
                f"The column {show(column)} was not taken for a factor. If it is one, pass "
                f"{option(f'action_{suffix}', column)}."
            )
        else:
            by_factor[suffix] = column

    if whole and not by_factor:
        return {"": whole}
    if whole and not all(fold(factor) in confirmed for factor in by_factor):
        raise InputError(
            f"The table has both {show(whole)} and {show_all(by_factor.values())}. If the first is "
            f"the whole action, pass {option('action', whole)}; if the others are its factors, "
            f"pass {option('action', None)}."
        )
    if whole:
        notes.append(f"The column {show(whole)} was left out, as each factor has its own.")
    if all(factor.isdecimal() for factor in by_factor):
        return {factor: by_factor[factor] for factor in sorted(by_factor, key=int)}
    return by_factor


def order_column(factors: tuple[str, ...]) -> str | None:
    """The name that keeps the factors' order, such as `ope_order_2_1`, if sorting would lose it."""
    is_numbered = all(factor.isdecimal() for factor in factors)
    if not is_numbered or list(factors) == sorted(factors, key=int):
        return None
    return "_".join(["ope_order", *factors])


def in_saved_order(
    factors: tuple[str, ...], present: Sequence[str], matches: Matches
) -> tuple[str, ...]:
    """As an `order_column` has them, unless the user mapped the actions or changed the factors."""
    if any(name.stem == "action" for name in matches.specified):
        return factors
    for match in filter(None, map(ORDER_COLUMN.fullmatch, present)):
        saved = tuple(match[1].split("_")[1:])
        if sorted(saved) == sorted(factors):
            return saved
    return factors


def reward_columns(
    matches: Matches, factors: tuple[str, ...], notes: list[str]
) -> dict[Group, str]:
    """The reward column of each factor or group that has one, and the total's under `WHOLE`."""
    rewards, strays = _by_group(matches.of("reward"), factors)
    lacking = [f"reward_{name}" for d, name in enumerate(factors) if (d,) not in rewards]
    if rewards and WHOLE not in rewards:  # the total will be the sum of the parts
        if strays:
            raise InputError(
                f"The column {show(strays[0])} names no factor (they are {show_all(factors)}), so "
                f"the total reward is unclear. If it is the total, pass "
                f"{option('reward', strays[0])}. Otherwise correct its name, or add a 'reward' "
                "column."
            )
        covered = set[int]().union(*rewards)
        if len(covered) < len(factors):
            raise InputError(
                f"The table has no {show_all(lacking)} and no 'reward', so the total reward is "
                "unknown. Add either; a factor that earns nothing has a column of zeros."
            )
    if 0 < len(lacking) < len(factors):
        notes.append(f"The log has no {show_all(lacking)}, which counts as 0.")
    note_strays(strays, notes)
    return rewards


def probability_columns(
    role: str, matches: Matches, factors: tuple[str, ...], notes: list[str]
) -> dict[Group, str]:
    """The same for the probabilities of the `role` "behavior" or "target", or their logarithms."""
    plain, strays = _by_group(matches.of(f"{role}_prob"), factors)
    logarithms, stray_logarithms = _by_group(matches.of(f"{role}_logprob"), factors)
    for group in plain.keys() & logarithms.keys():
        notes.append(f"{show(logarithms[group])} was left out, as there is {show(plain[group])}.")
    probs = logarithms | plain
    all_factors = tuple(range(len(factors)))
    if len(factors) > 1 and all_factors in probs and WHOLE not in probs:
        probs[WHOLE] = probs.pop(all_factors)

    without_own = [name for d, name in enumerate(factors) if (d,) not in probs]
    lacking = [f"{role}_prob_{name}" for name in without_own]
    if probs and lacking and WHOLE not in probs:
        hint = f" {show_all(strays + stray_logarithms)} names no factor." if strays else ""
        raise InputError(
            f"The table has {show_all(probs.values())}, but no {show_all(lacking)}.{hint} Add "
            f"that, or the joint '{role}_prob'. To leave out an action column that is no factor, "
            f"pass {option(f'action_{without_own[0]}', None)}."
        )
    if 0 < len(lacking) < len(factors):
        notes.append(f"The log has {role} probabilities of some factors, not {show_all(lacking)}.")
    note_strays(strays + stray_logarithms, notes)
    return probs


def note_strays(strays: list[str], notes: list[str]) -> None:
    if strays:
        notes.append(f"Columns that name no factor were left out: {show_all(strays)}.")


def _confirmed_factors(matches: Matches, stored_factors: tuple[str, ...]) -> set[str]:
    """The folded names that something besides an `action_` column shows to be factors."""
    names = list(stored_factors)
    names += [name.suffix for name in matches.specified if name.stem == "action"]
    names += [name.suffix for name in matches.columns if name.stem in _CONFIRMING_STEMS]
    return {fold(name) for name in names}


def _by_group(
    columns: dict[str, str], factors: tuple[str, ...]
) -> tuple[dict[Group, str], list[str]]:
    """The columns of one stem by the factors that they name, and the strays that name none."""
    positions = {fold(name): d for d, name in enumerate(factors)}
    positions |= {name: d for d, name in enumerate(factors)}
    groups: dict[Group, str] = {}
    strays = []
    for suffix, column in columns.items():
        members = _members(suffix, positions) if suffix else []
        if members is None or len(set(members)) < len(members):
            strays.append(column)
            continue
        group = tuple(sorted(members))
        if group in groups:
            raise InputError(
                f"The columns {show(groups[group])} and {show(column)} mean the same. Remove one."
            )
        groups[group] = column
    return groups, strays


def _members(name: str, positions: dict[str, int]) -> list[int] | None:
    """The positions of the factors in a name such as `dose+fluid`, or None if one is unknown."""
    only = look_up(positions, name)
    if only is not None:
        return [only]
    if name.count("+") >= _MAX_PLUS_SIGNS:
        return None
    for plus in re.finditer(r"\+", name):  # a factor's own name may have one
        first = look_up(positions, name[: plus.start()])
        if first is not None:
            others = _members(name[plus.end() :], positions)
            return None if others is None else [first, *others]
    return None
