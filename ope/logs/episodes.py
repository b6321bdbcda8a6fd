"""The log. Axes: N episodes, S steps in all, D factors."""

import os
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ope.errors import show, show_all
from ope.logs.arrays import Fields, Group, Kind, Labels, LogProbs
from ope.logs.cache import cached
from ope.logs.formats.arrays.given import column_names, open_given
from ope.logs.formats.arrays.replay_buffer import open_replay_buffer
from ope.logs.formats.minari_writer import write_minari
from ope.logs.formats.saving import save_log
from ope.logs.table.frame import open_frame
from ope.logs.table.labels import LabelOrders
from ope.logs.table.names import ColumnMap
from ope.logs.table.read import read_rows
from ope.logs.table.write import to_frame
from ope.spaces import Array, Space, Tree, take_rows

# The fields that have a row for each step, and for each episode.
_PER_STEP = ("actions", "rewards", "sub_rewards", "group_rewards", "obs", "abstractions", "masks")
_PER_EPISODE = (
    "lengths",
    "final_obs",
    "final_abstractions",
    "terminated",
    "truncated",
    "subjects",
    "sample_weights",
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Episodes:
    """Logged episodes, from `collect`, `load` or one of the `from_` methods.

    They lie end to end, unpadded, each in step order. (S, D) arrays are best stored column by
    column (`order="F"`): estimators read one factor at a time.
    """

    factors: tuple[str, ...]  # names
    kinds: tuple[Kind, ...]
    lengths: Array  # (N,) int64, each at least 1
    actions: Array  # (S, D) the environment's values: int64 if discrete, else float64
    rewards: Array  # (S,) float64
    sub_rewards: Array | None = None  # (S, D) float64
    group_rewards: dict[Group, Array] = field(default_factory=dict)  # (S,) each
    behavior: LogProbs | None = None
    target: LogProbs | None = None

    # What the policy saw before acting.
    obs: Tree = None  # (S, ...)
    abstractions: tuple[Array, ...] | None = None  # per factor (S,) or (S, k)
    masks: Array | None = None  # (S, sum of the factors' sizes) bool, True where allowed

    # How each episode ended.
    final_obs: Tree = None  # (N, ...)
    final_abstractions: tuple[Array, ...] | None = None  # per factor (N,) or (N, k)
    terminated: Array | None = None  # (N,) bool
    truncated: Array | None = None  # (N,) bool

    # How the episodes were drawn.
    subjects: Array | None = None  # (N,) of any type: who each belongs to
    sample_weights: Array | None = None  # (N,) float64, positive: how many each stands for

    ids: Array | None = None  # (N,) of any type; None means 0, 1, 2, ...
    action_space: Space | None = None
    observation_space: Space | None = None
    # Declared parents by column name, such as {"reward_a": ["abstraction_a", "action_a"]}.
    structure: dict[str, list[str]] | None = None
    # Sentences that every result on this log repeats, such as the order of its columns.
    notes: tuple[str, ...] = ()
    # Signs that its table was misread. Each makes every estimate "unreliable".
    doubts: tuple[str, ...] = ()
    # The wrappers that `collect` ran, other than passive ones. None if unknown, as for a table.
    wrappers: tuple[str, ...] | None = None

    # What a table said that the arrays above do not.
    labels: dict[str, Labels] = field(default_factory=dict)  # by factor name
    obs_columns: tuple[str, ...] = ()  # the source of `obs`, in order, where no space was stored
    # The labels that entries of `obs` and `abstractions` number, by our name for the entry, such
    # as `obs_0`. They are empty where a saved table has lost them.
    obs_labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    mask_sizes: tuple[int, ...] = ()  # the width of each factor's own mask
    # Its other columns: (N,) those that an episode keeps from its first row, and the rest by name.
    traits: dict[str, pd.Series] = field(default_factory=dict)
    changing: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lengths)

    def __getstate__(self) -> Fields:
        """Without what was worked out from the log, which is large and cannot all be pickled."""
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def __setstate__(self, state: Fields) -> None:
        """An earlier release's pickle lacks the later fields, which get their defaults."""
        for f in fields(self):
            if f.default_factory is not MISSING:  # any other default is the class's attribute
                vars(self)[f.name] = f.default_factory()
        vars(self).update(state)

    @property
    def n_steps(self) -> int:
        return len(self.rewards)

    @property
    @cached
    def earns(self) -> Array:
        """(D,) False for a factor whose reward, alone and in every group, is known to be all 0."""
        if self.sub_rewards is None:
            return np.ones(len(self.factors), bool)
        earns = np.asarray(self.sub_rewards.any(axis=0))
        for owners, rewards in self.group_rewards.items():
            earns[list(owners)] |= rewards.any()
        return earns

    @property
    @cached
    def starts(self) -> Array:
        """(N,) each episode's first row."""
        return np.asarray(np.cumsum(self.lengths) - self.lengths)

    @property
    def last_rows(self) -> Array:
        """(N,) each episode's last row."""
        return np.asarray(self.starts + self.lengths - 1)

    @property
    @cached
    def row_episodes(self) -> Array:
        """(S,) the position of each row's episode."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    @cached
    def row_steps(self) -> Array:
        """(S,) each row's step within its episode, from 0."""
        return np.asarray(np.arange(self.n_steps) - np.repeat(self.starts, self.lengths))

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        episode = int(np.searchsorted(self.starts, row, side="right")) - 1
        name = episode if self.ids is None else self.ids[episode]
        return f"row {row} (episode {show(name)}, step {row - self.starts[episode]} from 0)"

    def take(self, episodes: Array) -> Self:
        """The episodes at these positions, in this order."""
        lengths = self.lengths[episodes]
        new_starts = np.cumsum(lengths) - lengths
        shift = self.starts[episodes] - new_starts
        rows: Array | slice
        if len(shift) and (shift == shift[0]).all():  # one run of rows: share the memory
            rows = slice(shift[0], shift[0] + lengths.sum())
        else:
            rows = np.arange(lengths.sum()) + np.repeat(shift, lengths)
        changes = {name: take_rows(getattr(self, name), rows) for name in _PER_STEP}
        changes |= {name: take_rows(getattr(self, name), episodes) for name in _PER_EPISODE}
        changes["ids"] = episodes if self.ids is None else self.ids[episodes]
        changes["behavior"] = self.behavior and self.behavior.take(rows)
        changes["target"] = self.target and self.target.take(rows)
        changes["traits"] = {name: cells.iloc[episodes] for name, cells in self.traits.items()}
        return replace(self, **changes)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        columns: ColumnMap | None = None,
        action_space: Space | None = None,
        labels: LabelOrders | None = None,
    ) -> Self:
        """Read a pandas or Polars DataFrame, or an Arrow table, with one row per step.

        The options are those of `ope.load`.
        """
        header, cells = open_frame(frame, columns)
        return cls(**read_rows(header, cells, action_space=action_space, labels=labels))

    @classmethod
    def from_arrays(
        cls,
        observations: Any,
        actions: ArrayLike,
        rewards: ArrayLike,
        terminals: ArrayLike,
        timeouts: ArrayLike | None = None,
        next_observations: Any = None,
        behavior_probs: ArrayLike | None = None,
        action_space: Space | None = None,
    ) -> Self:
        """Read arrays with one row per step, in which episodes lie end to end, as in D4RL.

        Rows after the last end are left out, with a note.

        Args:
            observations: (S, ...) what the policy saw, a dict or tuple of such arrays, a DataFrame,
                a list with each step's observation, or None.
            actions: (S,) or (S, D).
            rewards: (S,).
            terminals: (S,) set on the last row of an episode that terminated.
            timeouts: (S,) set on the last row of one that a time limit stopped.
            next_observations: as `observations`, after acting.
            behavior_probs: (S,) the probability or density of the action that was taken, or
                (S, D) that of each sub-action. Not logarithms.
            action_space: otherwise the log takes the policy's.
        """
        given = {
            "actions": actions,
            "rewards": rewards,
            "terminals": terminals,
            "timeouts": timeouts,
            "observations": observations,
            "next_observations": next_observations,
            "behavior_probs": behavior_probs,
        }
        log = cls(**read_rows(*open_given(given), action_space=action_space))
        return replace(log, obs_columns=column_names(observations) or log.obs_columns)

    @classmethod
    def from_replay_buffer(cls, buffer: Any) -> Self:
        """Read the whole episodes of an SB3 `ReplayBuffer`, in the order in which they ended.

        Those that were cut are left out, and a note counts them.
        """
        table = open_replay_buffer(buffer)
        log = cls(**read_rows(*table, action_space=buffer.action_space))
        return replace(log, observation_space=buffer.observation_space, obs_columns=())

    def to_frame(self) -> pd.DataFrame:
        """The table, with one row per step. Its `attrs` hold the spaces and the structure."""
        return to_frame(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write Parquet. An existing file is replaced only once the new one is whole.

        A name ending in `.csv`, `.tsv` or either with `.gz` gives text instead, which holds the
        table and its labels, but not the spaces, the structure or the columns kept for `by=`.
        """
        save_log(self, path)

    def to_minari(self, dataset_id: str, **metadata: Any) -> Any:
        """Write a dataset to Minari's local folder, and return the `MinariDataset`.

        Args:
            dataset_id: a new id, such as "clinic/doses-v0".
            metadata: passed to `minari.create_dataset_from_buffers`: `author`, `data_format`, ...
        """
        return write_minari(self, dataset_id, **metadata)

    def __getitem__(self, selection: Any) -> Self:
        """Select episodes by a position, a slice, a list of positions or a boolean mask."""
        return self.take(np.atleast_1d(np.arange(len(self))[selection]))

    def __repr__(self) -> str:
        parts = {
            "obs": self.obs,
            "abstractions": self.abstractions,
            "sub-rewards": self.sub_rewards,
            "behavior probabilities": self.behavior,
            "target probabilities": self.target,
            "masks": self.masks,
            "subjects": self.subjects,
            "sample weights": self.sample_weights,
        }
        held = ", ".join(name for name, part in parts.items() if part is not None)
        space = "" if self.action_space is None else f" in {self.action_space}"
        contents = f"; with {held}" if held else ""
        return (
            f"<Episodes: {len(self):,} episodes, {self.n_steps:,} steps; factors "
            f"{show_all(self.factors, 6)}{space}{contents}>"
        )
