"""What `evaluate` returns."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ope.diagnostics.conditions import StructureCheck
from ope.diagnostics.verdicts import Estimate
from ope.errors import InputError, suggest
from ope.estimators.catalog import ALIASES
from ope.estimators.evidence import ComponentWeights, Reproduction
from ope.results.brief import brief_result
from ope.results.difference import Difference
from ope.results.layout import preformatted
from ope.results.risk import Risk
from ope.results.text import result_text
from ope.results.words import influence_caveat

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Every estimate by name, and the one to act on.

    Attributes:
        recommended: the estimate with the least expected error. It may not be "ok".
        why: one sentence on that choice.
        estimates: every `Estimate`, by name; `result[name]` is short for it.
        notes: estimators that were left out, and what else the reader should know.
        structure: the `StructureCheck`, if any estimator relied on one.
        learner: "tables" or "networks", whichever is behind `Model`, `DM`, `DR` and `WDR`.
        weights: a DataFrame of the weights' diagnostics.
        gain: the recommended value less the logged one, as a `Difference`.
        influential: a DataFrame of the episodes that the value rests on most.
        subgroups: with `by=`, a DataFrame of each subgroup's value and gain.
        factor_gains: with `factor_gains=`, a DataFrame of the gain from changing each factor alone.
    """

    estimates: dict[str, Estimate]
    recommended: Estimate
    why: str
    notes: tuple[str, ...]
    structure: StructureCheck | None

    # What was evaluated.
    policy: str
    gamma: float
    confidence: float
    interval: str
    seed: int | None
    groups: list[list[str]]
    n_episodes: int
    n_steps: int
    logged_value: float  # the logging policy's own mean return
    logged_stderr: float = math.nan  # its standard error
    learner: str | None = None
    n_subjects: int | None = None  # if the log names any
    risk: Risk | None = None  # if `--worst` or `--below` asked for it

    # For a decision.
    gain: Difference | None = None
    by: str | None = None
    subgroups: pd.DataFrame | None = None
    factor_gains: pd.DataFrame | None = None
    _influential: pd.DataFrame | None = None  # None for a log that was read in blocks

    # The notes that say only what else was run, or could have been. Printing leaves them out.
    _routine_notes: frozenset[str] = frozenset()

    # What `weights` is made from: each scope's components, and each factor's unsupported mass.
    _weights_by_scope: dict[str, list[ComponentWeights]] = field(default_factory=dict)
    _unsupported: dict[str, float] = field(default_factory=dict)
    _reproduction: Reproduction | None = None  # if `Model` ran on networks

    def __getitem__(self, name: str) -> Estimate:
        name = ALIASES.get(name, name)
        if name not in self.estimates:
            hint = suggest(str(name), self.estimates)
            raise KeyError(f"No estimate {name!r}.{hint} There are {', '.join(self.estimates)}.")
        return self.estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def influential(self) -> pd.DataFrame:
        """Up to 10,000 episodes by their own id, `episode`, the most influential first.

        `shift` is how far the recommended estimate moves without each, to `value_without`. `basis`
        says whether that is "exact", "first order" or "rough". An `outlier` has a reward far beyond
        any other episode's, and comes first whatever its shift.

        Raises:
            InputError: for a log that was read in blocks.
        """
        if self._influential is None:
            raise InputError(influence_caveat(self))
        return self._influential.copy()

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The weights' diagnostics: a row for each scope, component and step.

        `matters` is False at steps that are discounted away. `tail_index` is fitted only at the
        limiting step and the last that matters. `unsupported` is the target's probability, per
        step, of actions that the behavior never takes.
        """
        frames = []
        for scope, components in self._weights_by_scope.items():
            frames += [self._weight_rows(scope, one) for one in components]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def _weight_rows(self, scope: str, weights: ComponentWeights) -> pd.DataFrame:
        steps = np.arange(len(weights.sums.w))
        any_unsupported = float(1 - np.prod([1 - mass for mass in self._unsupported.values()]))
        columns = {
            "scope": scope,
            "component": weights.name,
            "step": steps,
            "ess": weights.sums.ess(),
            "mean_weight": weights.mean_weight(),
            "tail_index": pd.Series(weights.tail_index, index=steps, dtype=float),
            "unsupported": self._unsupported.get(weights.name, any_unsupported),
            "matters": steps <= weights.steps.last,
        }
        return pd.DataFrame(columns)

    def to_frame(self) -> pd.DataFrame:
        """One row per estimator, indexed by its name."""
        rows = {
            e.name: (e.value, e.stderr, *e.interval, e.ess, e.verdict, " ".join(e.reasons))
            for e in self.estimates.values()
        }
        columns = ["value", "stderr", "low", "high", "ess", "verdict", "reasons"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("estimator")

    def plot(self, kind: str = "intervals") -> "Figure":
        """One of the report's plots, as a matplotlib figure.

        Args:
            kind: "answer" (the recommended estimate beside the logged return), "intervals" (every
                estimator's), "by_factor", "ess" (over time), "episodes" (logged and simulated) or
                "structure".
        """
        from ope.results.plots import plot

        return plot(self, kind)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page. Of the log's rows, it names a few episodes' ids."""
        from ope.results.page import save_page

        save_page(self, path)

    def details(self) -> str:
        """What printing leaves out: every estimate, reason and note."""
        return result_text(self)

    def __repr__(self) -> str:
        return brief_result(self)

    def _repr_html_(self) -> str:
        return preformatted(brief_result(self))
