"""From a log to a table's columns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ope.logs.arrays import Group, LogArrays, LogProbs
from ope.logs.table.metadata import KEY, Metadata, Spread
from ope.spaces import ActionLayout, Array, Tree, leaves, map_tree

# A wider value, such as an image, is one column of lists.
_MAX_SPREAD = 32
# Beyond this, a probability would leave the range of float64.
_MAX_EXPONENT = 700


@dataclass(frozen=True, eq=False)
class Plan:
    """What must be settled for a whole log before its episodes are written block by block."""

    metadata: Metadata
    logarithms: frozenset[tuple[str, Group]]  # the probabilities to write as logarithms


def to_frame(log: LogArrays) -> pd.DataFrame:
    log, plan = plan_table(log)
    frame = pd.DataFrame(
        {
            name: pd.arrays.ArrowExtensionArray(values) if isinstance(values, pa.Array) else values
            for name, values in table_columns(log, plan).items()
        }
    )
    # Cells that are plain arrays survive `to_parquet`, which Arrow's list dtype does not.
    for name in frame.columns[[isinstance(dtype, pd.ArrowDtype) for dtype in frame.dtypes]]:
        frame[name] = pa.array(frame[name]).to_numpy(zero_copy_only=False)
    frame.attrs[KEY] = plan.metadata.to_json()
    return frame


def plan_table(log: LogArrays) -> tuple[LogArrays, Plan]:
    """The log with ids that tell its episodes apart, and the plan for its table."""
    if log.ids is not None and not pd.Index(log.ids, tupleize_cols=False).is_unique:
        log = replace(log, ids=None)  # a selection that repeats episodes
    views = log.abstractions and dict(zip(log.factors, log.abstractions, strict=True))
    metadata = replace(
        describe(log),
        action_space=log.action_space,
        observation_space=log.observation_space,
        obs=_spreads(log.obs, "obs"),
        abstractions=views and tuple(_spreads(views, "abstraction").values()),
    )
    logarithms = frozenset(
        (role, group)
        for role, probs in _roles(log)
        for group, values in _by_group(probs, log).items()
        if np.abs(values).max(initial=0, where=np.isfinite(values)) > _MAX_EXPONENT
    )
    return log, Plan(metadata, logarithms)


def describe(log: LogArrays) -> Metadata:
    """The metadata that does not depend on how spaces and states are stored."""
    return Metadata(
        factors=log.factors,
        kinds=log.kinds,
        structure=log.structure,
        labels=log.labels,
        obs_columns=log.obs_columns,
        notes=log.notes,
        products=tuple(role for role, probs in _roles(log) if probs and probs.joint is None),
    )


def table_columns(log: LogArrays, plan: Plan) -> dict[str, Any]:
    """(S,) NumPy arrays, Categoricals for labels, and Arrow arrays for lists."""
    ids = np.arange(len(log)) if log.ids is None else log.ids
    columns: dict[str, Any] = {"episode": np.repeat(ids, log.lengths), "step": _steps(log)}
    states = (
        (plan.metadata.obs, log.obs, log.final_obs),
        (plan.metadata.abstractions, log.abstractions, log.final_abstractions),
    )
    for spreads, now, _ in states:
        for spread, values in _pairs(spreads, now):
            columns |= _spread_out(spread.columns, values)
    columns |= _actions(log)
    columns |= number_columns(log, lambda role, group: (role, group) in plan.logarithms)
    columns |= _masks(log)

    ends = log.starts + log.lengths - 1
    for spreads, now, final in states:
        if final is not None:
            for (spread, values), (_, last) in zip(
                _pairs(spreads, now), _pairs(spreads, final), strict=True
            ):
                columns |= _next_columns(spread, values, last, ends)
    for name, flags in (("terminated", log.terminated), ("truncated", log.truncated)):
        if flags is not None:
            columns[name] = np.zeros(log.n_steps, bool)
            columns[name][ends] = flags
    return columns


def number_columns(log: LogArrays, as_logarithm: Callable[[str, Group], bool]) -> dict[str, Array]:
    """(S,) the rewards and the probabilities."""
    rewards = {(): log.rewards} | _each_factor(log.sub_rewards) | log.group_rewards
    columns = {_name("reward", group, log): values for group, values in rewards.items()}
    for role, probs in _roles(log):
        for group, values in _by_group(probs, log).items():
            if as_logarithm(role, group):
                columns[_name(f"{role}_logprob", group, log)] = values
            else:
                columns[_name(f"{role}_prob", group, log)] = _probabilities(values)
    return columns


def _roles(log: LogArrays) -> list[tuple[str, LogProbs | None]]:
    return [("behavior", log.behavior), ("target", log.target)]


def _steps(log: LogArrays) -> Array:
    """As `log.row_steps`, which would stay cached on the user's log."""
    return np.asarray(np.arange(log.n_steps) - np.repeat(log.starts, log.lengths))


