"""What printing a result or a comparison shows: the answer, on one small screen.

Warnings take their lines before any table does. Whatever had to go is counted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from ope.diagnostics.verdicts import VERDICTS, Estimate
from ope.errors import listed
from ope.results import rows
from ope.results.decision import DOUBT, headline, outlook, usable_first
from ope.results.layout import abridged, abridged_apart, at_most, narrow_table
from ope.results.rows import Table
from ope.results.words import bearing_notes, outlier_warnings

if TYPE_CHECKING:
    from ope.results.comparison import Comparison
    from ope.results.result import Result

MAX_LINES = 20
_MAX_ESTIMATES = 4
# The first warning is the main reason for the verdict, and ends with its remedy.
_MAIN_WARNING_LINES = 7
# A table that was asked for may cut the other warnings to this, and no further.
_WARNING_LINES = 2
# The titles, the leading policy, the logging one, one more, and the count of the rest.
_FIRST_TABLE_LINES = 5
# The widths of a policy's name: in the decision, before a warning, and in a table's title.
_NAME_IN_DECISION, _NAME_IN_WARNING, _NAME_IN_TITLE = 56, 24, 16
_ADVICE = {
    "ok": "",
    "caution": "Treat this as a rough guide, and confirm it before a costly decision.",
    "unreliable": "Do not decide on this result.",
}


class _Warning(NamedTuple):
    lead: str
    text: str

    def lines(self, most: int = MAX_LINES) -> list[str]:
        return at_most(most, self.text, self.lead)


def brief_result(result: Result) -> str:
    """The value, the gain, the verdict's reasons, any tables asked for, and a few estimates."""
    best = result.recommended
    head = [*at_most(2, rows.value_line(result)), *at_most(2, rows.gain_line(result))]
    head += at_most(2, _ADVICE[best.verdict] or result.why)
    warnings = [*_reasons(result), *_notes(bearing_notes(result))]
    foot = at_most(1, f"Target: {abridged(result.policy, 56)}, at gamma {result.gamma:g}.")
    foot += at_most(1, f"Log: {result.n_episodes:,} episodes, {result.n_steps:,} steps.")
    if sum(map(len, foot)) < 79 and all(map(str.isascii, foot)):
        foot = [" ".join(foot)]
    foot.append("Every estimate and note: print(result.details()), or --full.")

    room = MAX_LINES - len(head) - len(foot)
    body = _warnings_and_tables(warnings, rows.gain_tables(result), room)
    supporting = _supporting(result)[: max(room - len(body) - 3, 0)]
    if len(supporting) > 1:
        table = rows.estimates_table(result, supporting)
        body += ["", *narrow_table(table.cells, table.left_aligned)]
    if len(body) < room:
        body.append("")
    return "\n".join([*head, *body, *foot])


def brief_comparison(comparison: Comparison) -> str:
    """The decision, what speaks against it, and the leading policies."""
    leader = usable_first(comparison)[0]
    first = comparison[leader]
    head = _decision_lines(comparison) + at_most(2, outlook(comparison))
    foot = at_most(1, f"Log: {first.n_episodes:,} episodes, at gamma {first.gamma:g}.")
    foot.append("Every difference and note: print(comparison.details()), or --full.")

    tables = [rows.policies_table(comparison)]
    for table in rows.gain_tables(first):  # the leader's; the others are in the details
        name = abridged_apart(comparison.ranking, _NAME_IN_TITLE)[leader]
        title = f"{name}: {table.titles[0]}"
        tables.append(table._replace(titles=[title, *table.titles[1:]]))
    room = MAX_LINES - len(head) - len(foot)
    body = _warnings_and_tables(_warnings_on_policies(comparison), tables, room)
    if len(body) < room:
        body.append("")
    return "\n".join([*head, *body, *foot])


def _decision_lines(comparison: Comparison) -> list[str]:
    """Long names may be cut, but never the doubt at the sentence's end."""
    names = abridged_apart(comparison.ranking, _NAME_IN_DECISION)
    sentence = f"{headline(comparison, names)}."
    lines = at_most(4, sentence)
    if len(lines) > 1 and sentence.endswith(f"{DOUBT}."):
        return [*at_most(3, sentence.removesuffix(f" {DOUBT}.")), f"{DOUBT}."]
    return lines


def _reasons(result: Result) -> list[_Warning]:
    texts = [*result.recommended.reasons, *outlier_warnings(result)]
    return [_Warning("- ", text) for text in texts]


def _notes(notes: Sequence[str]) -> list[_Warning]:
    return [_Warning("Note: ", note) for note in notes]


