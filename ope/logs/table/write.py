"""From a log to a table's columns."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from gymnasium import spaces

from ope.logs.arrays import Group, LogProbs
from ope.logs.table.column_groups import ColumnGroup
from ope.logs.table.factor_columns import WHOLE
from ope.logs.table.metadata import KEY, Metadata
from ope.logs.table.write_labels import action_column, checksum_columns
from ope.spaces import ActionLayout, Array, Tree, leaves, map_tree

if TYPE_CHECKING:
    from ope.logs.episodes import Episodes

# (S,) each: NumPy arrays, Categoricals for labels, and Arrow arrays for lists.
Columns: TypeAlias = dict[str, Array | pd.Categorical | pa.Array]

# A wider value, such as an image, is one column of lists.
_MAX_COLUMNS_PER_ARRAY = 32
# Beyond this logarithm, a probability would leave the range of float64.
_MAX_EXPONENT = 700


class ProbabilityColumn(NamedTuple):
    role: str  # "behavior" or "target"
    group: Group


@dataclass(frozen=True, eq=False)
class Plan:
    """What must be settled for a whole log before its episodes are written block by block."""

    metadata: Metadata
    logarithms: frozenset[ProbabilityColumn]  # those to write as logarithms


def to_frame(log: Episodes) -> pd.DataFrame:
    """The table, with the metadata in its `attrs`."""
    plan = plan_table(log)
    columns = table_columns(with_unique_ids(log), plan)
    for name, values in columns.items():
        if isinstance(values, pa.Array):
            # Cells that are plain arrays survive `to_parquet`, which Arrow's list dtype does not.
            columns[name] = values.to_numpy(zero_copy_only=False)
    frame = pd.DataFrame(columns | checksum_columns(log, plan.metadata))
    frame.attrs[KEY] = plan.metadata.to_json()
    return frame


def with_unique_ids(log: Episodes) -> Episodes:
    """A selection may repeat episodes. They are then numbered anew, so that they stay apart."""
    if log.ids is None or pd.Index(log.ids, tupleize_cols=False).is_unique:
        return log
    return replace(log, ids=None)


def plan_table(log: Episodes) -> Plan:
    abstractions = None
    if log.abstractions:
        by_factor = dict(zip(log.factors, log.abstractions, strict=True))
        abstractions = tuple(_choose_columns(by_factor, "abstraction").values())
    metadata = replace(
        describe(log),
        action_space=log.action_space,
        observation_space=log.observation_space,
        obs=_choose_columns(log.obs, "obs"),
        abstractions=abstractions,
    )
    logarithms = set()
    for column, values in log_prob_columns(log).items():
        largest = np.abs(values).max(initial=0, where=np.isfinite(values))
        if largest > _MAX_EXPONENT:
            logarithms.add(column)
    return Plan(metadata, frozenset(logarithms))


def describe(log: Episodes) -> Metadata:
    """The metadata that does not depend on how spaces and states are stored."""
    return Metadata(
        factors=log.factors,
        kinds=log.kinds,
        structure=log.structure,
        labels=log.labels,
        obs_columns=log.obs_columns,
        obs_labels=log.obs_labels,
        notes=log.notes,
        doubts=log.doubts,
        products=tuple(role for role, probs in _by_role(log).items() if probs.joint is None),
        format_version=_format_version(log),
    )


def _format_version(log: Episodes) -> int:
    """The earliest that can hold the log, so that as many releases as possible open it."""
    has_sampling = log.subjects is not None or log.sample_weights is not None
    return 2 if has_sampling or isinstance(log.action_space, spaces.Dict | spaces.Tuple) else 1


def table_columns(log: Episodes, plan: Plan) -> Columns:
    """The columns of a log, or of a block of the log that the plan is for."""
    ids = np.arange(len(log)) if log.ids is None else log.ids
    # `log.row_steps` is the same, but would stay cached on the user's log.
    steps = np.arange(log.n_steps) - np.repeat(log.starts, log.lengths)
    obs_groups = plan.metadata.obs
    abstraction_groups = plan.metadata.abstractions

    columns: Columns = {"episode": np.repeat(ids, log.lengths), "step": steps}
    for name, values in (("subject", log.subjects), ("sample_weight", log.sample_weights)):
        if values is not None:
            columns[name] = np.repeat(values, log.lengths)
    columns |= _state_columns(obs_groups, log.obs)
    columns |= _state_columns(abstraction_groups, log.abstractions)
    columns |= _action_columns(log)
    columns |= number_columns(log, plan.logarithms)
    columns |= _mask_columns(log)
    ends = log.last_rows
    columns |= _next_columns(obs_groups, log.obs, log.final_obs, ends)
    columns |= _next_columns(abstraction_groups, log.abstractions, log.final_abstractions, ends)
    for name, flags in (("terminated", log.terminated), ("truncated", log.truncated)):
        if flags is not None:
            columns[name] = np.zeros(log.n_steps, bool)
            columns[name][ends] = flags
    return columns


def number_columns(log: Episodes, logarithms: Collection[ProbabilityColumn]) -> dict[str, Array]:
    """(S,) the rewards and the probabilities, of which some are written as logarithms."""
    rewards = {WHOLE: log.rewards} | _each_factor(log.sub_rewards) | log.group_rewards
    columns = {_name("reward", group, log): values for group, values in rewards.items()}
    for column, values in log_prob_columns(log).items():
        if column in logarithms:
            columns[_name(f"{column.role}_logprob", column.group, log)] = values
        else:
            columns[_name(f"{column.role}_prob", column.group, log)] = _probabilities(values)
    return columns


def log_prob_columns(log: Episodes) -> dict[ProbabilityColumn, Array]:
    """(S,) every log-probability that gets a column: the joint, the factors' and the groups'."""
    columns = {}
    for role, probs in _by_role(log).items():
        by_group = {WHOLE: probs.total()}
        only_repeats_joint = log.factors == ("0",) and probs.joint is None
        if not only_repeats_joint:
            by_group |= _each_factor(probs.factors)
        by_group |= probs.groups
        for group, values in by_group.items():
            columns[ProbabilityColumn(role, group)] = values
    return columns


def list_column(values: Array) -> pa.Array:
    """(S, ...) as one flat list for each row."""
    offsets = np.arange(len(values) + 1) * _row_size(values)
    return pa.LargeListArray.from_arrays(offsets, pa.array(values.ravel()))


def _by_role(log: Episodes) -> dict[str, LogProbs]:
    both = {"behavior": log.behavior, "target": log.target}
    return {role: probs for role, probs in both.items() if probs is not None}


def _name(stem: str, group: Group, log: Episodes) -> str:
    """A column's name, such as `reward` or `reward_dose+fluid`."""
    if group == WHOLE:
        return stem
    return f"{stem}_" + "+".join(log.factors[d] for d in group)


