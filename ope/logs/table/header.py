"""Decide what each column of a table is, before its rows are read."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ope.errors import InputError, show, show_all
from ope.logs.arrays import Group, numbered_factors
from ope.logs.limits import MAX_COLUMNS, MAX_FACTORS, check_count
from ope.logs.table.clues.names import Lookalike, find_lookalikes
from ope.logs.table.column_groups import (
    ColumnGroup,
    columns_of,
    group_by_factor,
    group_columns,
    next_columns,
    rename,
)
from ope.logs.table.factor_columns import (
    ORDER_COLUMN,
    action_columns,
    in_saved_order,
    note_strays,
    probability_columns,
    reward_columns,
)
from ope.logs.table.hints import (
    check_episode_columns,
    check_without_rewards,
    likely_column,
    missing_column,
)
from ope.logs.table.label_columns import SavedLabels, find_saved_labels, is_label_column
from ope.logs.table.metadata import Metadata
from ope.logs.table.names import PER_EPISODE, ColumnMap, Name, match_columns, option, parse
from ope.spaces import Tree


@dataclass(frozen=True, eq=False)
class Header:
    """The table's column for each part of a log. None or empty where it has none."""

    factors: tuple[str, ...]
    actions: tuple[str, ...]  # one per factor, or a single column of lists
    rewards: dict[Group, str]  # the empty group stands for the whole action
    final_reward: str | None
    final_reward_in_doubt: bool  # it stands beside a reward, and only its name speaks for it
    behavior: dict[Group, str]
    target: dict[Group, str]
    logarithms: frozenset[str]  # the columns of `behavior` and `target` that hold logarithms
    episode: str | None
    step: str | None
    terminated: str | None
    truncated: str | None
    subject: str | None
    sample_weight: str | None
    # Trees of `ColumnGroup`.
    obs: Tree
    final_obs: Tree
    abstractions: Tree
    final_abstractions: Tree
    masks: Tree

    names: dict[str, str]  # our name for each of the table's columns
    chosen: frozenset[str]  # our names that the user mapped, even to None
    declined: frozenset[str]  # our names that the user mapped to None
    lookalikes: dict[str, Lookalike]  # unmapped columns, with what their names suggest
    stored: Metadata  # as much as still describes these columns
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    unmapped: tuple[str, ...] = ()  # the columns that have none of our names
    saved_labels: dict[str, SavedLabels] = field(default_factory=dict)  # by the table's column

    @property
    def columns(self) -> list[str]:
        """The columns to read. Blank a field with `dataclasses.replace` to read fewer."""
        order = (self.episode, self.step, self.terminated, self.truncated)
        numbers = (*self.rewards.values(), *self.behavior.values(), *self.target.values())
        trees = (self.obs, self.final_obs, self.abstractions, self.final_abstractions, self.masks)
        per_episode = (self.final_reward, self.subject, self.sample_weight)
        every = (*order, *self.actions, *numbers, *per_episode, *columns_of(trees))
        return [column for column in dict.fromkeys(every) if column is not None]

    @property
    def has_episodes(self) -> bool:
        """False for a bandit log, in which each row is an episode."""
        return any((self.episode, self.step, self.terminated, self.truncated))

    @property
    def order_option(self) -> str:
        """Our name that the user maps to None, to vouch for the episodes as they were read."""
        return "episode" if self.episode is None else "step"

    @property
    def only_named(self) -> dict[str, str]:
        """The column for each of `PER_EPISODE` that was matched by its name, and not mapped."""
        unmapped = [ours for ours in PER_EPISODE if ours not in self.chosen]
        return {ours: getattr(self, ours) for ours in unmapped if getattr(self, ours)}

    def speaks_of(self, ours: str) -> bool:
        """Whether one of our names has a column, or was mapped to None."""
        return ours in self.declined or ours in self.names.values()


