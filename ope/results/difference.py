"""The gap between two policies' values on one log."""

from dataclasses import dataclass

from ope.diagnostics.verdicts import Verdict


@dataclass(frozen=True)
class Difference:
    """The value of `first` minus that of `second`. The verdict is the worse of their two."""

    first: str
    second: str  # a policy's name, or "logged" for the policy that made the log
    value: float
    stderr: float
    interval: tuple[float, float]
    verdict: Verdict

    @property
    def is_clear(self) -> bool:
        """Whether the interval can be trusted, and leaves out zero."""
        return self.verdict == "ok" and not self.interval[0] <= 0 <= self.interval[1]
