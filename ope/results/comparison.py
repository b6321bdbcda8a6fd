"""What `compare` returns: policies in order, and their differences on the same episodes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from ope.errors import suggest
from ope.results.brief import brief_comparison
from ope.results.decision import headline
from ope.results.difference import Difference
from ope.results.layout import preformatted
from ope.results.result import Result
from ope.results.text import comparison_text


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several policies on one log.

    Attributes:
        results: each policy's `Result`, by name; `comparison[name]` is short for it.
        ranking: the names, from the highest recommended estimate down.
        differences: a `Difference` for each pair, then for each policy against the logging one.
        notes: what the results' notes have in common.
        better_than_logged: the policies that earn more than the one that made the log.
        worse_than_logged: those that earn less.
        contenders: those that could be the best. These three hold for all policies at once. An
            unreliable estimate neither wins nor loses, and so stays a contender.
        more_episodes: about how many more would settle the decision. It is 0 if nothing is open
            among the estimates that can be used, and None if no likely number would do.
        decision: all this in one sentence.
    """

    results: Mapping[str, Result]
    ranking: tuple[str, ...]
    differences: tuple[Difference, ...]
    notes: tuple[str, ...]
    better_than_logged: tuple[str, ...] = ()
    worse_than_logged: tuple[str, ...] = ()
    contenders: tuple[str, ...] = ()
    more_episodes: int | None = None

    @property
    def decision(self) -> str:
        return f"{headline(self)}."

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise KeyError(f"No policy {name!r}.{suggest(str(name), self.results)}")
        return self.results[name]

    def to_frame(self) -> pd.DataFrame:
        """One row per difference."""
        rows = [
            (d.first, d.second, d.value, d.stderr, *d.interval, d.verdict) for d in self.differences
        ]
        columns = ["first", "second", "value", "stderr", "low", "high", "verdict"]
        return pd.DataFrame(rows, columns=columns)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page. Of the log's rows, it names a few episodes' ids."""
        from ope.results.page import save_page

        save_page(self, path)

    def details(self) -> str:
        """What printing leaves out: every policy, difference and note."""
        return comparison_text(self)

    def __repr__(self) -> str:
        return brief_comparison(self)

    def _repr_html_(self) -> str:
        return preformatted(brief_comparison(self))
