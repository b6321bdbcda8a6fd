"""Find the column that `by=` names, and put each episode in a subgroup. Axes: N episodes."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ope.errors import InputError, show, show_all, suggest
from ope.logs.episodes import Episodes
from ope.logs.table.cells import Cells
from ope.logs.table.names import parse
from ope.spaces import Array, leaves

BLANK = "(blank)"
MAX_SUBGROUPS = 50
# A column with more numbers than this is a measurement, and is cut at its quartiles.
_MAX_LEVELS = 12
_QUARTILES = (0.25, 0.5, 0.75)
# A wider state, such as an image, has no entry that anyone would name.
_MAX_STATE_WIDTH = 1024

_CODES = re.compile(r"(.* )?(id|code|site|center|centre|hospital|region|group|subject)")
_OUTCOMES = re.compile(
    r"\b(outcomes?|results?|rewards?|returns?|died|dead|deaths?|deceased|mortality|alive|"
    r"surviv(ed|al|or)|recover(ed|y)|cured|relapsed?|readmi(tted|ssion)|discharged?|los|"
    r"length of stay|episode length|success(ful)?|failed|won|churn(ed)?|converted|conversion|"
    r"clicked|purchased|final|next)\b"
)
_EARLIER = re.compile(r"\b(prior|previous|prev|past|baseline|initial|pre|history|predicted)\b")
# Our columns that are set by an action, or after one.
_AFTER_ACTING = (
    "action",
    "reward",
    "final_reward",
    "terminated",
    "truncated",
    "next_",
    "behavior_",
    "target_",
)
_WHY = "Subgroups by it would compare different episodes under the two policies."


class Subgroups(NamedTuple):
    labels: list[str]
    codes: Array  # (N,) each episode's place among the labels
    is_state: bool  # if so, the policy saw it before it first acted


def subgroups_of(log: Episodes, column: str) -> Subgroups:
    """Refuses a column that is no trait of an episode at its start."""
    states = dict(_first_states(log))
    if column in states:
        return Subgroups(*_grouped(column, log.traits.get(column, states[column])), True)
    traits = dict(log.traits)
    if log.subjects is not None:
        traits["subject"] = pd.Series(log.subjects)
    if column not in traits:
        raise _not_a_trait(column, log, [*traits, *states])
    if _OUTCOMES.search(_words(column)) and not _EARLIER.search(_words(column)):
        raise InputError(
            f"by is {show(column)}, which is named like an outcome that the actions could have "
            f"changed. {_WHY} If it was known before the first action, rename it, as in "
            f"{show('baseline_' + column)}."
        )
    return Subgroups(*_grouped(column, traits[column]), False)


def _first_states(log: Episodes) -> Iterator[tuple[str, pd.Series]]:
    """(N,) each entry of the state at the first step, by our name and by the table's."""
    trees = {"obs": log.obs}
    for factor, abstraction in zip(log.factors, log.abstractions or (), strict=False):
        trees[f"abstraction_{factor}"] = abstraction
    for stem, tree in trees.items():
        entries = []
        for path, values in leaves(tree, stem):
            if values[:1].size > _MAX_STATE_WIDTH:
                continue
            firsts = values[log.starts].reshape(len(log), -1)
            for i in range(firsts.shape[1]):
                entries.append(pd.Series(firsts[:, i]))
                yield (path if values.ndim == 1 else f"{path}_{i}"), entries[-1]
        if stem == "obs" and len(entries) == len(log.obs_columns):
            yield from zip(log.obs_columns, entries, strict=True)


def _not_a_trait(column: str, log: Episodes, known: list[str]) -> InputError:
    if column in log.changing:
        return InputError(
            f"by is {show(column)}, which changes within episodes, so the actions could have "
            f"changed it. {_WHY} If its first row is from before the first action, make a column "
            "of that value alone."
        )
    name = parse(column)
    if name is not None and name.stem.startswith(_AFTER_ACTING):
        return InputError(
            f"by is {show(column)}, which the actions could have changed. {_WHY} Give a column "
            "that is known at an episode's start."
        )
    choices = f"It has {show_all(known)}." if known else "It has none."
    return InputError(
        f"by is {show(column)}, but the log has no such column that is known at an episode's "
        f"start.{suggest(column, known)} {choices} Episodes.save keeps other columns only in "
        "Parquet."
    )


def _grouped(column: str, series: pd.Series) -> tuple[list[str], Array]:
    """The subgroups' labels, and (N,) each episode's place among them."""
    cells = Cells({column: series})
    with cells.converting():
        codes, labels = cells.factorize(column)
        is_blank = np.array([label == "" for label in labels])[codes]
        numbers = cells.numbers(column)
    is_number = np.isfinite(numbers)
    is_numeric = numbers.dtype != bool and is_number.any()
    if is_numeric and (is_number | is_blank | _spells_blank(labels)[codes]).all():
        labels, codes = _by_number(numbers, are_codes=bool(_CODES.fullmatch(_words(column))))
    labels = [label or BLANK for label in labels]
    if len(labels) > MAX_SUBGROUPS:
        raise InputError(
            f"by is {show(column)}, which has {len(labels):,} values: {show_all(labels, 4)}. Give "
            f"a column with at most {MAX_SUBGROUPS}, or one of measurements."
        )
    return labels, codes


def _spells_blank(labels: list[str]) -> Array:
    return np.array([label.lower() in ("na", "n/a", "nan", "null", "none") for label in labels])


def _by_number(numbers: Array, are_codes: bool) -> tuple[list[str], Array]:
    """Each value, or each quarter of them, in ascending order; and then the blanks."""
    is_known = np.isfinite(numbers)
    known = numbers[is_known]
    tops = np.unique(known)
    if len(tops) > _MAX_LEVELS and not are_codes:
        tops = np.unique([*np.quantile(known, _QUARTILES, method="lower"), known.max()])
    codes = np.where(is_known, np.searchsorted(tops, numbers), len(tops))
    lows = pd.Series(known).groupby(codes[is_known]).min()
    digits = _digits_that_part({*lows, *tops})
    labels = []
    for low, top in zip(lows, tops, strict=True):
        ends = [_number(end, digits) for end in dict.fromkeys([low, top])]
        labels.append(" to ".join(ends))
    return (labels if is_known.all() else [*labels, BLANK]), codes


def _digits_that_part(numbers: set[float]) -> int:
    """The fewest, from three, with which no two of them look alike."""
    for digits in range(3, 17):
        if len({_number(x, digits) for x in numbers}) == len(numbers):
            return digits
    return 17


def _number(x: float, digits: int) -> str:
    if x == int(x) and abs(x) < 1e18:
        return str(int(x))
    return str(float(f"{x:.{digits}g}"))


def _words(column: str) -> str:
    """`diedIn_ICU` gives `died in icu`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", column)
    return re.sub(r"[\W_]+", " ", spaced).strip().casefold()
