"""Measures of a return distribution, as the text, the JSON and the report show them.

Axes: X returns along a curve.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ope.diagnostics.risk import RiskEstimator
from ope.diagnostics.verdicts import VERDICTS, Estimate, Verdict
from ope.results.layout import paragraph, rounded, table
from ope.spaces import Array

_N_POINTS = 400
# A curve leaves out this share at each end, so that one wild return does not flatten the rest.
_TRIMMED = 0.002


@dataclass(frozen=True)
class RiskMeasure:
    kind: Literal["quantile", "cvar", "probability_below"]
    at: float  # the share, or the return
    target: Estimate
    logged: Estimate  # the same for the logging policy

    @property
    def label(self) -> str:
        if self.kind == "probability_below":
            return f"Chance of a return below {self.at:g}"
        share = f"{100 * self.at:g}%"
        return f"{share} quantile" if self.kind == "quantile" else f"Mean of the worst {share}"


@dataclass(frozen=True, eq=False)
class Curves:
    """The chance of a return below each of X evenly spaced values."""

    returns: Array  # (X,)
    logged: Array  # (X,)
    target: Array | None  # (X,) None if no episode has any weight
    verdict: Verdict  # on the target's curve as a whole

    @classmethod
    def of(cls, target: RiskEstimator, logged: RiskEstimator) -> "Curves":
        samples = [one.sample for one in (logged, target) if len(one.sample.returns)]
        low = min(sample.quantile(_TRIMMED) for sample in samples)
        high = max(sample.quantile(1 - _TRIMMED) for sample in samples)
        margin = 0.04 * (high - low if high - low > logged.sample.tolerance else abs(high) or 1)
        returns = np.linspace(low - margin, high + margin, _N_POINTS)
        curves = []
        for sample in samples:
            n_below = np.searchsorted(sample.returns, returns - sample.tolerance)
            curves.append(np.append(0, sample.running_shares)[n_below])
        verdict = VERDICTS[target.level]
        return cls(returns, curves[0], curves[1] if curves[1:] else None, verdict)


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """Chosen measures of a return distribution. `ReturnDistribution` describes the first two."""

    method: str
    why: str
    measures: list[RiskMeasure]
    _curves: Curves

    @property
    def reasons(self) -> dict[str, int]:
        """The distinct reasons for the verdicts, each with its footnote's number."""
        numbers: dict[str, int] = {}
        for measure in self.measures:
            for reason in measure.target.reasons:
                numbers.setdefault(reason, len(numbers) + 1)
        return numbers

    def __repr__(self) -> str:
        return risk_text(self)


def risk_text(risk: Risk, confidence: float | None = None) -> str:
    footnotes = risk.reasons
    interval_title = "interval" if confidence is None else f"{100 * confidence:g}% interval"
    rows = [["risk", "value", interval_title, "as logged", "verdict"]]
    for measure in risk.measures:
        target, logged = measure.target, measure.logged
        marks = "".join(f"[{footnotes[reason]}]" for reason in target.reasons)
        as_logged, _ = rounded(logged.value, logged.interval)
        value, interval = rounded(target.value, target.interval)
        rows.append([measure.label, value, interval, as_logged, f"{target.verdict} {marks}"])
    lines = [*table(rows, left_aligned=(0, 4)), "", *paragraph(risk.why)]
    for reason, number in footnotes.items():
        lines += paragraph(reason, f"[{number}] ")
    return "\n".join(lines)
