"""From the text of a flag to the value of its Python keyword."""

from __future__ import annotations

import ast
import csv
import json
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from ope.errors import InputError

if TYPE_CHECKING:
    from ope.spaces import Space

# Our names that may stand for several of the file's columns. Any other's column may hold a comma.
_WIDE_COLUMNS = ("obs", "abstraction", "mask", "next_")


def items(text: str) -> list[str]:
    """A list with commas between. As in CSV, double quotes keep an item with a comma whole."""
    row = next(csv.reader([text], skipinitialspace=True), [])
    return [item.strip() for item in row]


def all_items(texts: Sequence[str]) -> list[str]:
    """The items of a repeated flag, as one list."""
    return list(chain.from_iterable(map(items, texts)))


def pairs(flag: str, texts: Sequence[str] | None, example: str) -> dict[str, str]:
    """The values of a repeated flag, each written as KEY=VALUE."""
    found: dict[str, str] = {}
    for text in texts or ():
        key, equals, value = text.partition("=")
        key = key.strip()
        if not (equals and key):
            raise InputError(f"{flag} is {text!r}. Write it as in {flag} {example}.")
        if key in found:
            raise InputError(f"{flag} names {key!r} twice. Give it once.")
        found[key] = value
    return found


def literal(text: str) -> object:
    """A number, list, dict or constant as JSON or Python writes it; anything else is text."""
    for read in (json.loads, ast.literal_eval):
        try:
            return read(text)
        except (ValueError, SyntaxError, TypeError):
            continue
    return text


def columns(texts: Sequence[str] | None) -> dict[str, str | list[str] | None] | None:
    found: dict[str, str | list[str] | None] = {}
    for ours, theirs in pairs("--columns", texts, "reward=click").items():
        names = items(theirs) if ours.lower().startswith(_WIDE_COLUMNS) else [theirs]
        if len(names) > 1:
            found[ours] = names
        elif any(names):
            found[ours] = names[0]
        else:  # as in `--columns obs=`, which is `columns={"obs": None}`
            found[ours] = None
    return found or None


def labels(texts: Sequence[str] | None) -> dict[str, list[str]] | None:
    found = pairs("--labels", texts, "dose=low,high")
    return {factor: items(names) for factor, names in found.items()} or None


def action_space(text: str | None) -> Space | None:
    """`34` is Discrete, `5,5` is MultiDiscrete, and `-1:1,0:10` is a Box."""
    if text is None:
        return None
    try:
        return _box(text) if ":" in text else _discrete_space(text)
    except (ValueError, OverflowError):
        raise InputError(
            f"--actions is {text!r}. Give each factor's number of actions, as in 34 or 5,5, or its "
            "bounds, as in -1:1,0:10."
        ) from None


def _box(text: str) -> Space:
    import numpy as np
    from gymnasium import spaces

    bounds = [item.split(":") for item in items(text)]
    low, high = np.array(bounds, np.float64).T
    if not (low < high).all():
        raise ValueError("a lower bound is not below its upper bound")
    return spaces.Box(low, high, dtype=np.float64)


def _discrete_space(text: str) -> Space:
    from gymnasium import spaces

    sizes = [int(item) for item in items(text)]
    if min(sizes) < 1:
        raise ValueError("a factor has no actions")
    return spaces.Discrete(sizes[0]) if len(sizes) == 1 else spaces.MultiDiscrete(sizes)


def groups(texts: Sequence[str] | None, factors: Sequence[str]) -> list[list[str | int]] | None:
    if not texts:
        return None
    return [_group(text, factors) for text in texts]


def _group(text: str, factors: Sequence[str]) -> list[str | int]:
    """A number is a position, unless it is a factor's name."""
    return [int(item) if item.isdecimal() and item not in factors else item for item in items(text)]


def structure(path: Path | None) -> dict[str, list[str]] | None:
    """A JSON file of each column's parents, or one that `ope check --json` wrote."""
    if path is None:
        return None
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", error)
        raise InputError(f"Cannot read --structure {path} ({why}). Give a JSON file.") from error
    # The output of a command holds it a level or two down.
    while isinstance(found, dict) and isinstance(found.get("structure"), dict):
        found = found["structure"]
    if not isinstance(found, dict):
        raise InputError(
            f"--structure {path} holds no JSON object. Map columns to their parents, as in "
            '{"reward_a": ["abstraction_a", "action_a"]}.'
        )
    return found


def check_not_an_input(flag: str, output: Path, inputs: Sequence[Path]) -> None:
    if output.exists() and any(file.exists() and output.samefile(file) for file in inputs):
        raise InputError(f"{flag} {output} would overwrite an input. Name another file.")
