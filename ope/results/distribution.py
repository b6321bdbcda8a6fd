"""What `return_distribution` returns."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

from ope.diagnostics.risk import RiskEstimator
from ope.diagnostics.verdicts import Estimate
from ope.errors import InputError, show
from ope.results.layout import paragraph, preformatted
from ope.results.result import Result
from ope.results.risk import Curves, Risk, RiskMeasure, risk_text
from ope.results.words import bearing_notes, outlier_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_SHARES = (0.05, 0.25)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ReturnDistribution:
    """How a policy's discounted return varies from one episode to the next.

    Attributes:
        method: "Model" for rollouts in the fitted model, or "WIS" for reweighted logged episodes.
        why: one sentence on that choice.
        result: what `evaluate` gives for the mean.
    """

    method: str
    why: str
    result: Result
    _target: RiskEstimator
    _logged: RiskEstimator

    def quantile(self, q: float) -> Estimate:
        """The least return x for which the chance of x or less is at least q."""
        return self._target.quantile(checked_share("q", q))

    def cvar(self, alpha: float) -> Estimate:
        """The mean of the worst share `alpha` of the returns. At 1 it is the mean of them all.

        Returns that tie at the quantile count only as far as they fill that share.
        """
        return self._target.cvar(checked_share("alpha", alpha, may_be_all=True))

    def probability_below(self, x: float) -> Estimate:
        """The chance of a return strictly less than x. One that is x but for rounding is not."""
        return self._target.probability_below(checked_return("x", x))

    def summary(
        self, *, worst: Iterable[float] = USUAL_SHARES, below: Iterable[float] = ()
    ) -> Risk:
        """Several measures, each beside the logging policy's own.

        Args:
            worst: shares of the episodes. Each gets its quantile and its CVaR.
            below: returns. Each gets the chance of a lower one.
        """
        target, logged = self._target, self._logged
        measures = []
        for given in _each(worst):
            share = checked_share("worst", given)
            measures += [
                RiskMeasure("quantile", share, target.quantile(share), logged.quantile(share)),
                RiskMeasure("cvar", share, target.cvar(share), logged.cvar(share)),
            ]
        for given in _each(below):
            x = checked_return("below", given)
            chances = target.probability_below(x), logged.probability_below(x)
            measures.append(RiskMeasure("probability_below", x, *chances))
        return Risk(self.method, self.why, measures, Curves.of(target, logged))

    def plot(self) -> "Figure":
        """The chance of a return below each value, beside that among the logged episodes."""
        from ope.results.risk_plot import plot_risk

        return plot_risk(self.summary(worst=()))

    def save_report(
        self,
        path: str | os.PathLike[str],
        *,
        worst: Iterable[float] = USUAL_SHARES,
        below: Iterable[float] = (),
    ) -> None:
        """Write the result's HTML page, with a section on these measures, as in `summary`."""
        replace(self.result, risk=self.summary(worst=worst, below=below)).save_report(path)

    def __repr__(self) -> str:
        risk = self.summary()
        lines = [risk_text(risk, self.result.confidence)]
        for note in (*outlier_warnings(self.result), *bearing_notes(self.result)):
            if note not in risk.reasons:
                lines += paragraph(note, "Note: ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return preformatted(repr(self))


def checked_share(name: str, share: Any, may_be_all: bool = False) -> float:
    if _is_number(share) and (0 < share < 1 or (may_be_all and share == 1)):
        return float(share)
    raise InputError(f"{name} is {show(share)}. Give a share between 0 and 1, as in 0.05 for 5%.")


def checked_return(name: str, x: Any) -> float:
    if _is_number(x) and math.isfinite(x):
        return float(x)
    raise InputError(f"{name} is {show(x)}. Give a return, as a finite number.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _each(values: Any) -> list[Any]:
    """A lone number stands for a list of one."""
    is_list = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_list else [values]
