"""The tables of a printed answer, as cells of text. The short and the full printout share them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from ope.diagnostics.verdicts import Estimate
from ope.results.decision import usable_first
from ope.results.layout import rounded
from ope.results.words import LOGGED, level, logged_interval

if TYPE_CHECKING:
    from ope.results.comparison import Comparison
    from ope.results.result import Result

_KEEP = 2  # the highest priority of a row


class Row(NamedTuple):
    cells: list[str]
    verdict: str = "ok"
    reason: str = ""
    is_loss: bool = False  # whether the whole interval of a gain is below 0
    priority: int = 0  # where not all rows fit, the highest stay


class Table(NamedTuple):
    titles: list[str]
    rows: list[Row]
    left_aligned: tuple[int, ...]

    @property
    def cells(self) -> list[list[str]]:
        return [self.titles, *(row.cells for row in self.rows)]


def value_line(result: Result) -> str:
    best = result.recommended
    value, interval = rounded(best.value, best.interval)
    return f"Value {value}, {level(result)} interval {interval} ({best.name}): {best.verdict}"


def gain_line(result: Result) -> str:
    gain = result.gain
    if gain is None or gain.verdict == "unreliable":
        return f"Gain unknown, over the log's mean return of {result.logged_value:.5g}"
    value, interval = rounded(gain.value, gain.interval, "+")
    logged, _ = rounded(result.logged_value, result.recommended.interval)
    return f"Gain {value}, {level(result)} interval {interval}, over the log's {logged}"


def estimates_table(result: Result, estimates: list[Estimate]) -> Table:
    rows = []
    for estimate in estimates:
        value, interval = rounded(estimate.value, estimate.interval)
        stderr, ess = f"{estimate.stderr:.2g}", f"{estimate.ess:,.0f}"
        cells = [estimate.name, value, stderr, interval, ess, estimate.verdict]
        rows.append(Row(cells, estimate.verdict, next(iter(estimate.reasons), "")))
    titles = ["estimator", "value", "stderr", f"{level(result)} interval", "ess", "verdict"]
    return Table(titles, rows, (0, 5))


def gain_tables(result: Result) -> list[Table]:
    """Those that were asked for: by subgroup, and by factor."""
    tables = []
    titles = ["gain", f"{level(result)} interval", "verdict"]
    if result.subgroups is not None:
        rows = []
        for one in result.subgroups.to_dict("records"):
            value, _ = _or_unknown(one["value"], (one["low"], one["high"]))
            gain = _or_unknown(one["gain"], (one["gain_low"], one["gain_high"]), "+")
            cells = [one["subgroup"], f"{one['n_episodes']:,}", value, *gain, one["verdict"]]
            rows.append(Row(cells, one["verdict"], one["reasons"], one["gain_high"] < 0))
        tables.append(Table([str(result.by), "episodes", "value", *titles], rows, (0, 5)))
    if result.factor_gains is not None:
        rows = []
        for one in result.factor_gains.to_dict("records"):
            gain = _or_unknown(one["gain"], (one["low"], one["high"]), "+")
            cells = [one["factor"], *gain, one["verdict"]]
            rows.append(Row(cells, one["verdict"], one["reasons"], one["high"] < 0))
        tables.append(Table(["changing only", *titles], rows, (0, 3)))
    return tables


def _or_unknown(value: float, interval: tuple[float, float], sign: str = "") -> tuple[str, str]:
    if math.isnan(value):
        return "unknown", ""
    if math.isnan(interval[0]):  # a lone episode or subject shows no spread
        return f"{value:{sign}.4g}", "unknown"
    return rounded(value, interval, sign)


def policies_table(comparison: Comparison) -> Table:
    """From the highest estimate down, and then the logging policy.

    The leader and the logging policy are the last to be cut, and unreliable estimates the first.
    """
    leaders = {usable_first(comparison)[0], *comparison.better_than_logged[:1]}
    rows = []
    for name in comparison.ranking:
        best = comparison[name].recommended
        standing = "unknown" if best.verdict == "unreliable" else "unclear"
        if name in comparison.better_than_logged:
            standing = "better"
        elif name in comparison.worse_than_logged:
            standing = "worse"
        contends = "yes" if name in comparison.contenders else "no"
        cells = [name, *rounded(best.value, best.interval), standing, contends, best.verdict]
        priority = _KEEP if name in leaders else int(best.verdict != "unreliable")
        rows.append(Row(cells, best.verdict, next(iter(best.reasons), ""), priority=priority))
    first = comparison[comparison.ranking[0]]
    logged = _or_unknown(first.logged_value, logged_interval(first))
    rows.append(Row([LOGGED, *logged, "", "", ""], priority=_KEEP))
    titles = ["policy", "value", f"{level(first)} interval", "vs. log", "contender", "verdict"]
    return Table(titles, rows, (0, 3, 4, 5))
