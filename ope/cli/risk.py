"""The flags of `ope evaluate` that ask how bad an episode can get."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from ope.cli.flags import flag

if TYPE_CHECKING:
    from ope.results.comparison import Comparison
    from ope.results.result import Result

_PANEL = "Risk"


@dataclass(frozen=True)
class RiskFlags:
    worst: Annotated[
        list[float] | None,
        flag("SHARE", "The quantile and CVaR of this share, as in 0.05. Repeat for more.", _PANEL),
    ] = None
    below: Annotated[
        list[float] | None,
        flag("X", "The chance of a return below X. Repeat for more.", _PANEL),
    ] = None

    @property
    def asked_for(self) -> bool:
        return bool(self.worst or self.below)

    def check(self) -> None:
        from ope.results.distribution import checked_return, checked_share

        for share in self.worst or ():
            checked_share("--worst", share)
        for x in self.below or ():
            checked_return("--below", x)


def risk_paragraphs(answer: "Result | Comparison") -> list[str]:
    """What follows the answer's own text: a table for each policy that has its `risk`."""
    from ope.errors import printable
    from ope.results.result import Result
    from ope.results.risk import risk_text

    if isinstance(answer, Result):
        return [risk_text(answer.risk, answer.confidence)] if answer.risk else []
    paragraphs = []
    for name in answer.ranking:
        paragraphs += [f"{printable(name)}:\n{text}" for text in risk_paragraphs(answer[name])]
    return paragraphs