def _name(stem: str, group: Group, log: LogArrays) -> str:
    return "_".join([stem, "+".join(log.factors[d] for d in group)]) if group else stem


def _each_factor(values: Array | None) -> dict[Group, Array]:
    return {} if values is None else {(d,): values[:, d] for d in range(values.shape[1])}


def _by_group(probs: LogProbs | None, log: LogArrays) -> dict[Group, Array]:
    if probs is None:
        return {}
    unnamed = log.factors == ("0",) and probs.joint is None
    return {(): probs.total()} | _each_factor(None if unnamed else probs.factors) | probs.groups


def _probabilities(log_probs: Array) -> Array:
    """0.1 comes back as 0.1, and not as 0.10000000000000002, where both have this logarithm."""
    probs = np.exp(log_probs)
    with np.errstate(divide="ignore", over="ignore"):
        rounded = probs.round(12)
        return np.where(np.log(rounded) == log_probs, rounded, probs)


def _actions(log: LogArrays) -> dict[str, Any]:
    columns = {}
    for d, factor in enumerate(log.factors):
        values = log.actions[:, d]
        if log.kinds[d] == "discrete":
            values = values.astype(np.int64, copy=False)
        if labels := log.labels.get(factor):
            low = 0 if log.action_space is None else ActionLayout.of(log.action_space).low[d]
            values = pd.Categorical.from_codes(values - low, labels.names, labels.ordered)
        columns["action" if log.factors == ("0",) else f"action_{factor}"] = values
    return columns


def _masks(log: LogArrays) -> dict[str, Any]:
    if log.masks is None:
        return {}
    if not log.mask_sizes:
        return {"mask": list_column(log.masks)}
    parts = np.split(log.masks, np.cumsum(log.mask_sizes)[:-1], axis=1)
    return {
        f"mask_{name}": list_column(part) for name, part in zip(log.factors, parts, strict=True)
    }


def _spreads(tree: Tree, stem: str) -> Tree:
    """Choose the columns of each array of a tree, so that no two share a name."""
    paths = [path for path, _ in leaves(tree, stem)]
    remaining = iter(paths)
    taken: set[str] = set()

    def choose(values: Array) -> Spread:
        path, size = next(remaining), math.prod(values.shape[1:])
        columns = [f"{path}_{i}" for i in range(min(size, _MAX_SPREAD))]
        if values.ndim == 1 or len(columns) != size or {*columns} & {*paths, *taken} or not size:
            while path in taken or path == f"{stem}_":
                path += "_"
            columns = [path]
        taken.update(columns)
        dtype = values.dtype.name if values.dtype.kind in "biuf" else "str"
        return Spread(tuple(columns), values.shape[1:], dtype)

    return map_tree(choose, tree)


def _pairs(spreads: Tree, tree: Tree) -> Iterable[tuple[Spread, Array]]:
    pairs: list[tuple[Spread, Array]] = []
    map_tree(lambda spread, values: pairs.append((spread, values)), spreads, tree)
    return pairs


def _spread_out(names: tuple[str, ...], values: Array) -> dict[str, Any]:
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    if flat.shape[1] != len(names):
        return {names[0]: list_column(flat)}
    return {name: flat[:, i] for i, name in enumerate(names)}


def _next_columns(spread: Spread, values: Array, last: Array, ends: Array) -> dict[str, Any]:
    names = tuple(f"next_{column}" for column in spread.columns)
    if math.prod(values.shape[1:]) != len(names):  # too wide to store twice: last rows only
        positions = np.full(len(values), -1)
        positions[ends] = np.arange(len(ends))
        return {names[0]: list_column(last).take(pa.array(positions, mask=positions < 0))}
    following = np.roll(values, -1, axis=0).astype(np.result_type(values, last), copy=False)
    following[ends] = last
    return _spread_out(names, following)


def list_column(values: Array) -> pa.Array:
    """(S, ...) as one flat list for each row."""
    offsets = np.arange(len(values) + 1) * math.prod(values.shape[1:])
    return pa.LargeListArray.from_arrays(offsets, pa.array(values.ravel()))
