"""Numbers and names in words, for a reader who is no statistician."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

from scipy.special import stdtrit

from ope.diagnostics.verdicts import Estimate
from ope.errors import show

if TYPE_CHECKING:
    from ope.results.result import Result

# The name of the policy that made the log, in a comparison.
LOGGED = "logged"
# So many of the most influential episodes are named in the details and in the report.
N_INFLUENTIAL = 5

_FORMS = {
    "IS": "reweights whole episodes",
    "WIS": "reweights whole episodes, normalized",
    "PDIS": "reweights each step",
    "PDWIS": "reweights each step, normalized",
    "PDWIS-pooled": "pools the steps, as the paper prints it",
    "PDWIS-pooled-undiscounted": "pools the steps, as the paper's code does",
    "PI": "adds up the factors' weights",
    "Model": "runs the policy in a model fitted to the log",
    "DM": "predicts the reward still to come",
    "DR": "corrects a prediction by reweighting",
    "WDR": "corrects a prediction by reweighting, normalized",
    "MIS": "reweights by how often each state is reached",
}
_SCOPES = {"": "", "Dec": ", factor by factor", "Graph": ", by the choices that can reach it"}


def method(name: str) -> str:
    """What an estimator does, in a phrase; empty for one that is not listed here."""
    for scope, manner in _SCOPES.items():
        form = name.removeprefix(scope)
        if name.startswith(scope) and form in _FORMS:
            return (_FORMS[form] + manner).capitalize()
    return ""


def number(x: float, interval: tuple[float, float] | None = None) -> str:
    """To the digits that the interval's width supports, or else to three."""
    if math.isnan(x):
        return "unknown"
    if math.isinf(x):
        return "∞" if x > 0 else "−∞"
    width = math.nan if interval is None else interval[1] - interval[0]
    return format(x, _number_format(abs(x), width)).replace("-", "−")


def _number_format(size: float, width: float) -> str:
    """The format that shows a number of this size to about two digits of its interval's width."""
    width_sets_digits = 1e-6 * size < width < math.inf
    if not width_sets_digits:
        if 1e3 <= size < 1e9:
            return ",.0f"
        is_nearly_exact = width < math.inf  # False for NaN as well
        return ".6g" if is_nearly_exact else ".3g"
    if max(size, width) >= 1e9 or width < 1e-7:  # too long without an exponent
        digits = math.ceil(math.log10(max(size / width, 1))) + 2
        return f"z.{digits}g"
    decimals = max(1 - math.floor(math.log10(width)), 0)
    return f"z,.{decimals}f"


def span(interval: tuple[float, float]) -> str:
    """An interval, as in "1.2 to 3.4"."""
    if not any(map(math.isfinite, interval)):
        return "unbounded"
    return " to ".join(number(end, interval) for end in interval)


def level(result: Result) -> str:
    """The confidence level, as in "95%"."""
    return f"{100 * result.confidence:g}%"


def part(x: float, estimate: Estimate) -> str:
    """One factor's part, with the digits of the whole, and at least two of the largest part."""
    largest_part = max(map(abs, estimate.by_factor.values()))
    width = estimate.interval[1] - estimate.interval[0]
    return number(x, (0, min(largest_part, width)))


def parts(estimate: Estimate) -> str:
    """Every factor's part, by name."""
    return "; ".join(f"{name}: {part(x, estimate)}" for name, x in estimate.by_factor.items())


def grouped(result: Result) -> bool:
    """Whether any factors were weighted together."""
    return any(len(group) > 1 for group in result.groups)


def logged_interval(result: Result) -> tuple[float, float]:
    """Student's interval for the logged return. NaN where its standard error is not known."""
    n_independent = result.n_subjects or result.n_episodes
    t_quantile = stdtrit(n_independent - 1, (1 + result.confidence) / 2)
    margin = t_quantile * result.logged_stderr
    return result.logged_value - margin, result.logged_value + margin


def against_logged(result: Result) -> Literal["higher", "lower", "unclear"] | None:
    """How the answer stands to the logged return, if that can be said at all."""
    gain = result.gain
    if gain is None or gain.verdict != "ok" or math.isnan(gain.interval[0]):
        return None
    if not gain.is_clear:
        return "unclear"
    return "higher" if gain.value > 0 else "lower"


def signed(x: float, interval: tuple[float, float] | None = None) -> str:
    """As `number`, with a plus before a positive one."""
    return ("+" if x > 0 else "") + number(x, interval)


def outlier_warnings(result: Result) -> list[str]:
    """A sentence for each episode with a reward that is far beyond all the others'."""
    if result._influential is None:
        return []
    table = result._influential
    return [
        f"Episode {show(episode)} has a reward far beyond any other episode's. Check it for a typo."
        for episode in table["episode"][table["outlier"]]
    ]


def bearing_notes(result: Result) -> list[str]:
    """The notes that may bear on the recommended estimate, and are not among its reasons."""
    left_out = {*result._routine_notes, *result.recommended.reasons}
    return [note for note in result.notes if note not in left_out]


def influence_caveat(result: Result) -> str:
    """Why the influential episodes are unknown or only roughly known. Otherwise it is empty."""
    if result._influential is None:
        return (
            "The log was read in blocks, which keeps no episode's influence. For those, load it "
            "with ope.load, or evaluate a part that fits in memory."
        )
    if (result._influential["basis"] == "rough").any():
        return (
            f"{result.recommended.name} cannot say what its fit took from each episode. These are "
            "the moves of the log's mean return, which are only a rough guide."
        )
    return ""
