"""From a table's rows to the fields of a log."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ope.errors import InputError, show_all
from ope.logs.arrays import Fields, Kind
from ope.logs.table.actions import fit_actions, guess_kinds, read_actions, side_by_side
from ope.logs.table.cells import Cells
from ope.logs.table.clues.flags import check_runs_of_flags
from ope.logs.table.clues.unmapped import check_unmapped
from ope.logs.table.column_groups import ColumnGroup, columns_of
from ope.logs.table.doubts import doubting
from ope.logs.table.factor_columns import WHOLE
from ope.logs.table.header import Header
from ope.logs.table.labels import ColumnLabels, LabelOrders, labels_by_column
from ope.logs.table.order import Order, find_order, read_endings
from ope.logs.table.outcomes import (
    note_repeated_outcome,
    read_final_rewards,
    settle_final_reward,
    without_malformed_outcome,
)
from ope.logs.table.probabilities import read_log_probs
from ope.logs.table.sampling import read_sampling
from ope.logs.table.saved_labels import with_saved_labels
from ope.logs.table.states import check_succession, observation_labels, read_states
from ope.logs.table.steps import check_steps, read_steps
from ope.logs.table.traits import read_traits
from ope.spaces import ActionLayout, Array, Space


class Table(NamedTuple):
    """An opened table: what its columns mean, and their cells, not yet converted or checked."""

    header: Header
    cells: Cells


def read_rows(
    header: Header,
    cells: Cells,
    *,
    action_space: Space | None = None,
    labels: LabelOrders | None = None,
) -> Fields:
    """Convert and check rows that hold whole episodes, and return the fields of a log."""
    with cells.converting():
        return _read_rows(header, cells, action_space, labels)


def settle_header(header: Header, sample: Cells, blocks: Iterable[Cells]) -> Header:
    """Decide from a sample what names alone leave open, so that it holds for all the blocks.

    Those are read only if `final_reward` is to be paid, and need only it, the ids and the steps.
    """
    with sample.converting():
        settled = settle_final_reward(header, sample, _checked_order(header, sample, []))
    if settled.final_reward is None:
        return settled
    for cells in blocks:
        with cells.converting():
            checked = without_malformed_outcome(header, cells, _checked_order(header, cells, []))
        if checked.final_reward is None:
            return checked
    return settled


def _read_rows(
    header: Header, cells: Cells, action_space: Space | None, labels: LabelOrders | None
) -> Fields:
    header, cells = with_saved_labels(header, cells)
    given_labels = labels_by_column(header, labels)
    order_notes: list[str] = []
    order = _checked_order(header, cells, order_notes)
    doubts: list[str] = []
    with doubting(doubts):
        check_runs_of_flags(header, order.lengths)
    check_unmapped(header, cells, order, order_notes, doubts)
    header = settle_final_reward(header, cells, order)
    stored = header.stored
    notes = [*stored.notes, *header.notes, *order_notes]

    fields = _actions(header, cells, order, given_labels, action_space, notes)
    fields |= _rewards(header, cells, order, notes)
    fields["behavior"] = read_log_probs("behavior", header, cells, order, fields["kinds"], notes)
    fields["target"] = read_log_probs("target", header, cells, order, fields["kinds"], notes)
    fields["obs"], fields["final_obs"] = read_states(
        header.obs, header.final_obs, cells, order, given_labels, notes
    )
    fields["abstractions"], fields["final_abstractions"] = read_states(
        header.abstractions, header.final_abstractions, cells, order, given_labels, notes
    )
    states = fields["abstractions"] if header.obs is None else fields["obs"]
    with doubting(doubts):
        check_succession(header, states, cells, order, given_labels, notes)
    fields |= read_endings(header, cells, order, notes)
    fields |= read_sampling(header, cells, order, notes, doubts)
    labeled_states = [column for column in columns_of(header.obs) if column in given_labels]
    fields |= read_traits(header, labeled_states, cells, order)
    if header.masks is not None:
        fields |= _masks(header.masks, cells, order, fields["action_space"])

    obs_were_stored = stored.obs is not None or stored.observation_space is not None
    return fields | {
        "factors": header.factors,
        "lengths": order.lengths,
        "ids": order.ids,
        "observation_space": stored.observation_space,
        "structure": stored.structure,
        "wrappers": stored.wrappers,
        "obs_columns": stored.obs_columns if obs_were_stored else tuple(columns_of(header.obs)),
        "obs_labels": observation_labels(header, given_labels),
        "notes": tuple(dict.fromkeys(notes)),
        "doubts": tuple(dict.fromkeys([*stored.doubts, *header.doubts, *doubts])),
    }


def _checked_order(header: Header, cells: Cells, notes: list[str]) -> Order:
    if header.step is None:
        return find_order(header, cells, None, notes)
    steps = read_steps(cells, header.step)
    order = find_order(header, cells, steps, notes)
    check_steps(order.sort(steps), order, cells, header.step, notes)
    return order


def _actions(
    header: Header,
    cells: Cells,
    order: Order,
    given_labels: ColumnLabels,
    given_space: Space | None,
    notes: list[str],
) -> Fields:
    """(S, D) `actions`, with their `kinds`, `labels` and `action_space`."""
    columns, labels = read_actions(header, cells, given_labels)
    stored = header.stored
    # The stored one comes first, since an equal `Dict` may have its keys in another order.
    space = given_space if stored.action_space is None else stored.action_space
    if given_space is not None and given_space != space:
        raise InputError(
            f"action_space is {given_space}, but the log stores {space}. Leave it out: it is for "
            "logs that store none."
        )

    def refuse(d: int, row: int, remedy: str) -> InputError:
        in_one_column = len(header.actions) == 1
        return cells.error(header.actions[0 if in_one_column else d], row, remedy)

    if space is None:
        kinds = guess_kinds(columns)
        if stored.kinds:  # a continuous factor stays so, even if it took only whole values
            pairs = zip(kinds, stored.kinds, strict=True)
            kinds = tuple(guess if kept == "discrete" else kept for guess, kept in pairs)
    elif stored.action_space is None:
        columns, kinds = fit_actions(columns, header.factors, labels, space, refuse)
        notes += notes_on_space(header.factors, kinds)
    else:
        columns, _ = fit_actions(columns, header.factors, labels, space, refuse, exact=True)
        kinds = stored.kinds
    dtype = np.int64 if set(kinds) == {"discrete"} else np.float64
    actions = side_by_side(columns, dtype, order.rows)
    return {"actions": actions, "kinds": kinds, "labels": labels, "action_space": space}


def notes_on_space(factors: tuple[str, ...], kinds: tuple[Kind, ...]) -> list[str]:
    """What was assumed in giving a space to a log that stored none."""
    notes = []
    if len(factors) > 1:
        notes.append(f"The factors met the policy in this order: {show_all(factors, 30)}.")
    clipped = [name for name, kind in zip(factors, kinds, strict=True) if kind == "clipped"]
    if clipped:
        notes.append(
            f"Some actions of {show_all(clipped)} lie on a bound. They count as clipped, and "
            "their probabilities as masses."
        )
    return notes


def _rewards(header: Header, cells: Cells, order: Order, notes: list[str]) -> Fields:
    """(S,) `rewards`, (S, D) `sub_rewards`, and (S,) `group_rewards` for each group."""
    parts = {group: cells.finite(column) for group, column in header.rewards.items()}
    if WHOLE in parts:
        total = parts.pop(WHOLE)
    else:
        total = np.sum(list(parts.values()), axis=0) if parts else np.zeros(len(cells))
    rewards = order.sort_and_own(total)
    was_collected = header.stored.observation_space is not None
    if header.rewards and not was_collected:
        note_repeated_outcome(header.rewards.get(WHOLE, "reward"), rewards, order, notes)
    if header.final_reward is not None:
        rewards = rewards.copy()
        rewards[order.ends] += read_final_rewards(header.final_reward, cells, order)

    sub_rewards = None
    if parts:
        zeros = np.broadcast_to(0.0, len(cells))
        columns = [parts.get((d,), zeros) for d in range(len(header.factors))]
        sub_rewards = side_by_side(columns, np.float64, order.rows)
    groups = [group for group in parts if len(group) > 1]
    return {
        "rewards": rewards,
        "sub_rewards": sub_rewards,
        "group_rewards": {group: order.sort_and_own(parts[group]) for group in groups},
    }


def _masks(
    groups: ColumnGroup | tuple[ColumnGroup, ...], cells: Cells, order: Order, space: Space | None
) -> Fields:
    """(S, sum of the factors' sizes) `masks`, and `mask_sizes` if each factor has its own."""
    if isinstance(groups, ColumnGroup):
        groups = (groups,)
    parts = [_mask(group, cells) for group in groups]
    sizes = tuple(part.shape[1] for part in parts)
    if space is not None:
        check_masks(sizes, space)
    return {"masks": order.sort(np.hstack(parts)), "mask_sizes": sizes if len(sizes) > 1 else ()}


def _mask(group: ColumnGroup, cells: Cells) -> Array:
    """(S, k) bool, from columns of flags or of lists."""
    parts = []
    for column in group.columns:
        if cells.has_lists(column):
            values = cells.values(column).reshape(len(cells), -1)
            cells.require(column, (values == 0) | (values == 1), "A mask holds only 1 and 0.")
            parts.append(values.astype(bool))
        else:
            parts.append(cells.flags(column)[:, None])
    return np.hstack(parts)


def check_masks(widths: tuple[int, ...], space: Space) -> None:
    """`widths` are those of each factor's mask, or of the one mask for all."""
    layout = ActionLayout.of(space)
    if not layout.discrete or widths not in (layout.sizes, (sum(layout.sizes),)):
        raise InputError(
            f"The log's masks have {show_all(widths)} entries, which does not fit {space}. Give "
            "one entry for each sub-action of each discrete factor."
        )
