"""Results in full, as plain text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ope.diagnostics.conditions import StructureCheck
from ope.results import rows
from ope.results.decision import headline, outlook
from ope.results.layout import paragraph, rounded, table
from ope.results.rows import Table
from ope.results.words import LOGGED, N_INFLUENTIAL, influence_caveat, level, outlier_warnings

if TYPE_CHECKING:
    from ope.results.comparison import Comparison
    from ope.results.result import Result


def result_text(result: Result) -> str:
    """The answer, how far to trust it, then every estimator, table and note."""
    best = result.recommended
    lines = [rows.value_line(result), rows.gain_line(result), *paragraph(result.why)]
    for reason in [*best.reasons, *outlier_warnings(result)]:
        lines += paragraph(reason, "- ")
    lines.append("")
    lines += paragraph(
        f"Target: {result.policy}, at gamma {result.gamma:g}. Log: {result.n_episodes:,} episodes, "
        f"{result.n_steps:,} steps, mean return {result.logged_value:.4g}."
    )

    estimates = rows.estimates_table(result, list(result.estimates.values()))
    footnotes: dict[str, int] = {}
    for one in [estimates, *rows.gain_tables(result)]:
        lines += ["", *_with_footnotes(one, footnotes)]
    lines += ["", *_influential_lines(result)]
    if footnotes or result.notes:
        lines.append("")
    lines += _footnote_lines(footnotes)
    for note in result.notes:
        if note not in footnotes:
            lines += paragraph(note, "Note: ")
    return "\n".join(lines)


def _with_footnotes(one: Table, footnotes: dict[str, int]) -> list[str]:
    """Number each row's reason in `footnotes`, so that a shared one is given only once."""
    cells = [one.titles]
    for row in one.rows:
        mark = f" [{footnotes.setdefault(row.reason, len(footnotes) + 1)}]" if row.reason else ""
        cells.append([*row.cells[:-1], row.cells[-1] + mark])
    return table(cells, one.left_aligned)


def _footnote_lines(footnotes: dict[str, int]) -> list[str]:
    lines = []
    for reason, number in footnotes.items():
        lines += paragraph(reason, f"[{number}] ")
    return lines


def _influential_lines(result: Result) -> list[str]:
    lines = []
    if result._influential is not None:
        cells = [["without episode", "the value moves by", "its return"]]
        for one in result._influential.head(N_INFLUENTIAL).to_dict("records"):
            cells.append(
                [str(one["episode"]), f"{one['shift']:+.2g}", f"{one['logged_return']:.4g}"]
            )
        lines = table(cells)
    return lines + paragraph(influence_caveat(result))


def comparison_text(comparison: Comparison) -> str:
    """The decision, the policies in order, their differences, then what each policy is."""
    first = comparison.results[comparison.ranking[0]]
    lines = paragraph(f"{headline(comparison)}.") + paragraph(outlook(comparison))
    policies = rows.policies_table(comparison)
    lines += ["", *table(policies.cells, policies.left_aligned)]
    lines += ["", *_differences_table(comparison, f"{level(first)} interval")]
    lines += paragraph("Each interval holds on its own. The decision holds for all at once.")

    footnotes: dict[str, int] = {}
    for name in comparison.ranking:
        for one in rows.gain_tables(comparison[name]):
            titles = [f"{name}: {one.titles[0]}", *one.titles[1:]]
            lines += ["", *_with_footnotes(one._replace(titles=titles), footnotes)]
    lines += ["", *_footnote_lines(footnotes)]

    for name in comparison.ranking:
        result = comparison.results[name]
        best = result.recommended
        own_notes = [note for note in result.notes if note not in comparison.notes]
        warnings = [*best.reasons, *outlier_warnings(result), *own_notes]
        lines += paragraph(" ".join([f"{name}: {result.policy}, by {best.name}.", *warnings]), "- ")
    lines += paragraph(
        f"{LOGGED}: {first.n_episodes:,} episodes, mean return {first.logged_value:.4g} at gamma "
        f"{first.gamma:g}",
        "- ",
    )
    for note in comparison.notes:
        lines += paragraph(note, "Note: ")
    return "\n".join(lines)


def _differences_table(comparison: Comparison, interval_title: str) -> list[str]:
    cells = [["difference", "value", interval_title, "verdict"]]
    for difference in comparison.differences:
        name = f"{difference.first} - {difference.second}"
        value, interval = rounded(difference.value, difference.interval)
        cells.append([name, value, interval, difference.verdict])
    return table(cells, left_aligned=(0, 3))


def check_text(check: StructureCheck) -> str:
    """The findings and the groups, then the lag matrix."""
    lines = []
    for text in str(check).split("\n"):
        lines += paragraph(text)
    cells = [["reward of", *check.factors]]
    for name, lags in zip(check.factors, check.lags, strict=True):
        cells.append([name, *(f"{lag:.0f}" if math.isfinite(lag) else "-" for lag in lags)])
    title = "Fewest steps from each factor's sub-action to each reward (-: never):"
    return "\n".join([*lines, "", title, *table(cells)])