def _each_factor(values: Array | None) -> dict[Group, Array]:
    """(S, D) as (S,) for each group of one factor."""
    if values is None:
        return {}
    return {(d,): values[:, d] for d in range(values.shape[1])}


def _probabilities(log_probs: Array) -> Array:
    """0.1 comes back as 0.1, and not as 0.10000000000000002, where both have this logarithm."""
    probs = np.exp(log_probs)
    with np.errstate(divide="ignore", over="ignore"):
        rounded = probs.round(12)
        return np.where(np.log(rounded) == log_probs, rounded, probs)


def _action_columns(log: Episodes) -> Columns:
    columns = {}
    for d, factor in enumerate(log.factors):
        values = log.actions[:, d]
        if log.kinds[d] == "discrete":
            values = values.astype(np.int64, copy=False)
        if factor in log.labels:
            labels = log.labels[factor]
            low = 0 if log.action_space is None else ActionLayout.of(log.action_space).low[d]
            values = pd.Categorical.from_codes(values - low, labels.names, labels.ordered)
        columns[action_column(factor, log.factors)] = values
    return columns


def _mask_columns(log: Episodes) -> Columns:
    if log.masks is None:
        return {}
    if not log.mask_sizes:
        return {"mask": list_column(log.masks)}
    masks = np.split(log.masks, np.cumsum(log.mask_sizes)[:-1], axis=1)
    by_factor = zip(log.factors, masks, strict=True)
    return {f"mask_{factor}": list_column(mask) for factor, mask in by_factor}


def _choose_columns(states: Tree, stem: str) -> Tree:
    """A `ColumnGroup` for each array of a tree, such that no two columns share a name."""
    paths = [path for path, _ in leaves(states, stem)]
    remaining_paths = iter(paths)
    taken: set[str] = set()

    def choose(values: Array) -> ColumnGroup:
        path = next(remaining_paths)
        size = _row_size(values)
        columns = []
        if values.ndim > 1 and size <= _MAX_COLUMNS_PER_ARRAY:
            columns = [f"{path}_{i}" for i in range(size)]
        if not columns or not taken.union(paths).isdisjoint(columns):
            while path in taken or path == f"{stem}_":
                path += "_"
            columns = [path]
        taken.update(columns)
        dtype = values.dtype.name if values.dtype.kind in "biuf" else "str"
        return ColumnGroup(tuple(columns), values.shape[1:], dtype)

    return map_tree(choose, states)


def _state_columns(groups: Tree, states: Tree) -> Columns:
    """The columns of a tree of (S, ...) observations or abstractions."""
    columns: Columns = {}

    def add(group: ColumnGroup, values: Array) -> None:
        columns.update(_to_columns(group.columns, values))

    map_tree(add, groups, states)
    return columns


def _next_columns(groups: Tree, states: Tree, finals: Tree, last_rows: Array) -> Columns:
    """The `next_` columns: each row has the state of the next, and a last row the final state."""
    columns: Columns = {}

    def add(group: ColumnGroup, values: Array, final: Array) -> None:
        names = tuple(f"next_{column}" for column in group.columns)
        if _row_size(values) == len(names):
            following = np.roll(values, -1, axis=0)
            following = following.astype(np.result_type(values, final), copy=False)
            following[last_rows] = final
            columns.update(_to_columns(names, following))
        else:  # too wide to store twice, so all but the last rows are null
            episodes = np.full(len(values), -1)
            episodes[last_rows] = np.arange(len(last_rows))
            columns[names[0]] = list_column(final).take(pa.array(episodes, mask=episodes < 0))

    if finals is not None:
        map_tree(add, groups, states, finals)
    return columns


def _to_columns(names: tuple[str, ...], values: Array) -> Columns:
    """(S, ...) as a column for each entry if there are names enough, or else one of lists."""
    flat = values.reshape(len(values), _row_size(values))
    if flat.shape[1] != len(names):
        return {names[0]: list_column(flat)}
    return {name: flat[:, i] for i, name in enumerate(names)}


def _row_size(values: Array) -> int:
    return math.prod(values.shape[1:])
