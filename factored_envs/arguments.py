"""Checks of the arguments that users give to environments."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
        bounds = "" if (low, high) == (-math.inf, math.inf) else f" from {low:g} to {high:g}"
        raise ValueError(f"{name} is {value!r}. Give a finite number{bounds}.")
    return float(value)


def distinct_names(names: Sequence[str] | None, n_factors: int) -> tuple[str, ...]:
    """One name per factor; without names, their positions."""
    if names is None:
        return tuple(str(d) for d in range(n_factors))
    found = tuple(names) if np.iterable(names) and not isinstance(names, str) else (None,)
    # In a log's column names, '+' joins the factors of a group.
    usable = all(isinstance(name, str) and name and "+" not in name for name in found)
    if not (usable and len(found) == len(set(found)) == n_factors):
        raise ValueError(
            f"factor_names is {names!r}, but the action has {n_factors} factors. Give a list of "
            f"{n_factors} different, non-empty strings without '+'."
        )
    return tuple(str(name) for name in found)


def single_env(name: str, env: Any) -> gym.Env[Any, Any]:
    if not isinstance(env, gym.Env):
        raise ValueError(f"{name} is {env!r}. Give a single environment, as from gymnasium.make.")
    return env
