"""Run an environment, and say what breaks the factored contract."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from itertools import pairwise
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from factored_envs.arguments import Array, distinct_names, single_env, whole_number
from factored_envs.structure import checked_structure
from factored_envs.views import Views, arrays_in

_ABSTRACTIONS, _SUB_REWARDS = "state_abstractions", "sub_rewards"
_LONGEST_EPISODE = 50  # so that the run holds several resets
_EVIDENCE = 10  # agreements that are not taken for chance


class _Call(NamedTuple):
    """What one `reset` or `step` returned."""

    episode: int
    steps: int  # 0 for the reset
    obs: list[Any]  # its innermost values, copied at the time
    info: dict[str, Any]  # the contract's keys, copied at the time
    originals: dict[str, list[Any]]  # the very objects, by how a message names them

    @property
    def place(self) -> str:
        call = f"step {self.steps - 1}" if self.steps else "the reset"
        return f"{call} of episode {self.episode}"


def check_env(env: gym.Env[Any, Any], *, n_steps: int = 1000, seed: int = 0) -> None:
    """Take random actions, and raise a `ValueError` that lists each fault with its remedy.

    This covers the factored contract alone; Gymnasium's `check_env` covers the rest. It does not
    test whether a declared structure is true.
    """
    space, n_steps = single_env("env", env).action_space, whole_number("n_steps", n_steps)
    if not isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box):
        raise ValueError(
            f"The action space is {space}. Make it MultiDiscrete, with one entry per factor; "
            "FactoredWrapper(..., action_sizes=...) splits a Discrete action."
        )
    n_factors = math.prod(space.shape)
    names, views, structure = (
        env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
        for name in ("factor_names", "views", "structure")
    )
    calls = list(_run(env, n_steps, whole_number("seed", seed, least=0)))

    bad_views = _views_fault(views, n_factors)
    usable_views = None if bad_views else views
    malformed = _first(_abstractions_fault(call, n_factors, usable_views) for call in calls)
    paying = any(_SUB_REWARDS in call.info for call in calls)
    faults = [
        _names_fault(names, structure, n_factors),
        bad_views,
        malformed or _timing_fault(calls),
        paying and _first(_sub_rewards_fault(call, n_factors) for call in calls),
        *(_reuse_fault(calls, name) for name in calls[0].originals),
    ]
    if found := [fault for fault in faults if fault]:
        raise ValueError("\n- ".join([f"{env} breaks the factored contract:", *found]))


def _run(env: gym.Env[Any, Any], n_steps: int, seed: int) -> Iterator[_Call]:
    def record(obs: Any, info: Any) -> _Call:
        if not isinstance(info, Mapping):
            raise ValueError(f"{env} gave the info {info!r}. Return a dict from reset and step.")
        values = list(arrays_in(env.observation_space, obs))
        ours = {key: info[key] for key in (_ABSTRACTIONS, _SUB_REWARDS) if key in info}
        originals = {f"info[{key!r}]": [info.get(key)] for key in (_ABSTRACTIONS, _SUB_REWARDS)}
        originals["The observation"] = values
        return _Call(episode, steps, deepcopy(values), deepcopy(ours), originals)

    actions = deepcopy(env.action_space)
    actions.seed(seed + 1)  # the same seed would give the environment's own stream
    episode, steps, over = -1, 0, True
    for _ in range(n_steps):
        if over:
            episode, steps = episode + 1, 0
            yield record(*env.reset(seed=None if episode else seed))
        obs, _, terminated, truncated, info = env.step(_allowed_action(env, actions))
        steps += 1
        yield record(obs, info)
        over = terminated or truncated or steps == _LONGEST_EPISODE


def _allowed_action(env: gym.Env[Any, Any], space: spaces.Space[Any]) -> Any:
    if isinstance(space, spaces.MultiDiscrete) and env.has_wrapper_attr("action_masks"):
        masks = np.asarray(env.get_wrapper_attr("action_masks")(), np.int8).ravel()
        return space.sample(tuple(np.split(masks, np.cumsum(space.nvec)[:-1])))
    return space.sample()


def _first(faults: Iterable[str | None]) -> str | None:
    return next(filter(None, faults), None)


def _names_fault(names: Any, structure: Any, n_factors: int) -> str | None:
    if names is None:
        return f"There is no attribute factor_names. Set it to {n_factors} strings."
    try:
        names = distinct_names(names, n_factors)
        if structure is not None:
            checked_structure(structure, names)
    except ValueError as error:
        return str(error)
    return None


def _views_fault(views: Any, n_factors: int) -> str | None:
    def valid(view: Any) -> bool:
        if not (isinstance(view, Mapping) and view.get("kind") in ("discrete", "continuous")):
            return False
        return isinstance(view.get("width"), int | np.integer) and view["width"] >= 1

    if isinstance(views, list | tuple) and len(views) == n_factors and all(map(valid, views)):
        return None
    found = "There is no attribute views" if views is None else f"views is {views!r}"
    return (
        f"{found}. Set it to a list with {{'width': <entries>, 'kind': 'discrete' or "
        f"'continuous'}} for each of the {n_factors} factors."
    )


def _array_fault(call: _Call, key: str, fits: Callable[[Array], bool], wanted: str) -> str | None:
    if key not in call.info:
        return f"info[{key!r}] is missing at {call.place}. Return it from every reset and step."
    value = call.info[key]
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        return f"info[{key!r}] is {value!r} at {call.place}. Return a NumPy array of numbers."
    if not fits(value):
        return (
            f"info[{key!r}] has shape {value.shape} and type {value.dtype} at {call.place}. "
            f"Return {wanted}."
        )
    if not np.isfinite(value).all():
        return f"info[{key!r}] is {value.tolist()} at {call.place}. Return finite numbers."
    return None


def _abstractions_fault(call: _Call, n_factors: int, views: Views | None) -> str | None:
    if views is None:
        wanted = f"a row for each of the {n_factors} factors"
        return _array_fault(call, _ABSTRACTIONS, lambda z: z.shape[:1] == (n_factors,), wanted)
    width = max(view["width"] for view in views)
    shapes: list[tuple[int, ...]] = (
        [(n_factors, width)] if width > 1 else [(n_factors,), (n_factors, 1)]
    )
    wanted = f"shape {shapes[0]}: a row per factor, padded with zeros to the widest of the views"
    if fault := _array_fault(call, _ABSTRACTIONS, lambda z: z.shape in shapes, wanted):
        return fault
    rows = call.info[_ABSTRACTIONS].reshape(n_factors, width)
    for d, (row, view) in enumerate(zip(rows, views, strict=True)):
        found = f"Factor {d} has the abstraction {row} at {call.place}"
        if row[view["width"] :].any():
            return f"{found}, but its view has width {view['width']}. Pad with zeros, or widen it."
        if view["kind"] == "discrete" and (row % 1).any():
            return f"{found}, but its view is discrete. Return integers, or call it continuous."
    return None


def _sub_rewards_fault(call: _Call, n_factors: int) -> str | None:
    def fits(parts: Array) -> bool:
        return (parts.shape, parts.dtype) == ((n_factors,), np.float64)

    fault = _array_fault(call, _SUB_REWARDS, fits, f"shape ({n_factors},) and type float64")
    if not fault and not call.steps and call.info[_SUB_REWARDS].any():
        return f"info['sub_rewards'] is {call.info[_SUB_REWARDS]} at {call.place}. Return zeros."
    return fault


def _reuse_fault(calls: list[_Call], name: str) -> str | None:
    # Two calls back as well, for environments that alternate between two buffers.
    for earlier, later in [*pairwise(calls), *zip(calls, calls[2:], strict=False)]:
        for old, new in zip(earlier.originals[name], later.originals[name], strict=True):
            if isinstance(old, np.ndarray) and np.shares_memory(old, new):
                return (
                    f"{name} at {later.place} reuses the array from {earlier.place}, which a "
                    "logger may have kept. Return a copy."
                )
    return None


def _timing_fault(calls: list[_Call]) -> str | None:
    """Abstractions must be a function of the observation that comes with them."""
    if any(np.asarray(value).dtype.kind not in "biuf" for call in calls for value in call.obs):
        return None
    obs = [np.concatenate([np.ravel(value) for value in call.obs]) for call in calls]
    if len({len(values) for values in obs}) > 1:
        return None
    stepped = [i for i, call in enumerate(calls) if call.steps]
    now, before = np.array([obs[i] for i in stepped]), np.array([obs[i - 1] for i in stepped])
    if len({call.info[_ABSTRACTIONS].shape for call in calls}) > 1:
        return "info['state_abstractions'] changes shape between calls. Keep to one shape."
    for d in range(len(calls[0].info[_ABSTRACTIONS])):
        views = [np.ravel(call.info[_ABSTRACTIONS][d]) for call in calls]
        shown = [views[i] for i in stepped]
        clash, repeats = _clash(obs, views)
        if clash:
            clash_before, repeats_before = _clash(before, shown)
            lags = not clash_before and repeats_before >= _EVIDENCE
        else:  # where observations seldom repeat, look for entries copied from the one before
            lags = repeats < len(calls) / 2 and _copies(shown, before, now)
        if lags:
            return (
                f"Factor {d}'s abstraction lags a step behind: it follows the previous "
                "observation. Compute it after the state has changed, from the observation that "
                "the same call returns."
            )
        if clash:
            first, second = clash
            return (
                f"Factor {d}'s abstraction is {views[first]} at {calls[first].place} but "
                f"{views[second]} at {calls[second].place}, for the same observation. Compute it "
                "from the observation alone, or add what it reads to the observation."
            )
    return None


def _clash(inputs: Iterable[Array], outputs: list[Array]) -> tuple[tuple[int, int] | None, int]:
    """Two rows with one input and different outputs, if any; and how many inputs had repeated."""
    seen: dict[bytes, int] = {}
    for row, values in enumerate(inputs):
        first = seen.setdefault(values.tobytes(), row)
        if first != row and not np.allclose(outputs[first], outputs[row], atol=1e-6):
            return (first, row), row - len(seen)
    return None, len(outputs) - len(seen)


def _copies(views: list[Array], before: Array, now: Array) -> bool:
    """Whether some entry of a view is always an entry of `before`, and no entry of `now`."""
    entries, old, new = (
        {column.tobytes() for column in np.array(rows, np.float32).T if _changes(column)}
        for rows in (views, before, now)
    )
    return bool((entries & old) - new)


def _changes(column: Array) -> bool:
    return bool(np.count_nonzero(np.diff(column)) >= _EVIDENCE)
