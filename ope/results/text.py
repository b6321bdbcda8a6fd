"""Results as plain text, for terminals and notebooks."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from ope.diagnostics.conditions import StructureCheck
from ope.errors import printable
from ope.results.words import LOGGED, level

if TYPE_CHECKING:
    from ope.results.comparison import Comparison
    from ope.results.result import Result

WIDTH = 88


def result_text(result: Result) -> str:
    """The answer, how far to trust it, then every estimator."""
    best = result.recommended
    value, interval = rounded(best.value, best.interval)
    lines = [f"Value {value}, {level(result)} interval {interval} ({best.name}): {best.verdict}"]
    lines += paragraph(result.why)
    for reason in best.reasons:
        lines += paragraph(reason, "- ")
    lines.append("")
    lines += paragraph(
        f"Target: {result.policy}, at gamma {result.gamma:g}. Log: {result.n_episodes:,} episodes, "
        f"{result.n_steps:,} steps, mean return {result.logged_value:.4g}."
    )

    footnotes = _footnotes(result)
    lines += ["", *_estimates_table(result, footnotes)]
    if footnotes or result.notes:
        lines.append("")
    for reason, number in footnotes.items():
        lines += paragraph(reason, f"[{number}] ")
    for note in result.notes:
        if note not in footnotes:
            lines += paragraph(note, "Note: ")
    return "\n".join(lines)


def _footnotes(result: Result) -> dict[str, int]:
    """A number for each estimate's first reason, so that a shared one is given only once."""
    numbers: dict[str, int] = {}
    for estimate in result.estimates.values():
        if estimate.reasons:
            numbers.setdefault(estimate.reasons[0], len(numbers) + 1)
    return numbers


def _estimates_table(result: Result, footnotes: dict[str, int]) -> list[str]:
    rows = [["estimator", "value", "stderr", f"{level(result)} interval", "ess", "verdict"]]
    for estimate in result.estimates.values():
        value, interval = rounded(estimate.value, estimate.interval)
        stderr, ess = f"{estimate.stderr:.2g}", f"{estimate.ess:,.0f}"
        footnote = f" [{footnotes[estimate.reasons[0]]}]" if estimate.reasons else ""
        rows.append([estimate.name, value, stderr, interval, ess, estimate.verdict + footnote])
    return table(rows, left_aligned=(0, 5))


def headline(comparison: Comparison) -> str:
    """What a comparison shows, in one sentence without its period."""
    best, *others = comparison.ranking
    rivals = others or [LOGGED]
    leads = [
        difference
        for difference in comparison.differences
        if difference.first == best and difference.second in rivals
    ]
    if any(lead.verdict != "ok" for lead in leads):
        return f"{best} has the highest estimate, but not every estimate can be trusted"
    if not others:
        if not leads[0].is_clear:
            return f"{best} cannot be told apart from the logging policy"
        side = "more" if leads[0].value > 0 else "less"
        return f"{best} earns {side} than the logging policy"
    for lead in leads:
        if not lead.is_clear:
            return f"{best} has the highest estimate, but cannot be told apart from {lead.second}"
    return f"{best} is the best of the {len(comparison.ranking)} policies"


def comparison_text(comparison: Comparison) -> str:
    """The headline, the policies in order, their differences, then what each policy is."""
    first = comparison.results[comparison.ranking[0]]
    interval_title = f"{level(first)} interval"
    lines = paragraph(f"{headline(comparison)}.")
    lines += ["", *_policies_table(comparison, interval_title)]
    lines += ["", *_differences_table(comparison, interval_title), ""]
    for name in comparison.ranking:
        result = comparison.results[name]
        sentences = [f"{name}: {result.policy}", *result.recommended.reasons[:1]]
        lines += paragraph(". ".join(sentences), "- ")
    lines += paragraph(
        f"{LOGGED}: {first.n_episodes:,} episodes, mean return {first.logged_value:.4g} at gamma "
        f"{first.gamma:g}",
        "- ",
    )
    for note in comparison.notes:
        lines += paragraph(note, "Note: ")
    return "\n".join(lines)


def _policies_table(comparison: Comparison, interval_title: str) -> list[str]:
    rows = [["policy", "value", interval_title, "estimator", "verdict"]]
    for name in comparison.ranking:
        best = comparison.results[name].recommended
        value, interval = rounded(best.value, best.interval)
        rows.append([name, value, interval, best.name, best.verdict])
    return table(rows, left_aligned=(0, 3, 4))


def _differences_table(comparison: Comparison, interval_title: str) -> list[str]:
    rows = [["difference", "value", interval_title, "verdict"]]
    for difference in comparison.differences:
        name = f"{difference.first} - {difference.second}"
        value, interval = rounded(difference.value, difference.interval)
        rows.append([name, value, interval, difference.verdict])
    return table(rows, left_aligned=(0, 3))


def check_text(check: StructureCheck) -> str:
    """The findings and the groups, then the lag matrix."""
    lines = []
    for text in str(check).split("\n"):
        lines += paragraph(text)
    rows = [["reward of", *check.factors]]
    for name, lags in zip(check.factors, check.lags, strict=True):
        cells = [f"{lag:.0f}" if math.isfinite(lag) else "-" for lag in lags]
        rows.append([name, *cells])
    title = "Fewest steps from each factor's sub-action to each reward (-: never):"
    return "\n".join([*lines, "", title, *table(rows)])


def rounded(value: float, interval: tuple[float, float]) -> tuple[str, str]:
    """The value, and its interval as "low to high", to three digits of the interval's width."""
    low, high = interval
    width = high - low
    largest = max(abs(value), abs(low), abs(high))
    if not 1e-7 < width < 1e9 or largest >= 1e9:  # too long without an exponent
        style = ".6g"
    else:
        decimals = max(2 - math.floor(math.log10(width)), 0)
        style = f".{decimals}f"
    return f"{value:{style}}", f"{low:{style}} to {high:{style}}"


def table(rows: Sequence[Sequence[str]], left_aligned: Sequence[int] = (0,)) -> list[str]:
    """The lines of a table. Columns are aligned right, but for those in `left_aligned`."""
    columns = []
    for index, column in enumerate(zip(*rows, strict=True)):
        cells = [printable(cell) for cell in column]
        width = max(map(len, cells))
        align = str.ljust if index in left_aligned else str.rjust
        columns.append([align(cell, width) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def paragraph(text: str, lead: str = "") -> list[str]:
    """Wrapped lines, the first after `lead` and the others indented to match."""
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def preformatted(text: str) -> str:
    """For a notebook. The class keeps it from reading dollar signs in names as mathematics."""
    return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(text)}</pre>'
