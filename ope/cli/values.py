"""From the text of a flag to the value of its Python keyword."""

import ast
import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from ope.errors import InputError


def items(text: str) -> list[str]:
    """A list with commas between. As in CSV, double quotes keep an item with a comma whole."""
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [])]


def pairs(flag: str, texts: Sequence[str] | None, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        key, equals, value = text.partition("=")
        if not (equals and (key := key.strip())):
            raise InputError(f"{flag} is {text!r}. Write it as in {flag} {example}.")
        if key in found:
            raise InputError(f"{flag} names {key!r} twice. Give it once.")
        found[key] = value
    return found


def literal(text: str) -> Any:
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
        # Only these take several columns, so any other's name may hold a comma.
        spreads = ours.lower().startswith(("obs", "abstraction", "mask", "next_"))
        names = items(theirs) if spreads else [theirs]
        found[ours] = names if len(names) > 1 else "".join(names) or None
    return found or None


def labels(texts: Sequence[str] | None) -> dict[str, list[str]] | None:
    found = pairs("--labels", texts, "dose=low,high")
    return {factor: items(names) for factor, names in found.items()} or None


def action_space(text: str | None) -> spaces.Space[Any] | None:
    """`34` is Discrete, `5,5` is MultiDiscrete, and `-1:1,0:10` is a Box."""
    if text is None:
        return None
    try:
        if ":" in text:
            low, high = np.array([item.split(":") for item in items(text)], np.float64).T
            if (low < high).all():
                return spaces.Box(low, high, dtype=np.float64)
        elif min(sizes := [int(item) for item in items(text)]) > 0:
            return spaces.Discrete(sizes[0]) if len(sizes) == 1 else spaces.MultiDiscrete(sizes)
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"--actions is {text!r}. Give each factor's number of actions, as in 34 or 5,5, or its "
        "bounds, as in -1:1,0:10."
    )


def groups(texts: Sequence[str] | None, factors: Sequence[str]) -> list[list[str | int]] | None:
    """A number is a position, unless it is a factor's name."""
    return [
        [int(item) if item.isdecimal() and item not in factors else item for item in items(text)]
        for text in texts or ()
    ] or None


def structure(path: Path | None) -> dict[str, list[str]] | None:
    """A JSON file of each column's parents, or one that `ope check --json` wrote."""
    if path is None:
        return None
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", error)
        raise InputError(f"Cannot read --structure {path} ({why}). Give a JSON file.") from error
    while isinstance(found, dict) and isinstance(found.get("structure"), dict):
        found = found["structure"]
    if not isinstance(found, dict):
        raise InputError(
            f"--structure {path} holds no JSON object. Map columns to their parents, as in "
            '{"reward_a": ["abstraction_a", "action_a"]}.'
        )
    return found


def check_spares(flag: str, output: Path, inputs: Sequence[Path]) -> None:
    if output.exists() and any(file.exists() and output.samefile(file) for file in inputs):
        raise InputError(f"{flag} {output} would overwrite an input. Name another file.")
