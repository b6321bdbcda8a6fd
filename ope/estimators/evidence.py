"""What an estimator reports beside its number. Each kind selects its own checks.

Evidence states facts. `diagnostics/checks.py` decides what they mean for the verdict.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ope.estimators.scopes import Scope
from ope.estimators.sums import Sums
from ope.estimators.tails import KeySteps, Tails, tail_index
from ope.learners.dynamics.history import Memory
from ope.learners.dynamics.tables import Dynamics
from ope.learners.evidence import FitEvidence
from ope.logs.episodes import Episodes
from ope.spaces import Array


@dataclass(frozen=True, eq=False)
class ComponentWeights:
    """One component's cumulative weights over T steps, in summary."""

    name: str
    sums: Sums
    steps: KeySteps
    tail_index: dict[int, float]  # at those steps
    # With subjects or sample weights: the relative standard error of the mean at `steps.last`.
    mean_noise: float | None = None

    @classmethod
    def of(cls, name: str, sums: Sums, tails: Tails) -> "ComponentWeights":
        indices = {step: tail_index(largest) for step, largest in tails.largest.items()}
        return cls(name, sums, tails.steps, indices, tails.mean_noise)

    @property
    def ess(self) -> float:
        """The effective sample size at the limiting step."""
        return float(self.sums.ess(self.steps.limiting))

    def mean_weight(self, steps: int | slice = slice(None)) -> Array:
        return np.asarray(np.exp(self.sums.shift[steps]) * self.sums.w[steps] / self.sums.n)


@dataclass(frozen=True, eq=False)
class WeightEvidence:
    """The estimate is an average under these importance weights."""

    scope: Scope
    components: tuple[ComponentWeights, ...]  # with one step, for `IS` and `WIS`
    by_step: tuple[ComponentWeights, ...] = ()  # what `Result.weights` shows for the scope
    pooled: bool = False  # whether one sum of weights normalizes all the steps
    # (N,) the move without each episode, for those components that had it worked out in passing.
    shifts: Mapping[str, Array] = field(default_factory=dict)

    @property
    def ess(self) -> float:
        return min(component.ess for component in self.components)


@dataclass(frozen=True)
class Decomposition:
    """The estimate splits the action and the reward among factors as this scope does."""

    scope: Scope
    weighted: bool = True  # whether it uses the behavior's probabilities of those parts


@dataclass(frozen=True, eq=False)
class MarkovEvidence:
    """The estimate takes the states in this log to be all that the future depends on."""

    log: Episodes  # the problem's own, or one with fewer columns of state


@dataclass(frozen=True)
class WindowEvidence:
    """The fit's state includes earlier steps."""

    added: str  # which, for a sentence
    has_lags: bool  # or else only the first step's values, which record no choice


@dataclass(frozen=True, eq=False)
class TableModelEvidence:
    """The estimate is the target's value in these tables."""

    dynamics: Dynamics


@dataclass(frozen=True)
class ValueFunctionEvidence:
    """The estimate is the mean of a fitted value function over the first states."""

    target_reads_more: bool  # than the logged state
    own_regressor: bool = False  # whether the user's regressor made the fit
    learned_sub_rewards: bool = False  # whether the reward's parts were fitted too
    drift: float = 0.0  # how far finer features would move the value
    stderr: float = 0.0
    diverged: bool = False


@dataclass(frozen=True)
class ResampledFits:
    """The estimate is the mean of so many fits, each to a bootstrap draw of the episodes."""

    count: int


@dataclass(frozen=True, eq=False)
class RolloutEvidence:
    """Where the target goes in a learned model, as shares of its discounted steps."""

    far_states: float  # unlike any in the log
    untried_actions: Array  # (D,) that the behavior hardly takes in such a state
    outliving: float  # the discounted chance of going on past the longest episode, with no limit
    ess: float  # in effect, how many logged episodes come nearest to where it goes
    fit_share: float  # of the estimate's variance, from the differences between the fits


@dataclass(frozen=True, eq=False)
class MemoryEvidence:
    """What earlier steps add to a learned model."""

    memory: Memory
    shift: float  # how far the value moves with their help


@dataclass(frozen=True, eq=False)
class Reproduction:
    """The logged episodes, beside those of the logging policy in a learned model."""

    logged_value: float
    simulated_value: float
    excess: float  # of their gap over what chance explains
    # (T,) each step's mean reward: in the log, in the model, and for the target in the model.
    logged: Array
    simulated: Array
    target: Array | None = None


@dataclass(frozen=True)
class SecondOpinion:
    """The value by a method that fails in other ways; NaN if it has none."""

    name: str
    value: float = np.nan
    gap: float = np.nan  # the estimate less that value
    # What each has from its fits, which the two do not share.
    own_variance: float = np.nan
    variance: float = np.nan


@dataclass(frozen=True, eq=False)
class Inherited:
    """The estimate shares the faults of another, whose name and evidence these are."""

    name: str
    evidence: tuple["Evidence", ...]


Evidence: TypeAlias = (
    WeightEvidence
    | Decomposition
    | FitEvidence
    | MarkovEvidence
    | WindowEvidence
    | TableModelEvidence
    | ValueFunctionEvidence
    | ResampledFits
    | RolloutEvidence
    | MemoryEvidence
    | Reproduction
    | SecondOpinion
    | Inherited
)