def _warnings_on_policies(comparison: Comparison) -> list[_Warning]:
    """Each once, with the policies that it is about unless that is all of them.

    Those on all come first, as no verdict in the table points to them; then each one's main reason.
    """
    by_policy = {name: _own_warnings(comparison, name) for name in usable_first(comparison)}
    short_names = abridged_apart(comparison.ranking, _NAME_IN_WARNING)
    names_by_warning: dict[_Warning, list[str]] = {}
    for place in range(max(map(len, by_policy.values()))):
        for name, own in by_policy.items():
            if place < len(own):
                names_by_warning.setdefault(own[place], []).append(name)
    on_all, on_some = [], []
    for warning, names in names_by_warning.items():
        if len(names) == len(by_policy):
            on_all.append(warning)
        else:
            who = listed([short_names[name] for name in names], 3)
            on_some.append(warning._replace(text=f"{who}: {warning.text}"))
    return on_all + on_some


def _own_warnings(comparison: Comparison, name: str) -> list[_Warning]:
    result = comparison[name]
    on_the_comparison = [note for note in comparison.notes if note not in result.notes]
    notes = _notes([*bearing_notes(result), *on_the_comparison])
    return list(dict.fromkeys([*_reasons(result), *notes]))


def _supporting(result: Result) -> list[Estimate]:
    """The recommended estimate, and then the soundest and most precise of the others."""
    best = result.recommended

    def rank(estimate: Estimate) -> tuple[bool, int, float]:
        low, high = estimate.interval
        return estimate.name != best.name, VERDICTS.index(estimate.verdict), high - low

    return sorted(result.estimates.values(), key=rank)[:_MAX_ESTIMATES]


def _warnings_and_tables(warnings: list[_Warning], tables: list[Table], room: int) -> list[str]:
    """Within `room` lines. A table keeps at least a line that says what became of it."""
    least = [len(warning.lines(_WARNING_LINES)) for warning in warnings]
    least[:1] = [len(warning.lines(_MAIN_WARNING_LINES)) for warning in warnings[:1]]
    wanted = [len(table.rows) + 2 for table in tables]
    # A comparison is nothing without its first few policies, so the first table gets more.
    for_first = min(wanted[0], _FIRST_TABLE_LINES) if tables else 0
    kept = for_first + len(tables[1:])
    for_tables = min(sum(wanted), max(room - sum(least), min(kept, room // 2)))
    lines = _warning_lines(warnings, room - for_tables)
    room -= len(lines)
    shares = _shares(wanted, room)
    for_first = min(for_first, room - len(tables[1:]))
    if tables and shares[0] < for_first:
        shares = [for_first, *_shares(wanted[1:], room - for_first)]
    for table, share in zip(tables, shares, strict=True):
        lines += _table_lines(table, share)
    return lines


def _warning_lines(warnings: list[_Warning], room: int) -> list[str]:
    """The first whole, and the start of as many others as fit. The rest are counted."""
    if not warnings:
        return []
    first, *others = warnings
    lines = first.lines(max(min(_MAIN_WARNING_LINES, room - bool(others)), 1))
    room -= len(lines)
    if len(others) > room:
        shown = others[: room - 1]
        for warning in shown:
            lines += warning.lines(1)
        count = len(others) - len(shown)
        return [*lines, f"! {count} more warnings may bear on this answer. Read the details."]
    shares = _shares([len(warning.lines()) for warning in others], room)
    for warning, share in zip(others, shares, strict=True):
        lines += warning.lines(share)
    return lines


def _shares(wanted: list[int], room: int) -> list[int]:
    """Deal out lines one at a time, to those who still want any."""
    shares = [0] * len(wanted)
    for turn in range(min(max(wanted, default=0), room)):
        for i, most in enumerate(wanted):
            if turn < most and sum(shares) < room:
                shares[i] += 1
    return shares


def _table_lines(table: Table, room: int) -> list[str]:
    """After a blank line if there is room. The rows that do not fit are counted by kind."""
    if room > len(table.rows):
        lines = narrow_table(table.cells, table.left_aligned)
        return ["", *lines] if room > len(lines) else lines
    by_priority = sorted(range(len(table.rows)), key=lambda i: -table.rows[i].priority)
    kept = by_priority[: max(room - 2, 0)]
    shown = [row for i, row in enumerate(table.rows) if i in kept]
    left_out = [row for i, row in enumerate(table.rows) if i not in kept]
    counts = {
        "a loss": sum(row.is_loss and row.verdict != "unreliable" for row in left_out),
        "not ok": sum(row.verdict != "ok" for row in left_out),
    }
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    rest = f"{len(left_out)} more in the details" + (f" ({kinds})" if kinds else "")
    if not shown:
        return at_most(1, f"{abridged(table.titles[0], 24)}: {rest}")
    cells = table._replace(rows=shown).cells
    return [*narrow_table(cells, table.left_aligned), f"... {rest}"]