def resolve_header(
    present: Sequence[str],
    n_rows: int,
    columns: ColumnMap | None,
    stored: Metadata,
    width: Callable[[str], int],
) -> Header:
    """Decide what the columns that are `present` hold.

    Args:
        columns: the user's option.
        stored: the metadata that came with the table, whose columns may have been edited since.
        width: counts the entries in a column's first cell, for an action that is a list.
    """
    if not n_rows:
        raise InputError(f"The table has no rows. Its columns are {show_all(present) or 'none'}.")
    check_count(len(present), MAX_COLUMNS, "columns")
    label_columns = [column for column in present if is_label_column(column)]
    present = [column for column in present if not is_label_column(column)]
    matches = match_columns(present, columns, exact=bool(stored.factors))
    notes: list[str] = []
    saved_labels = find_saved_labels(label_columns, stored, matches, notes)

    actions = action_columns(matches, stored.factors, notes)
    if not actions:
        raise missing_column("action", matches)
    whole_action = actions.get("")
    factors = numbered_factors(width(whole_action)) if whole_action else tuple(actions)
    check_count(len(factors), MAX_FACTORS, "factors")
    stored = _without_outdated_factors(stored, factors, notes)
    # The stored order is that of the action space.
    factors = stored.factors or (
        factors if whole_action else in_saved_order(factors, present, matches)
    )

    rewards = reward_columns(matches, factors, notes)
    final_reward = matches.columns.get(Name("final_reward"))
    if not rewards:
        check_without_rewards(matches)
    behavior = probability_columns("behavior", matches, factors, notes)
    likely = None if behavior else likely_column("behavior_prob", matches)
    if likely:
        notes.append(
            f"If {show(likely)} holds the behavior probabilities, pass "
            f"{option('behavior_prob', likely)}."
        )
    check_episode_columns(matches, notes)

    obs_columns = matches.of("obs")
    obs = _as_stored(stored.obs, obs_columns)
    if obs is None:
        obs = group_columns(obs_columns)
        if obs is not None and stored.obs is not None:
            notes.append("The stored observation space was left out: the obs columns have changed.")
            stored = replace(stored, observation_space=None, obs_columns=())
        stored = replace(stored, obs=None)

    abstraction_columns = matches.of("abstraction")
    abstractions = _as_stored(stored.abstractions, abstraction_columns)
    if abstractions is None:
        abstractions = _abstractions(abstraction_columns, factors, notes)

    logarithms = [*matches.of("behavior_logprob").values(), *matches.of("target_logprob").values()]
    header = Header(
        factors=factors,
        actions=(whole_action,) if whole_action else tuple(actions[name] for name in factors),
        obs=obs,
        final_obs=next_columns(obs, obs_columns, matches.of("next_obs"), notes),
        abstractions=abstractions,
        final_abstractions=next_columns(
            abstractions, abstraction_columns, matches.of("next_abstraction"), notes
        ),
        rewards=rewards,
        final_reward=final_reward,
        final_reward_in_doubt=bool(rewards) and Name("final_reward") not in matches.specified,
        behavior=behavior,
        target=probability_columns("target", matches, factors, notes),
        logarithms=frozenset(logarithms),
        episode=matches.columns.get(Name("episode")),
        step=matches.columns.get(Name("step")),
        terminated=matches.columns.get(Name("terminated")),
        truncated=matches.columns.get(Name("truncated")),
        subject=matches.columns.get(Name("subject")),
        sample_weight=matches.columns.get(Name("sample_weight")),
        masks=_masks(matches.of("mask"), factors, notes),
        names={column: str(name) for name, column in matches.columns.items()},
        chosen=frozenset(str(name) for name in matches.specified),
        declined=frozenset(str(name) for name in matches.specified - set(matches.columns)),
        lookalikes=find_lookalikes(matches),
        stored=stored,
        notes=tuple(dict.fromkeys(notes)),
        saved_labels=saved_labels,
    )
    counts = Counter(present)
    unmapped = [column for column in present if column not in header.names and counts[column] == 1]
    unmapped = [column for column in unmapped if not ORDER_COLUMN.fullmatch(column)]
    header = replace(header, unmapped=tuple(unmapped))
    for ours, column in header.only_named.items():
        namesakes = [other for other in present if parse(other) == Name(ours)]
        if len([other for other in namesakes if other == column or other not in header.names]) > 1:
            header = leave_out(header, ours, "another has the same name. Remove one")
    return header


def leave_out(header: Header, ours: str, why: str) -> Header:
    """Drop one of the `only_named` columns. It may mean what it says, so add a doubt."""
    column = header.only_named[ours]
    if ours == "final_reward" and not header.rewards:
        raise InputError(f"The column {show(column)} cannot be read, as {why}.")
    doubt = (
        f"The column {show(column)} was left out, as {why}. If it means something else, pass "
        f"{option(ours, None)}."
    )
    dropped: dict[str, Any] = {ours: None}
    return replace(header, doubts=(*header.doubts, doubt), **dropped)


def _without_outdated_factors(
    stored: Metadata, factors: tuple[str, ...], notes: list[str]
) -> Metadata:
    """Drop what the metadata says of the factors, if the columns now give others."""
    if not stored.factors or set(stored.factors) == set(factors):
        return stored
    notes.append(
        f"The stored action space and structure were left out: they describe the factors "
        f"{show_all(stored.factors)}, and the columns give {show_all(factors)}."
    )
    return replace(
        stored, factors=(), kinds=(), action_space=None, structure=None, abstractions=None
    )


def _as_stored(tree: Tree, columns: dict[str, str]) -> Tree:
    """The stored tree of `ColumnGroup` if these are still its columns, and otherwise None."""
    suffixes = {}
    for column in columns_of(tree):
        name = parse(column, exact=True)
        if name is None or column in suffixes:
            return None
        suffixes[column] = name.suffix
    if set(suffixes.values()) != set(columns):
        return None
    return rename(tree, {column: columns[suffix] for column, suffix in suffixes.items()})


def _abstractions(
    columns: dict[str, str], factors: tuple[str, ...], notes: list[str]
) -> tuple[ColumnGroup, ...] | None:
    """Each factor's columns, or None unless every factor has some."""
    groups, strays = group_by_factor(columns, factors)
    note_strays(strays, notes)
    lacking = [f"abstraction_{name}" for name in factors if name not in groups]
    if groups and lacking:
        notes.append(f"The abstractions were left out, as the log has no {show_all(lacking)}.")
    return None if lacking else tuple(groups[name] for name in factors)


def _masks(
    columns: dict[str, str], factors: tuple[str, ...], notes: list[str]
) -> ColumnGroup | tuple[ColumnGroup, ...] | None:
    """The columns of one mask for all factors, or those of each factor's own."""
    groups, strays = group_by_factor(columns, factors)
    whole = group_columns(columns) if "" not in columns or len(columns) == 1 else None
    # With numbered factors, `mask_0` to `mask_4` may be the entries of one mask.
    if isinstance(whole, ColumnGroup) and (strays or not groups):
        return whole
    note_strays(strays, notes)
    if not groups:
        return None
    lacking = [f"mask_{name}" for name in factors if name not in groups]
    if lacking:
        raise InputError(
            f"The table has masks for some factors, but no {show_all(lacking)}. Add one that "
            "allows every sub-action."
        )
    return tuple(groups[name] for name in factors)
